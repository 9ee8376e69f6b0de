"""The observation model, on reports made from known parts."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from inp_lightning.calibration.fit import calibrate
from inp_lightning.calibration.observation.silent_days import Silence
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from tests.calibration.linear import NOISE, SLOPES, Linear, Unsure, observe, run_of

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

DAYS = np.arange(56)
WEEK = np.array([1.3, 1.2, 1.1, 1.1, 1.1, 0.7, 0.5])
WEEKDAYS = (DAYS + 2) % 7  # day 0 is a Wednesday


def wave(width):
    return 20 + 1000 * np.exp(-(((DAYS - 28) / width) ** 2))


class Wave(Linear):
    """Poisson cases in a wave of known height and date, whose width is the parameter."""

    def __init__(self, noisy=True):
        super().__init__()
        self.problem, self.noisy = (
            Problem(ParameterSpace.parse({"width": [5, 25]}), tuple(DAYS), ("cases",)),
            noisy,
        )
        self.keep("trained_values", torch.empty(0, 1))

    def mean_curves(self, inputs):
        return torch.tensor(wave(5 + 20 * inputs.features.numpy()))[..., None]

    def draw_runs(self, inputs, count):
        means = self.mean_curves(inputs)[:, None].expand(-1, count, -1, -1)
        return torch.poisson(means) if self.noisy else means


def fit(reports, noisy=True, **settings):
    observed = Observed(("",), np.array(reports, float)[None, :, None], (False,), start_date="2024-01-03")
    return calibrate(Wave(noisy), observed, draws=400, **settings)


def poisson(means, seed=0):
    return np.random.default_rng(seed).poisson(means)


def test_clean_reports_call_for_no_part():
    found = fit(poisson(wave(12)))
    assert found.region_fits[0].sizes == (0, 0, 0) and not found.findings


def test_the_share_and_the_delay_are_inferred():
    def means(width, share, delay):
        return share * np.convolve(wave(width), stats.nbinom(4, 4 / (4 + delay)).pmf(DAYS))[: len(DAYS)]

    def misfit(values):
        return -stats.poisson(means(*values)).logpmf(reports)[10:].sum()

    reports = poisson(means(12, 0.3, 5))
    likeliest = optimize.minimize(misfit, [12, 0.3, 5], method="Nelder-Mead").x
    found = fit(reports, reported_share="infer", reporting_delay=[0, 10])
    assert list(found.posterior) == ["width", "reported_share", "reporting_delay"] and found.fits
    assert found.posterior.median().tolist() == pytest.approx(likeliest, rel=0.02)


def test_given_parts_leave_the_plain_posterior():
    reports = poisson(0.5 * np.concatenate([[0, 0], wave(12)[:-2]]) * WEEK[WEEKDAYS])
    found = fit(reports, reported_share=0.5, reporting_delay={"shares": [0, 0, 1]}, weekday_effect=list(WEEK))
    assert list(found.posterior) == ["width"] and found.fits
    assert found.posterior["width"].median() == pytest.approx(12, abs=0.2)


def test_the_weekday_pattern_is_found_and_forecast():
    found = fit(poisson(wave(20) * WEEK[WEEKDAYS]), last_day=41)
    assert found.reporting.loc[0, "monday":"sunday"].tolist() == pytest.approx(WEEK, abs=0.05)
    assert found.prediction.median[0, 42:, 0] == pytest.approx((wave(20) * WEEK[WEEKDAYS])[42:], rel=0.15)
    assert found.fits


def test_a_deterministic_simulator_gets_the_poisson_posterior():
    reports, widths = poisson(wave(12)), np.linspace(11, 13, 400)
    exact = np.exp(stats.poisson(wave(widths[:, None])).logpmf(reports).sum(1))
    mean = np.average(widths, weights=exact)
    deviation = np.sqrt(np.average((widths - mean) ** 2, weights=exact))
    found = fit(reports, noisy=False)
    assert found.region_fits[0].sizes.count_noise == 1
    assert found.values.mean() == pytest.approx(mean, abs=deviation / 2)
    assert found.values.std() == pytest.approx(deviation, rel=0.25)


def test_overdispersion_is_inferred():
    means = wave(20) * np.random.default_rng(1).gamma(25, 1 / 25, len(DAYS))
    assert fit(poisson(means)).region_fits[0].reporting_noise == pytest.approx(0.2, abs=0.06)


def test_a_backlog_does_not_bend_the_fit():
    reports = poisson(wave(12))
    plain, bent = (fit(reports + backlog * (DAYS == 42)).values for backlog in (0, 1500))
    assert bent.mean() == pytest.approx(plain.mean(), abs=plain.std())
    assert bent.std() < 1.5 * plain.std()


def test_silent_sundays_are_forecast_and_their_cases_come_on_monday():
    totals = poisson(wave(20)).cumsum().astype(float)
    totals[WEEKDAYS == 6] = totals[np.flatnonzero(WEEKDAYS == 6) - 1]
    observed = Observed(("",), totals[None, :, None], (True,), start_date="2024-01-03")
    found = calibrate(Wave(), observed, draws=400, last_day=39)  # a Sunday
    medians, true = found.prediction.median[0, :, 0], wave(20)
    assert found.posterior["width"].median() == pytest.approx(20, abs=0.7)
    assert medians[[40, 45, 46, 47]] == pytest.approx(
        [true[39:41].sum(), true[45], 0, true[46:48].sum()], rel=0.1
    )


@pytest.mark.parametrize(("week", "expected"), [([200, 100, 100], 200), ([150, 125, 125], 150)])
def test_a_backlog_is_cleared_as_fast_as_earlier_ones_were(week, expected):
    rises = np.array([*week, 100, 100, 100, 0])[WEEKDAYS]
    silence = Silence.of(np.where(DAYS <= 39, rises.cumsum(), np.nan), WEEKDAYS)  # up to a Sunday
    reports = silence.applied(np.full((200, len(DAYS)), 100.0), DAYS > 39, np.random.default_rng(0))
    assert np.median(reports[:, 40]) == pytest.approx(expected, rel=0.05)
    assert np.median(reports[:, 39:46].sum(1)) == pytest.approx(700, rel=0.01)


def test_a_drift_is_pointed_out_and_carried_into_the_forecast():
    means = wave(20) * np.exp(0.01 * DAYS)
    found, blind = (fit(poisson(means), last_day=45, drift=drift) for drift in (None, 0))
    assert any("drift away from the simulator" in finding for finding in found.findings)
    assert (
        not found.fits and "trust neither" not in found.findings[0] and "trust neither" in blind.findings[0]
    )
    ours, theirs = (
        np.abs(each.prediction.median[0, 46:49, 0] / means[46:49] - 1).mean() for each in (found, blind)
    )
    assert ours < 0.08 and ours < theirs


def test_a_forecast_keeps_the_asked_share_of_the_trend():
    medians = fit(poisson(wave(12)), last_day=20, trend_kept=0.5).prediction.median[0, :, 0]
    assert medians[21:35] == pytest.approx(np.sqrt(wave(12)[20] * wave(12)[21:35]), rel=0.04)


@pytest.mark.parametrize(
    "settings",
    [
        {"reported_share": 3},
        {"reported_share": [0, 2]},
        {"reported_share": {"deaths": 0.5}},
        {"reporting_delay": -1},
        {"reporting_delay": [1, 2, 3]},
        {"weekday_effect": [1, 2]},
        {"drift": "some"},
        {"count_noise": -1},
        {"trend_kept": 2},
        {"delay": 3},
    ],
)
def test_bad_parts_are_refused_by_name(settings):
    with pytest.raises(UserError, match=next(iter(settings))):
        fit(poisson(wave(12)), **settings)


def test_surrogate_error_that_regions_share_is_counted_once(normal_tails):
    runs = [run_of(level, 0.4, seed) for seed, level in enumerate(np.linspace(-0.6, 0.6, 9))]
    trend = calibrate(Unsure(), observe(*runs), reporting_noise=0, draws=400).values[:, 0, 1]
    # Counted in each region apart, it would leave a third of this.
    assert trend.std() == pytest.approx(0.05, rel=0.2)
    assert trend.mean() == pytest.approx(0.4, abs=0.02)


def test_a_surrogate_with_covariates_gives_the_posterior_of_the_same_one_without():
    class Driven(Linear):
        def mean_curves(self, inputs):
            return inputs.covariates[:, :, 0]

    def with_covariates(values):
        asked.append(len(values))
        return Scenarios(values, (values @ SLOPES)[:, :, None, None])

    driven, asked, run = Driven(), [], run_of(0.3, -0.2)
    driven.problem = replace(driven.problem, covariates=("push",))
    draws = calibrate(driven, observe(run), with_covariates=with_covariates, draws=400).values[:, 0, :2]
    covariance = np.linalg.inv(SLOPES[:2] @ np.linalg.solve(NOISE, SLOPES[:2].T))
    mean, deviation = covariance @ SLOPES[:2] @ np.linalg.solve(NOISE, run), np.sqrt(covariance.diagonal())
    assert sum(asked) == 240 and np.abs((draws.mean(0) - mean) / deviation).max() < 0.5
    assert draws.std(0) == pytest.approx(deviation, rel=0.3)
