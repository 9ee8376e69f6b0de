"""Files as they are published, from the file to the right value. The surrogates are exact, so any miss is the fit's."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from inp_lightning.calibration.fit import calibrate
from inp_lightning.data.observed.options import FILE_KEYS
from inp_lightning.data.observed.reader import read_observed
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from tests.calibration.linear import Linear

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

CASES = Path(__file__).parent / "cases"
SUNDAY = {"start_date": "2024-01-07"}


class Exact(Linear):
    """Poisson counts among `people`, about `curve(day, *parameters)`, which errs by a factor of `error`."""

    def __init__(self, curve, days, outputs=("cases",), people=1, error=0.0, **ranges):
        super().__init__()
        self.problem = Problem(ParameterSpace.parse(ranges), tuple(range(days)), outputs)
        self.curve, self.people, self.error = curve, people, error
        self.keep("trained_values", torch.empty(0, len(ranges)))

    def mean_curves(self, inputs):
        values = self.problem.space.from_unit(inputs.features.numpy().astype(float)).T[..., None, None]
        days = np.array(self.problem.days)[:, None]
        return torch.tensor(self.curve(days, *values) + 0.0 * days)

    def draw_runs(self, inputs, count):
        means = self.mean_curves(inputs)[:, None] * (self.error * torch.randn(len(inputs), count, 1, 1)).exp()
        return torch.poisson(self.people * means) / self.people


def bell(day, peak, height):
    return height * np.exp(-(((day - peak) / 14) ** 2))


OUTBREAK = Exact(bell, 70, peak=[20, 50], height=[50, 300])
STEADY = Exact(lambda day, rate: rate, 90, rate=[0.001, 8])
GROWING = Exact(lambda day, growth: 20 * np.exp(growth * day), 70, growth=[0, 0.08])
SURVEYED = Exact(
    lambda day, attack: attack / (1 + np.exp(4 - day / 3)), 30, ("seroprevalence",), 1e5, attack=[0.001, 0.6]
)


def fit(surrogate, source, draws=200, **settings):
    runs = surrogate.predict_mean(surrogate.problem.space.design(32, seed=0))
    reading = {key: settings.pop(key) for key in FILE_KEYS if key in settings}
    source = CASES / source if isinstance(source, str) else pd.DataFrame(source)
    return calibrate(
        surrogate, read_observed(source, surrogate.problem, runs=runs, **reading), draws=draws, **settings
    )


def interval(found, name):
    return found.posterior[name].quantile([0.05, 0.5, 0.95]).to_numpy()


def exact_interval(grid, logs):
    weights = np.exp(logs - logs.max()).cumsum()
    return np.interp([0.05, 0.5, 0.95], weights / weights[-1], grid)


@pytest.mark.parametrize(
    "file",
    [
        "data-versions/cases.csv",
        "publication-date/daily.csv",
        "publication-date/weekly.csv",
        "week-dated-by-first-day/weekly.csv",
        "trailing-average/average.csv",
    ],
)
def test_the_peak_is_on_day_35(file):
    found = fit(OUTBREAK, file, **SUNDAY)
    assert interval(found, "peak")[1] == pytest.approx(35, abs=0.5)
    assert interval(found, "height")[1] == pytest.approx(150, rel=0.07)
    assert found.fits and not found.findings


def test_a_moving_average_says_no_more_than_its_weekly_sums():
    averages = pd.read_csv(CASES / "trailing-average/average.csv")
    sums = averages.iloc[::7].assign(cases=lambda frame: 7 * frame.pop("cases_7day_avg"))
    one, other = (fit(OUTBREAK, each, **SUNDAY).values for each in (averages, sums))
    np.testing.assert_allclose(one, other)


@pytest.mark.parametrize("file", ["week_alone.csv", "calendar_year.csv"])
def test_weeks_run_on_over_the_new_year(file):
    found = fit(GROWING, f"weeks-over-new-year/{file}", step_days=1)
    assert np.isfinite(found.observed.values).sum() == 10 and found.fits
    assert interval(found, "growth")[1] == pytest.approx(0.04, abs=0.001)


def test_rows_by_age_meet_their_outputs():
    ages = Exact(
        lambda day, level: level * np.array([1, 3]), 5, ("cases_child", "cases_adult"), level=[20, 200]
    )
    found, counts = (
        fit(ages, "observations-by-age/cases.csv"),
        pd.read_csv(CASES / "observations-by-age/cases.csv"),
    )
    assert found.observed.values[0].T.ravel().tolist() == counts["cases"].tolist()
    assert interval(found, "level")[1] == pytest.approx(counts["cases"].sum() / 20, rel=0.03)


@pytest.mark.parametrize(
    "settings", [{}, {"incomplete_days": 5}, {"completeness": [0.9, 0.75, 0.55, 0.3, 0.1]}]
)
def test_incomplete_last_days_are_allowed_for(settings):
    found = fit(OUTBREAK, "incomplete-last-days/cases.csv", **settings)
    for name, truth in (("peak", 35), ("height", 150)):
        assert found.posterior[name].quantile(0.02) < truth < found.posterior[name].quantile(0.98)
    assert found.fits and not any("fall short" in each for each in found.findings)


def test_last_days_that_fall_short_are_a_finding():
    counts = pd.read_csv(CASES / "incomplete-last-days/cases.csv").drop(columns="provisional")
    assert any("fall short" in each and "incomplete_days=" in each for each in fit(OUTBREAK, counts).findings)


def test_completeness_that_is_learnt_from_versions_reaches_the_fit():
    shares, final = [0.2, 0.45, 0.7, 0.9], bell(np.arange(30), 35, 150)
    rows = [
        (date + pd.Timedelta(days=age + 1), date, round(final[day] * share))
        for day, date in enumerate(pd.date_range("2024-01-07", periods=30))
        for age, share in enumerate([*shares, 1])
    ]
    log = pd.DataFrame(rows, columns=["as_of", "date", "cases"])
    learnt, blind = (
        fit(OUTBREAK, log, as_of="2024-02-06", completeness=each, **SUNDAY) for each in (None, False)
    )
    assert interval(learnt, "peak")[1] == pytest.approx(35, abs=1) and interval(blind, "peak")[1] < 33.5


RATES = np.linspace(0.001, 8, 8000)


@pytest.mark.parametrize("file", ["suppressed.csv", "emptied.csv"])
def test_hidden_counts_give_the_exact_posterior(file):
    counts = pd.read_csv(CASES / "small-counts-hidden/complete.csv")["cases"].to_numpy()
    law = stats.poisson(RATES[:, None])
    exact = exact_interval(RATES, np.where(counts < 5, law.logcdf(4), law.logpmf(counts)).sum(1))
    found = fit(STEADY, f"small-counts-hidden/{file}", draws=600)
    assert interval(found, "rate") == pytest.approx(exact, abs=0.12) and found.fits
    assert exact[0] < 3 < exact[2]


def test_days_without_a_row_had_no_cases():
    found = fit(STEADY, "small-counts-hidden/days_with_cases.csv")
    assert interval(found, "rate")[1] == pytest.approx(1, abs=0.12)
    assert any("absent days are read as 0" in each for each in found.observed.notices)


@pytest.mark.parametrize("cases", [0, 3, 20])
def test_counts_near_zero_give_the_poisson_posterior(cases):
    counts = np.random.default_rng(0).multinomial(cases, np.full(90, 1 / 90))
    found = fit(STEADY, {"day": range(90), "cases": counts}, draws=600)
    exact = exact_interval(RATES, stats.poisson(RATES[:, None]).logpmf(counts).sum(1))
    assert interval(found, "rate") == pytest.approx(exact, rel=0.15, abs=0.008) and found.fits


def test_an_error_that_small_counts_share_does_not_average_out():
    unsure = Exact(lambda day, rate: rate, 90, error=0.2, rate={"low": 0.5, "high": 8, "type": "log"})
    draws = np.log(fit(unsure, "small-counts-hidden/suppressed.csv", draws=600).values)
    assert draws.std() == pytest.approx(0.21, rel=0.2) and np.exp(draws.mean()) == pytest.approx(3, rel=0.12)


def test_a_survey_has_the_precision_of_its_sample():
    found = fit(SURVEYED, "survey-proportion/sized.csv", draws=600)
    assert interval(found, "attack") * 0.9966 == pytest.approx([0.193, 0.2, 0.207], abs=0.0012) and found.fits
    errors = {"day": [29], "seroprevalence": [0.2], "error": [0.02]}
    found = fit(SURVEYED, errors, draws=600, standard_error={"seroprevalence": "error"})
    assert found.values.std() == pytest.approx(0.02, rel=0.15)


def test_a_survey_that_finds_nobody_gives_the_binomial_bound():
    found = fit(
        SURVEYED,
        {"day": [29], "seroprevalence": [0], "k": [50]},
        draws=600,
        sample_size={"seroprevalence": "k"},
    )
    assert interval(found, "attack")[2] == pytest.approx(stats.beta(1, 51).ppf(0.95), rel=0.2)


def test_a_percentage_for_a_share_is_never_within_the_noise():
    found = fit(SURVEYED, "survey-proportion/percent.csv")
    assert not found.fits and "No parameters fit" in found.findings[0] and "percent=" in found.findings[1]
    assert interval(fit(SURVEYED, "survey-proportion/percent.csv", percent=True), "attack")[
        1
    ] == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("settings", [{}, {"drift": 0}])
def test_the_region_that_the_draws_miss_is_named(settings):
    found = fit(OUTBREAK, "regions-that-disagree/cases.csv", **settings)
    missed = "west" if interval(found, "height")[1] < 160 else "east"
    assert missed in found.unfitted_regions and repr(missed) in found.findings[0]


def test_regions_that_may_differ_are_both_fitted():
    found = fit(OUTBREAK, "regions-that-disagree/cases.csv", local=["height"])
    assert found.fits and np.median(found.values[..., 1], axis=0) == pytest.approx([80, 240], rel=0.05)
