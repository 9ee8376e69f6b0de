"""The discrepancy and the outlook, against dense algebra and data of known sizes."""

import numpy as np
import pytest
import scipy
from scipy import stats
from scipy.special import logsumexp, softmax

from inp_lightning.calibration.observation.discrepancy import Discrepancy, LogSeries
from inp_lightning.calibration.outlook.combination import FREEDOM, MEAN_ERROR, outlook
from inp_lightning.calibration.outlook.reports import Reports
from tests.forecasting.seasons import wave


def wandering(random, count, steps, level, slope, slope_weeks=2.0):
    kept = np.exp(-1 / slope_weeks)
    slopes = [slope * random.normal(size=count)]
    for _ in range(steps - 1):
        slopes.append(kept * slopes[-1] + slope * np.sqrt(1 - kept**2) * random.normal(size=count))
    return np.cumsum(slopes + level * random.normal(size=(steps, count)), 0).T


def reports(values, start=0, step_days=7):
    return Reports(values, np.zeros(values.shape), start, step_days, np.ones(len(values)), True)


def test_the_filter_is_a_mixture_of_gaussian_processes():
    random, steps, leads = np.random.default_rng(0), 6, 2
    sizes = Discrepancy(0.5, 0.1, 0.2, 2.0, 1e9, 2.0, 0.05)
    curves, values = 0.2 * random.normal(size=(steps + leads, 3)), 0.2 * random.normal(size=steps)
    values[2], counting = np.nan, random.uniform(0, 0.02, steps)
    times, kept = np.arange(steps + leads), np.exp(-1 / 2)
    before = 1.0 * (times[:, None] > times)
    slopes = 0.2**2 * kept ** np.abs(times[:, None] - times)
    prior = 0.5**2 + 2 * (0.1**2 + 4 * 0.2**2) + before @ (0.1**2 * np.eye(len(times)) + slopes) @ before.T
    seen, ahead = np.flatnonzero(~np.isnan(values)), times[steps - 1 :]
    among = prior[seen][:, seen] + np.diag(2 * counting[seen] + 0.05**2)
    gaps, gain = values[seen, None] - curves[seen], np.linalg.solve(among, prior[seen][:, ahead]).T
    logs, means = stats.multivariate_normal(cov=among).logpdf(gaps.T), curves[ahead] + gain @ gaps
    mean = means @ softmax(logs)
    variance = (means - mean[:, None]) ** 2 @ softmax(logs) + (prior[ahead] - gain @ prior[seen])[
        :, ahead
    ].diagonal()

    series = LogSeries(values[None], counting[None], np.zeros((1, steps)))
    found = sizes.filtered(series, curves[None], 1, leads)
    np.testing.assert_allclose([found.mean[0, -1], found.variance[0, -1]], [mean, variance], rtol=1e-6)
    expected = logsumexp(logs) - np.log(3) + len(seen) / 2 * np.log(2 * np.pi)
    assert sizes.log_likelihood(series, curves[None], 1) == pytest.approx(expected)


@pytest.mark.parametrize(("level", "slope"), [(0.25, 0.03), (0.02, 0.3)])
def test_sizes_are_learnt(level, slope):
    values = wandering(np.random.default_rng(0), 60, 30, level, slope)
    found = Discrepancy.learnt(LogSeries(values, 0 * values, 0 * values), np.zeros((1, 30, 1)), 1)
    # A slope that is gone in a week is a step of the level, so only the changes that they imply are identified.
    for weeks in (1, 4):
        lags = np.abs(np.arange(weeks)[:, None] - np.arange(weeks))
        implied = weeks * found.level**2 + found.slope**2 * np.exp(-lags / found.slope_weeks).sum()
        changes = values[:, weeks:] - values[:, :-weeks]
        assert np.sqrt(implied + 2 * found.noise**2) == pytest.approx(changes.std(), rel=0.12)


@pytest.mark.parametrize("size", [0.3, 2.0])
def test_intervals_hold_in_calm_and_in_wild_regions(size):
    random, weeks = np.random.default_rng(1), np.arange(30)
    values = random.poisson(20 * wave(weeks) * np.exp(size * wandering(random, 200, 30, 0.05, 0.1))).astype(
        float
    )
    curves = 20 * wave(weeks, random.uniform(10, 22, (100, 1)), random.uniform(100, 500, (100, 1)))
    known, targets = reports(values[:, :22]), np.arange(22, 25)
    low, high = known.from_logs(outlook(known, curves, targets).quantiles(np.array([0.05, 0.95])), targets).T
    assert 0.82 < np.mean((values[:, targets] >= low.T) & (values[:, targets] <= high.T)) < 0.995
    assert scipy.stats.t(FREEDOM).expect(abs) == pytest.approx(MEAN_ERROR, abs=1e-4)


def test_a_turn_that_earlier_years_had_is_expected_again():
    year = 1000 * np.exp(0.2 * (12 - np.abs(np.arange(52) - 12)).clip(0))
    values, flat = np.tile(year, (1, 4))[:, : 3 * 52 + 13].round(), np.full((1, 30), 1000.0)
    with_years, alone = (
        outlook(reports(values[:, first:], 3 * 52 - first), flat, np.array([3 * 52 + 15 - first]))
        for first in (0, 3 * 52)
    )
    assert (
        with_years.mean.item() < np.log(year[12]) - 0.1 and with_years.mean.item() < alone.mean.item() - 0.1
    )
    assert max(with_years.weights, key=with_years.weights.get) == "other_years"


def test_a_region_that_stops_reporting_does_not_move_the_shared_series():
    values = np.outer([1e4, 1e6], np.ones(6))
    values[1, 3:5] = np.nan
    assert np.ptp(reports(values).shared.values) < 1e-9


def test_daily_forecasts_keep_the_weekday_pattern_and_pass_over_a_silent_day():
    week = np.array([1.3, 1.2, 1.1, 1.1, 1.1, 0.7, 0.5])
    values = np.random.default_rng(0).poisson(2000 * np.tile(week, (6, 5))).astype(float)
    values[0, -1] = 0
    known, targets = reports(values, step_days=1), np.arange(35, 42)
    medians = known.from_logs(outlook(known, np.full((1, 42), 2000.0), targets).mean[..., None], targets)
    assert medians[..., 0] == pytest.approx(2000 * np.tile(week, (6, 1)), rel=0.15)
