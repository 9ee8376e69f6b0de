import numpy as np
import pytest

from inp_lightning.calibration.fit import calibrate
from tests.calibration.linear import observe
from tests.decisions.test_schedules import SIZE, Accumulating

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


def test_a_random_walk_recovers_transmission_that_varies_in_time(normal_tails):
    """The model is linear and Gaussian, so the posterior is that of a Kalman smoother."""
    truth, step, noise = 0.5 + 0.15 * np.sin(np.arange(SIZE) / 2), 0.05, 0.2
    design, steps = np.tril(np.ones((SIZE, SIZE))), np.diff(np.eye(SIZE), axis=0)
    run = np.random.default_rng(0).normal(design @ truth, noise)
    fit = calibrate(
        Accumulating(noise=noise, weights=np.ones(SIZE)),
        observe(run),
        reporting_noise=0,
        priors={"contact": {"prior": "random_walk", "sd": step}},
    )
    covariance = np.linalg.inv(design.T @ design / noise**2 + steps.T @ steps / step**2)
    draws, deviations = fit.values[:, 0], np.sqrt(covariance.diagonal())
    # Between seeds of the fit, a mean moves by up to 0.4 deviations.
    assert (np.abs(draws.mean(0) - covariance @ design.T @ run / noise**2) < 0.5 * deviations).all()
    assert draws.std(0) == pytest.approx(deviations, rel=0.15)
    assert np.abs(draws.mean(0) - truth).mean() < 0.5 * np.abs(truth - truth.mean()).mean()
