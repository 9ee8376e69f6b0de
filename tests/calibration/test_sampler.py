import numpy as np
import pytest

from inp_lightning.calibration.inference.sampler import sample_posterior


def test_a_curved_ridge_matches_quadrature():
    def banana(unit):
        return -0.5 * ((unit[..., 1] - 3 * (unit[..., 0] - 0.4) ** 2 - 0.1) / 0.005) ** 2

    draws, convergence = sample_posterior(banana, 1, [False, False], 2000, seed=0)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 1000)] * 2), axis=-1).reshape(-1, 2)
    weights = np.exp(banana(grid))
    assert draws[:, 0].mean(0) == pytest.approx(np.average(grid, 0, weights), abs=0.02)
    assert np.cov(draws[:, 0].T) == pytest.approx(np.cov(grid.T, aweights=weights), abs=0.006)
    assert convergence.converged


def test_two_modes_keep_their_weights():
    def humps(unit):
        low, high = (-0.5 * ((unit[..., 0] - centre) / 0.02) ** 2 for centre in (0.2, 0.7))
        return np.logaddexp(low, high + np.log(3))

    draws, _ = sample_posterior(humps, 1, [False], 2000, seed=0)
    assert (draws > 0.45).mean() == pytest.approx(0.75, abs=0.04)


def test_a_hopelessly_rough_likelihood_is_reported():
    _, convergence = sample_posterior(
        lambda unit: 1e4 * np.sin(1e4 * unit).sum(-1), 1, [False] * 4, 400, seed=0
    )
    assert not convergence.converged
