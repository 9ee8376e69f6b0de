import numpy as np
import pytest
import torch

from inp_lightning.calibration.inference.estimators import ESTIMATORS, estimate
from inp_lightning.errors import UserError
from tests.calibration.linear import SLOPES, SPACE, Linear, observe


def exact(level, trend):
    return np.array([level, trend, 0]) @ SLOPES


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("cumulative", [False, True])
def test_the_truth_is_found_through_gaps(method, cumulative):
    values = exact(0.4, -0.3).cumsum() if cumulative else exact(0.4, -0.3)
    values[[0, 4, 5, 11]] = np.nan
    draws = estimate(method, Linear(), observe(values, cumulative=cumulative), 50, seed=0)
    assert draws.shape == (50, 1, 3)
    np.testing.assert_allclose(draws[:, 0, :2].mean(axis=0), [0.4, -0.3], atol=0.02)
    assert draws[:, 0, 2].std() > 0.3


@pytest.mark.parametrize("method", ESTIMATORS)
def test_data_out_of_reach_leaves_draws_inside_the_bounds(method):
    surrogate = Linear(space=SPACE | {"idle": {"choices": ["a", "b", "c"]}})
    draws = estimate(method, surrogate, observe(exact(3, 3)), 50, seed=0)[:, 0]
    assert 0.8 < draws[:, :2].min() <= draws[:, :2].max() <= 1
    assert set(draws[:, 2]) == {0, 1, 2}


class FaintlyMoved(Linear):
    """`idle` moves the first day by far less than real data could resolve."""

    def mean_curves(self, inputs):
        return super().mean_curves(inputs) + 1e-3 * inputs.features[:, 2, None, None] * torch.eye(12)[:, :1]


def test_the_kl_term_keeps_a_faint_parameter_from_chasing_noise():
    observed = observe(exact(0.4, -0.3) + np.eye(12)[0])
    gradient, kl = (
        estimate(method, FaintlyMoved(), observed, 1000, 0)[:, 0, 2] for method in ("gradient", "kl")
    )
    assert gradient.mean() > 0.7
    assert abs(kl.mean()) < 0.2
    assert kl.std() > 0.4


def test_tying_lends_a_global_parameter_to_a_region_that_cannot_tell_it():
    observed = observe(exact(-0.5, 0.6), np.where(np.arange(12) == 0, exact(0.3, 0.6), np.nan))
    alone, tied = (estimate(method, Linear(), observed, 200, seed=0)[:, 1] for method in ("kl", "tied"))
    assert abs(alone[:, 1].mean() - 0.6) > 0.3
    np.testing.assert_allclose(tied[:, :2].mean(axis=0), [0.3, 0.6], atol=0.1)


def test_the_seed_fixes_the_draws():
    first, again, other = (estimate("top_k", Linear(), observe(exact(0, 0.5)), 9, seed) for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("method", "values", "message"),
    [
        ("best", exact(0, 0), "top_k"),
        ("kl", np.full(12, np.nan), "Nothing is observed"),
        ("kl", [1.0], "shape"),
    ],
)
def test_mistakes_are_named(method, values, message):
    with pytest.raises(UserError, match=message):
        estimate(method, Linear(), observe(values), 10, seed=0)
