from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from inp_lightning.calibration.fit import METHODS, calibrate
from inp_lightning.errors import UserError, UserNotice
from tests.calibration.linear import DAYS, NOISE, SLOPES, SPACE, Linear, observe, run_of

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


def assert_matches_least_squares(draws, design, noise, data):
    precision = np.linalg.inv(noise)
    covariance = np.linalg.inv(design.T @ precision @ design)
    mean, deviation = covariance @ design.T @ precision @ data, np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(0) - mean) / deviation).max() < 0.25
    assert draws.std(0) == pytest.approx(deviation, rel=0.12)
    assert np.corrcoef(draws.T) == pytest.approx(covariance / np.outer(deviation, deviation), abs=0.1)


def test_posterior_matches_the_known_one(normal_tails):
    run = run_of(0.3, -0.2)
    with pytest.warns(UserNotice, match="cannot identify idle"):
        fit = calibrate(Linear(), observe(run), reporting_noise=0)
    assert_matches_least_squares(fit.values[:, 0, :2], SLOPES[:2].T, NOISE, run)
    assert fit.values[:, 0, 2].std() == pytest.approx(2 / 12**0.5, rel=0.08)
    assert fit.convergence.converged and fit.fits
    assert fit.summary["identified"].tolist() == [True, True, False]
    assert list(fit.posterior) == ["level", "trend", "idle"] and len(fit.posterior) == 1000


def test_joint_posterior_matches_the_known_one(normal_tails):
    runs = [run_of(level, 0.4, seed) for seed, level in enumerate(np.linspace(-0.6, 0.6, 6))]
    fit = calibrate(Linear(), observe(*runs), reporting_noise=0)
    design = np.column_stack([block_diag(*[SLOPES[:1].T] * 6), np.tile(SLOPES[1], 6)])
    draws = np.column_stack([fit.values[:, :, 0], fit.values[:, 0, 1]])
    assert_matches_least_squares(draws, design, block_diag(*[NOISE] * 6), np.concatenate(runs))
    assert fit.convergence.converged
    assert (fit.posterior.groupby("draw")["trend"].nunique() == 1).all()
    assert fit.posterior["region"].value_counts().tolist() == [1000] * 6


def test_forecast_matches_the_known_one(normal_tails):
    run, seen, ahead = run_of(0.3, -0.2, seed=4), slice(8), slice(8, None)
    fit = calibrate(Linear(), observe(run), last_day=8, reporting_noise=0)
    covariance = NOISE + 1e3 * SLOPES.T @ SLOPES
    gain = covariance[ahead, seen] @ np.linalg.inv(covariance[seen, seen])
    deviation = np.sqrt((covariance[ahead, ahead] - gain @ covariance[seen, ahead]).diagonal())
    assert np.abs((fit.prediction.mean[0, ahead, 0] - gain @ run[seen]) / deviation).max() < 0.3
    assert fit.prediction.std[0, ahead, 0] == pytest.approx(deviation, rel=0.15)
    assert fit.forecast["period"].tolist() == ["fit"] * 8 + ["forecast"] * 4
    assert fit.forecast["observed"].tolist() == run.tolist()


def test_masking_a_day_equals_removing_it():
    run, kept = run_of(0.3, -0.2), np.flatnonzero(DAYS != 5)
    masked = calibrate(Linear(), observe(np.where(DAYS == 5, np.nan, run)), draws=100)
    removed = calibrate(Linear(kept), observe(run[kept]), draws=100)
    np.testing.assert_allclose(masked.values, removed.values, atol=1e-6)


def test_totals_and_scaled_reports_equal_the_daily_values():
    run = run_of(0.5, 0.3)
    plain = calibrate(Linear(), observe(run), draws=100)
    reports = observe(run.cumsum() * 50 / 4, cumulative=True, population=np.array([5000.0]))
    scaled = calibrate(Linear(population=100), reports, draws=100, infections_per_case=4)
    np.testing.assert_allclose(scaled.values, plain.values, atol=1e-5)
    np.testing.assert_allclose(scaled.prediction.median, plain.prediction.median * 50 / 4, rtol=1e-3)


def test_reporting_noise_is_inferred_and_widens_the_posterior():
    run = run_of(0.5, 0.3)
    clean = calibrate(Linear(), observe(run), draws=400)
    noisy = calibrate(Linear(), observe(run * np.random.default_rng(0).normal(1, 0.25, 12)), draws=400)
    assert clean.region_fits[0].reporting_noise < 0.03 < 0.1 < noisy.region_fits[0].reporting_noise < 0.4
    assert noisy.values[:, 0, 0].std() > 2 * clean.values[:, 0, 0].std()
    assert noisy.fits


@pytest.mark.parametrize("run", [np.full(12, 500.0), 6 * np.sin(DAYS / 2), run_of(1.6, 1.3)])
def test_says_when_nothing_fits(run):
    with pytest.warns(UserNotice, match="No parameters fit the observations"):
        assert not calibrate(Linear(), observe(run), draws=100).fits


def test_names_the_region_that_does_not_fit():
    fit = calibrate(Linear(), observe(run_of(0.1, 0.2), 6 * np.sin(DAYS / 2), run_of(0.3, 0.2, 1)), draws=100)
    assert fit.unfitted_regions == ["region 1"]


def test_local_overrides_the_marks_and_leaves_the_surrogate_alone():
    surrogate = Linear()
    fit = calibrate(surrogate, observe(run_of(0.2, -0.5), run_of(0.2, 0.5, 1)), draws=100, local=["trend"])
    assert np.median(fit.values, axis=0)[:, :2] == pytest.approx(
        np.array([[0.2, -0.5], [0.2, 0.5]]), abs=0.05
    )
    assert [parameter.local for parameter in surrogate.problem.space] == [True, False, False]


def test_integers_and_categories_are_fitted():
    space = {**SPACE, "level": {"low": 0, "high": 4, "type": "integer"}, "idle": {"choices": ["a", "b"]}}
    fit = calibrate(Linear(space=space), observe(run_of(0.4, 0.1)), draws=400)
    assert set(fit.posterior["level"]) == {3}
    assert (fit.posterior["idle"] == "a").mean() == pytest.approx(0.5, abs=0.1)
    assert fit.summary["identified"].tolist() == [True, True, False]


@pytest.mark.parametrize("method", METHODS[1:])
def test_published_methods_find_the_truth_and_claim_no_posterior(method):
    with pytest.warns(UserNotice, match="not a posterior"):
        fit = calibrate(Linear(), observe(run_of(0.3, -0.2)), method, draws=50)
    assert np.median(fit.values[:, 0, :2], axis=0) == pytest.approx([0.3, -0.2], abs=0.06)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "nuts"}, "Choose one of smc"),
        ({"draws": 0}, "draws"),
        ({"last_day": 0}, "nothing to fit"),
        ({"last_day": "soon"}, "Give a day from 1 to 12"),
        ({"local": ["speed"]}, "names among"),
        ({"reporting_noise": -1}, "reporting_noise"),
        ({"infections_per_case": 0}, "infections_per_case"),
        ({"infections_per_case": {"deaths": 2}}, "infections_per_case"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(UserError, match=message):
        calibrate(Linear(), observe(run_of(0, 0)), **settings)


def test_a_surrogate_with_covariates_is_refused():
    surrogate = Linear()
    surrogate.problem = replace(surrogate.problem, covariates=("mobility",))
    with pytest.raises(UserError, match="covariates"):
        calibrate(surrogate, observe(run_of(0, 0)))
