import numpy as np
import pytest
import torch

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.pca.curves import CurveBasis, fill_gaps
from tests.support import train

SPACE = ParameterSpace.parse({"size": {"low": 10, "high": 1000, "type": "log"}, "rate": [-0.1, 0.1]})
PROBLEM = Problem(SPACE, tuple(range(14)), ("cases",))


def expected(values):
    return (values[:, :1] * np.exp(values[:, 1:] * np.arange(14)))[..., None]


def noisy_runs(values, replicates, seed):
    """Poisson counts, with a factor that all days of a run share."""
    random = np.random.default_rng(seed)
    factor = random.normal(1, 0.1, (len(values), replicates, 1, 1))
    return Runs(Scenarios(values), random.poisson(expected(values)[:, None] * factor).astype(float))


@pytest.fixture(scope="module")
def surrogate():
    runs = noisy_runs(SPACE.design(200, seed=0), 3, seed=0)
    runs.outputs[::7, :, 5] = runs.outputs[::5, :, 9:] = np.nan
    return train(build_surrogate("pca_mlp", PROBLEM, width=32, schedule={"epochs": 3}), runs)


def test_curves_of_every_size_are_learned_across_gaps(surrogate):
    values = SPACE.design(64, seed=1)
    errors = np.abs(surrogate.predict_mean(values) / expected(values) - 1)
    assert np.median(errors, axis=0).max() < 0.06


@pytest.mark.parametrize("sizes", [(10, 40), (250, 1000)])
def test_intervals_cover_both_small_and_large_runs(surrogate, sizes):
    values = SPACE.design(128, seed=1)
    runs = noisy_runs(values[(values[:, 0] > sizes[0]) & (values[:, 0] < sizes[1])], 20, seed=1)
    prediction = surrogate.predict(runs.scenarios)
    inside = (prediction.quantile(0.05)[:, None] <= runs.outputs) & (
        runs.outputs <= prediction.quantile(0.95)[:, None]
    )
    # A few large held-out errors at the edge of the space widen the intervals of all large runs.
    assert 0.85 < inside.mean() < 0.98


def test_days_are_correlated_where_the_shared_factor_outweighs_counting_noise(surrogate):
    small, large = surrogate.predict(np.array([[12, 0.0], [800, 0.0]]), draws=1000).draws[..., 0]
    assert np.corrcoef(small[:, 2], small[:, 7])[0, 1] < 0.45
    assert np.corrcoef(large[:, 2], large[:, 7])[0, 1] > 0.6


@pytest.mark.parametrize("log_scale", [True, False])
def test_a_full_basis_gives_back_counts_signed_and_constant_curves(log_scale):
    random = np.random.default_rng(0)
    curves = np.stack([random.poisson(50, (20, 6)), random.normal(size=(20, 6)), np.zeros((20, 6))], axis=-1)
    basis = CurveBasis(Problem(SPACE, tuple(range(6)), ("a", "b", "c"), population=1e5), 10, log_scale)
    totals = basis.fit(curves, is_count=np.array([True, False, True]))
    scores = torch.einsum("ndo,odk->nok", totals, torch.linalg.pinv(basis.loadings)).flatten(1)
    np.testing.assert_allclose(basis.decode(scores), curves, atol=2e-3)


def test_gaps_are_bridged_and_a_missing_end_is_not_trained_on():
    curves, known = fill_gaps(np.array([2, np.nan, 6, np.nan]).reshape(1, 1, 4, 1))
    assert curves.ravel()[:3].tolist() == [2, 4, 6]
    assert known.ravel().tolist() == [True, True, True, False]


@pytest.mark.parametrize("settings", [{"components": 0}, {"width": -1}, {"log_scale": "no"}])
def test_impossible_settings_are_named(settings):
    with pytest.raises(UserError, match=next(iter(settings))):
        build_surrogate("pca_mlp", PROBLEM, **settings)
