"""Situations that could give a wrong fit in silence, from a real training run to the right value."""

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.calibration.failures import FailureRegion
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserNotice
from tests.cli.commands import run

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

DAYS = np.arange(42)
CASES = np.random.default_rng(0).poisson(20 * np.exp(0.05 * DAYS))
DATES = pd.date_range("2024-01-07", periods=42)
WEEKLY = CASES.reshape(6, 7).sum(1)


def outbreak(parameters, seed):
    assert parameters["people"] == 1000 and isinstance(parameters["people"], int)
    random, level = np.random.default_rng(seed), parameters["start"] * np.exp(parameters["growth"] * DAYS)
    return {
        "cases": random.poisson(level),
        "cum_infections": random.poisson(level).cumsum(),
        "in_hospital": random.poisson(level),
        "deaths": np.zeros(42),
    }


def shares(parameters, seed):
    home, work = parameters["home"], parameters["work"]
    if home + work > 1:
        raise ValueError("the shares add up to more than 1")
    return {"cases": np.random.default_rng(seed).poisson(100 * np.exp(0.1 * (home - work) * np.arange(15)))}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    space = {"start": [5, 100], "growth": [0, 0.1], "people": 1000}
    folder = tmp_path_factory.mktemp("outbreak")
    return inp.fit(outbreak, space, model="gp", offline=True, budget=30, replicates=3, output_dir=folder)


def fit(study, tmp_path, columns, /, **settings):
    pd.DataFrame(columns).to_csv(tmp_path / "observed.csv", index=False)
    return study.calibrate(tmp_path / "observed.csv", draws=100, **settings)


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"date": DATES[6::7], "cases": WEEKLY}, {"start_date": "2024-01-07"}),
        ({"date": DATES[6::7], "cases": WEEKLY}, {"method": "top_k"}),
        ({"YEAR": 2024, "WEEK": range(2, 8), "cases": WEEKLY}, {"start_date": "2024-01-07"}),
        ({"day": DAYS, "cum_infections": CASES.cumsum()}, {"cumulative": True}),
        ({"day": DAYS, "new_infections": CASES}, {}),
        ({"date": DATES[6::7], "infections": WEEKLY}, {"cumulative": False}),
        (
            {"day": DAYS, "total_patients_hospitalized": (20 * np.exp(0.05 * DAYS)).round()},
            {"columns": {"total_patients_hospitalized": "in_hospital"}},
        ),
        ({"day": DAYS, "cases": CASES, "deaths": 0}, {}),
    ],
    ids=[
        "weekly",
        "weekly top_k",
        "mmwr",
        "both totals",
        "total output",
        "weekly rises",
        "census",
        "constant",
    ],
)
def test_the_truth_is_found(study, tmp_path, columns, settings):
    found = fit(study, tmp_path, columns, **settings)
    assert found.posterior["start"].median() == pytest.approx(20, rel=0.2)
    assert found.posterior["growth"].median() == pytest.approx(0.05, abs=0.007)
    assert found.fits and (found.posterior["people"] == 1000).all()


def test_a_constant_changes_no_draw_and_a_departure_from_it_is_a_finding(study, tmp_path):
    plain = fit(study, tmp_path, {"day": DAYS, "cases": CASES})
    stray = fit(study, tmp_path, {"day": DAYS, "cases": CASES, "deaths": (DAYS == 9).astype(int)})
    np.testing.assert_array_equal(stray.values, plain.values)
    assert not plain.findings and "same 'deaths'" in stray.findings[0]


def test_a_short_running_total_is_pointed_out(study, tmp_path):
    with pytest.warns(UserNotice, match="If it is one.*set cumulative=true"):
        fit(study, tmp_path, {"day": DAYS[:14], "cases": CASES[:14].cumsum()})


def test_weekly_steps_are_matched_with_weekly_dates(study, tmp_path):
    found = fit(study, tmp_path, {"date": pd.date_range("2024-01-06", periods=42, freq="7D"), "cases": CASES})
    assert found.posterior["growth"].median() == pytest.approx(0.05, abs=0.007)
    assert found.forecast.query("day == 2")["date"].iloc[0] == "2024-01-20"


def test_check_says_what_was_understood_and_the_report_repeats_it(study, tmp_path, capsys):
    pd.DataFrame({"date": DATES[6::7], "cases": WEEKLY}).to_csv(tmp_path / "weekly.csv", index=False)
    command = f"calibrate surrogate={study.folder} observed={tmp_path}/weekly.csv output_dir={tmp_path}/fit"
    run(f"{command} check=true")
    assert "'cases' is 'cases', summed over 7 days" in capsys.readouterr().out
    assert not (tmp_path / "fit").exists()
    run(f"{command} draws=20")
    assert "summed over 7 days" in (tmp_path / "fit" / "report.html").read_text()


def test_a_fixed_parameter_may_be_left_out(study):
    assert study.values({"start": 20, "growth": 0.05}).tolist() == [[20, 0.05, 1000]]


def test_no_draw_lies_where_the_simulator_fails_and_predict_warns_there(tmp_path, recwarn):
    space = {"home": [0, 1], "work": [0, 1]}
    study = inp.fit(
        shares, space, model="gp", offline=True, budget=24, replicates=3, retries=0, output_dir=tmp_path
    )
    found = fit(study, tmp_path, {"day": range(15), **shares({"home": 0.4, "work": 0.3}, 0)})
    assert found.posterior.eval("home + work").max() <= 1
    assert found.posterior.eval("home - work").median() == pytest.approx(0.1, abs=0.06)
    assert any("at which the simulator fails" in finding for finding in found.findings)
    recwarn.clear()
    study.predict({"home": 0.3, "work": 0.2})
    assert not recwarn
    with pytest.warns(UserNotice, match="scenario 1, lie where the simulator failed"):
        study.predict({"home": [0.3, 0.7], "work": [0.2, 0.6]})


@pytest.mark.parametrize(
    "fails",
    [
        lambda values: values[:, 0] > 0.8,
        lambda values: values.sum(1) > 1.5,
        lambda values: np.hypot(*(values[:, :2] - 0.5).T) < 0.3,
    ],
)
def test_the_failure_region_is_learnt(fails):
    space = ParameterSpace.parse({name: [0, 1] for name in "abc"})
    tried, others = space.design(100, seed=0), space.design(2000, seed=1)
    region = FailureRegion.around(space, tried[~fails(tried)], tried[fails(tried)])
    assert (region.holds(others) == fails(others)).mean() > 0.88
    assert not region.holds(tried[~fails(tried)]).any()


def test_failures_at_random_mark_no_region():
    space = ParameterSpace.parse({name: [0, 1] for name in "abc"})
    designs = [np.random.default_rng(seed).permutation(space.design(60, seed)) for seed in range(10)]
    assert [FailureRegion.around(space, tried[8:], tried[:8]) for tried in designs] == [None] * 10
