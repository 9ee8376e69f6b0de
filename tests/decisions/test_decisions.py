"""Policies compared and optimised, on a linear surrogate whose answers are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import inp_lightning as inp
from inp_lightning.decisions.background import posterior_draws, read_policies
from inp_lightning.decisions.trials import CAUTION
from tests.calibration.linear import DAYS, SPACE, Linear, Unsure
from tests.cli.commands import run

pytestmark = pytest.mark.filterwarnings("ignore:At the edge")

POSTERIOR = pd.DataFrame(
    {"trend": 0.1 + 0.02 * ndtri((np.arange(1000) + 0.5) / 1000), "level": 0.9, "idle": 0.0}
)
# The last day is 8 level + 18 trend, with noise of 0.2.
GOAL = {"maximize": "level", "subject_to": ["last(y) <= 4"]}


def simulator(shift):
    days = DAYS  # a closure, so that a worker need not import torch

    def run(parameters, seed):
        curve = 8 * parameters["level"] + 1.5 * days * parameters["trend"] + shift
        return {"day": days, "y": np.random.default_rng(seed).normal(curve, 0.2)}

    return inp.FunctionSimulator(run, SPACE)


@pytest.fixture
def study(tmp_path):
    return inp.Study(Linear(), tmp_path)


def test_a_prediction_holds_the_posteriors_spread_and_a_difference_does_not(study):
    policies = {"level": [0.0, 0.5, 0.0]}
    prediction = study.predict(policies, 1000, posterior=POSTERIOR)
    assert prediction.mean[:, -1, 0] == pytest.approx([1.8, 5.8, 1.8], abs=0.03)
    assert prediction.std[:, -1, 0] == pytest.approx(np.hypot(0.2, 0.36), rel=0.06)
    assert prediction.to_frame()["trend"].unique() == pytest.approx([0.1], abs=1e-3)
    comparison = study.compare(policies, POSTERIOR)
    assert comparison.difference.query("scenario == 1")[["q05", "q95"]].to_numpy() == pytest.approx(
        4, abs=1e-4
    )
    sums = comparison.summary.query("summary == 'sum'")
    assert sums["mean"].tolist() == pytest.approx([48, 0], abs=1e-3) and sums["chance_lower"].tolist() == [
        0,
        0,
    ]


def test_a_region_without_a_posterior_draws_a_notice(study):
    given = dict.fromkeys(SPACE, 0.0)
    with pytest.warns(inp.UserNotice, match="region='north' has no effect"):
        study.predict(given, region="north")
    control, _ = given.popitem()
    with pytest.warns(inp.UserNotice, match="region='north' has no effect"):
        study.optimize([control], minimize=control, fixed=given, region="north")


def test_policies_that_give_every_parameter_need_no_posterior(study):
    policies = [{"level": level, "trend": 0.1, "idle": 0} for level in (0.0, 0.5)]
    assert study.compare(policies).difference["mean"].to_numpy() == pytest.approx(4, abs=1e-4)


def test_lists_of_unequal_length_are_explained(study):
    with pytest.raises(inp.UserError, match=r"paired.*'level': 3, 'trend': 2"):
        study.predict({"level": [0, 0.1, 0.2], "trend": [0, 0.1], "idle": 0})


def test_a_plot_under_a_posterior_shows_the_prediction(study):
    line = study.plot({"level": 0.5}, posterior=POSTERIOR).axes[0].lines[0]
    assert line.get_ydata()[-1] == pytest.approx(5.8, abs=0.06)


def test_policy_files_and_posteriors_are_read_with_care(tmp_path):
    space, path = Linear().problem.space, tmp_path / "policies.csv"
    path.write_text("name,Level\nmild,0.1\nhard,0.5\n")
    np.testing.assert_array_equal(read_policies(path, space), [[0.1, np.nan, np.nan], [0.5, np.nan, np.nan]])
    for text, message in [
        ("level,trnd\n1,2\n", "Did you mean 'trend'"),
        ("speed\n1\n", "none of the parameters"),
    ]:
        path.write_text(text)
        with pytest.raises(inp.UserError, match=message):
            read_policies(path, space)
    path.write_text("region,level,draw\nnorth,0.1,0\nsouth,0.2,0\n")
    assert list(posterior_draws(path, space)) == ["north", "south"]
    assert posterior_draws(path, space, "south")[""][0, 0] == 0.2
    with pytest.raises(inp.UserError, match="Set region to one of"):
        inp.Study(Linear(), tmp_path).predict({"trend": 0, "idle": 0}, posterior=path)


@pytest.mark.parametrize("chance", [0.5, 0.9, 0.99])
@pytest.mark.parametrize(
    ("others", "spread"),
    [({"fixed": {"trend": 0.1, "idle": 0}}, 0.2), ({"posterior": POSTERIOR}, np.hypot(0.2, 0.36))],
)
def test_the_known_optimum_is_found(study, chance, others, spread):
    plan = study.optimize(["level"], **GOAL, chance=chance, **others)
    assert plan.policy["level"] == pytest.approx(
        (2.2 - ndtri(chance) * spread) / 8, abs=0.2 * spread / 8 + 0.003
    )
    assert plan.feasible and chance <= plan.best["chance"][0] < chance + 4 * np.sqrt(
        chance * (1 - chance) / 1000
    )


def test_the_winner_keeps_clear_of_the_surrogates_own_error(tmp_path):
    plan = inp.Study(Unsure(), tmp_path).optimize(["level"], **GOAL, fixed={"trend": 0.1, "idle": 0})
    error = 18 * 0.05
    margin = ndtri(0.9) * np.hypot(0.2, error) + CAUTION * error
    assert plan.policy["level"] == pytest.approx((2.2 - margin) / 8, abs=0.15 * error / 8)
    assert 0.9 <= plan.best["chance"][0] < 0.92


def test_says_when_the_surrogates_own_error_is_what_leaves_nothing_feasible(tmp_path):
    with pytest.warns(inp.UserNotice):
        unsure, sure = (
            inp.Study(model, tmp_path).optimize({"level": [0.26, 1]}, **GOAL, fixed={"trend": 0.1, "idle": 0})
            for model in (Unsure(), Linear())
        )
    assert not unsure.feasible and "the surrogate's own" in unsure.findings[0]
    assert not sure.feasible and not sure.findings


def test_two_controls_meet_at_the_known_point_and_keep_to_constraints(tmp_path):
    goal = {"minimize": "level ** 2 + trend ** 2", "subject_to": "last(y) >= 10", "fixed": {"idle": 0}}
    plan = inp.Study(Linear(), tmp_path).optimize(["level", "trend"], **goal)
    assert plan.best["objective"][0] == pytest.approx((10 + 0.2 * ndtri(0.9)) ** 2 / (8**2 + 18**2), rel=0.02)
    tied = inp.Study(Linear(space=inp.ParameterSpace.parse(SPACE, ["trend <= level"])), tmp_path)
    policy = tied.optimize({"level": [0, 1], "trend": None}, **goal).policy
    assert policy["trend"] <= policy["level"] == pytest.approx(10.256 / 26, abs=0.02)


def test_says_plainly_when_nothing_is_feasible(study, tmp_path):
    with pytest.warns(inp.UserNotice, match="No policy is feasible"):
        plan = study.optimize(["level"], **GOAL, fixed={"trend": 1, "idle": 0}, output_dir=tmp_path)
    assert plan.policy["level"] < -0.98 and not pd.read_csv(tmp_path / "best.csv")["feasible"].any()
    assert "No policy is feasible" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore:The real runs contradict")
@pytest.mark.parametrize("shift", [0, 0.5])
def test_real_runs_confirm_or_contradict_the_winner(tmp_path, shift):
    plan = inp.Study(Linear(), tmp_path, simulator(shift)).optimize(
        ["level"], **GOAL, posterior=POSTERIOR, runs=20
    )
    assert len(plan.check.met) == 20 and plan.is_contradicted == bool(shift) == bool(plan.findings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"controls": ["speed"]}, "names among"),
        ({"minimize": "level"}, "one of minimize and maximize"),
        ({"maximize": "trend"}, "no control changes"),
        ({"maximize": "level > 0"}, "Give a quantity"),
        ({"subject_to": ["y < 3"]}, r"Write max\(y\)"),
        ({"chance": 90}, "such as 0.9"),
        ({"fixed": {"trend": 0}}, "Nothing gives a value for 'idle'"),
        ({"fixed": {"level": 0, "trend": 0, "idle": 0}}, "also fixed"),
        ({"runs": 5}, "need the simulator"),
    ],
)
def test_bad_goals_are_refused(study, settings, message):
    with pytest.raises(inp.UserError, match=message):
        study.optimize(**{"controls": ["level"], **GOAL, "fixed": {"trend": 0, "idle": 0}} | settings)


def test_the_command_writes_the_best_policy(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inp_lightning.cli.studies.load", lambda folder: study)
    goal = "controls=[level] maximize=level 'subject_to=[\"last(y) <= 4\"]'"
    run(f"optimize surrogate=out {goal} 'fixed={{trend:0.1,idle:0}}'")
    best = pd.read_csv("plan/best.csv")
    assert list(best) == ["level", "objective", "chance", "feasible"]
    assert (
        best["level"][0] == pytest.approx(0.243, abs=0.005)
        and "last(y) &lt;= 4" in Path("plan/report.html").read_text()
    )
