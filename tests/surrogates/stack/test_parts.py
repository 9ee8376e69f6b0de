"""The stack's parts, each against a known answer."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.data.runs import Runs, Scenarios
from inp_lightning.surrogates.base import balanced_error
from inp_lightning.surrogates.stack.dormancy import wakes_at
from inp_lightning.surrogates.stack.folds import FOLDS, assign_folds
from inp_lightning.surrogates.stack.latent import posterior_root
from inp_lightning.surrogates.stack.uncertainty.autoregressive import ar1_noise, autocorrelation_of
from inp_lightning.surrogates.stack.uncertainty.epistemic import fitted_frequency
from inp_lightning.surrogates.stack.uncertainty.estimate import errors_left
from inp_lightning.surrogates.stack.uncertainty.intervals import (
    needed_factors,
    shared_width,
    tally,
    width_factors,
)
from inp_lightning.surrogates.stack.uncertainty.residuals import Residuals
from inp_lightning.surrogates.stack.uncertainty.size_network import SizeNetwork
from inp_lightning.surrogates.stack.weights import least_on_simplex, stacking_weights
from inp_lightning.surrogates.units import replicate_means


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def folds_of(values):
    return assign_folds(values, values[:0], np.zeros(0))


def folds_for(count):
    return torch.tensor(folds_of(np.arange(count)[:, None]))


@given(st.integers(1, 60), st.integers(0, 60), st.integers(0, 99))
def test_folds_are_balanced_and_a_scenario_keeps_its_own_in_any_order(count, more, seed):
    values = np.arange(count + more, dtype=float)[:, None]
    earlier, order = folds_of(values[:count]), np.random.default_rng(seed).permutation(count + more)
    assert np.ptp(np.bincount(earlier, minlength=FOLDS)) <= 1
    assert (assign_folds(values[order], values[:count], earlier)[order.argsort()][:count] == earlier).all()


@pytest.mark.parametrize("stride", range(2, 11))
def test_no_stride_through_a_table_falls_in_one_fold(stride):
    assert torch.bincount(folds_for(1500)[::stride], minlength=FOLDS).min() > 0.6 * 1500 / stride / FOLDS


def test_independent_errors_are_weighed_by_their_precisions():
    assert least_on_simplex(torch.tensor([1.0, 2, 4]).diag()).tolist() == pytest.approx(
        [4 / 7, 2 / 7, 1 / 7], abs=1e-3
    )


def test_a_component_that_only_magnifies_anothers_error_gets_no_weight():
    assert least_on_simplex(torch.tensor([[1.0, 3], [3, 9]])).tolist() == [1, 0]


def test_each_output_takes_its_own_best_component():
    errors = torch.randn(2, 200, 5, 2) * torch.tensor([[1, 1e7], [10, 1e6]])[:, None, None]
    assert stacking_weights(errors, folds_for(200))[-1].diagonal().min() > 0.9


@pytest.mark.parametrize(("scenarios", "expected"), [(6, 0.2), (10, 0.0), (200, 0.2)])
def test_a_minor_component_needs_enough_scenarios_to_count(scenarios, expected):
    """Of independent errors of sizes 1 and 2, the second deserves a fifth, and gets about a quarter."""
    errors = torch.randn(2, scenarios, 400, 1) * torch.tensor([1.0, 2.0])[:, None, None, None]
    assert stacking_weights(errors, folds_for(scenarios))[-1, 1].item() == pytest.approx(expected, abs=0.1)


def test_a_folds_weights_owe_nothing_to_its_own_errors():
    errors, folds = torch.randn(2, 50, 3, 1), folds_for(50)
    before = stacking_weights(errors, folds)
    errors[0, folds == 2] *= 10
    after = stacking_weights(errors, folds)
    torch.testing.assert_close(after[2], before[2], atol=0.01, rtol=0)
    assert after[-1, 0] < before[-1, 0] - 0.1


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_intervals_are_narrowed_or_widened_to_fit(factor):
    deviations = torch.randn(400, 401, 5, 1)
    needed = needed_factors(
        factor * torch.randn(400, 2, 5, 1), deviations, torch.zeros_like(deviations).bool()
    )
    widths = width_factors(tally(needed, torch.ones(400, 5, 1).bool()), folds_for(400), days=5)
    assert widths.ravel().tolist() == pytest.approx([factor] * (FOLDS + 1), rel=0.08)


def test_the_shares_of_a_width_add_up_to_it():
    noise, error = torch.tensor([3.0]), torch.tensor([2.0])
    on_noise, on_error = shared_width(torch.tensor([1.5]), noise, error)
    assert on_noise < on_error
    torch.testing.assert_close(on_noise**2 * noise + on_error**2 * error, 1.5**2 * (noise + error))


def test_a_lone_runs_noise_is_that_of_a_linear_smoother():
    """The mean of four runs: its error on a fifth has 5/4 of the noise's variance, and in sample 4/5."""
    runs = torch.randn(5, 1, 4000, 1)
    others = (runs.sum(0) - runs)[:, 0] / 4
    residuals = Residuals(
        torch.zeros(5, 1),
        torch.zeros(5, 1, 1),
        folds_for(5),
        runs,
        runs[:, 0],
        others,
        runs.mean(0).expand(5, -1, -1),
    )
    assert float(residuals.errors.var()) == pytest.approx(1.25, rel=0.03)
    assert float(residuals.deviations().var()) == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("outputs", [2, 40])
def test_the_size_network_finds_a_size_beside_a_known_variance(outputs):
    static, curves = torch.linspace(-1, 1, 300)[:, None], torch.ones(300, 6, outputs)
    size, known = static[..., None].exp().expand_as(curves), torch.full_like(curves, 0.1)
    network, values = SizeNetwork(), torch.randn_like(curves) * (size.square() + known).sqrt()
    network.fit(static, curves, values.abs(), torch.ones_like(curves), folds_for(300), known)
    assert (network(static, curves) / size).log().abs().mean() < 0.1


def test_the_error_left_of_normal_errors():
    mean, noise = 3 * torch.randn(4000, 1, 1), torch.randn(4000, 20, 1, 1)
    noisy = mean[:, None] + noise
    left = errors_left(mean, noisy + torch.randn_like(noise), noisy)
    assert float(left) == pytest.approx((2**0.5 - 1) / (11**0.5 - 1), rel=0.05)
    assert errors_left(0 * mean, noise, noise).isnan()


@pytest.mark.parametrize(("scenarios", "ratio", "expected"), [(20, 2, 80), (20, 1, 30), (5, 10, 10)])
def test_a_component_with_twice_the_error_rests_until_the_scenarios_quadruple(scenarios, ratio, expected):
    assert wakes_at(scenarios, ratio) == expected


def test_the_balanced_error_counts_each_varying_output_alike():
    outputs = np.array([[[[-1, -1e6, 7]]], [[[1, 1e6, 7]]]])
    runs = Runs(Scenarios(np.zeros((2, 1))), outputs)
    errors = [balanced_error(outputs[:, 0] + off, runs) for off in ([0.5, 0, 0], [0, 5e5, 0], [0, 0, 1])]
    assert errors == pytest.approx([0.25 * (1 + 1e6) / 2] * 2 + [0])


def test_the_latent_follows_bayes_rule():
    design = torch.randn(1, 7, 3, dtype=torch.float64)
    root = posterior_root(design, torch.tensor(2.0))[0]
    torch.testing.assert_close(root @ root.T, (design[0].T @ design[0] + torch.eye(3) / 2).inverse())


def test_gaps_are_bridged_and_not_counted():
    means, counts = replicate_means(np.array([[[1, np.nan, 5], [3, np.nan, np.nan]]])[..., None])
    assert means.ravel().tolist() == [2, 3.5, 5]
    assert counts.ravel().tolist() == [2, 0, 1]


def test_ar1_noise_has_the_autocorrelation_asked_for():
    noise = ar1_noise((2000, 10, 2), torch.tensor([0.2, 0.9]))
    assert autocorrelation_of(noise).tolist() == pytest.approx([0.2, 0.9], abs=0.02)
    assert float(noise.std()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("frequency", [2.0, 4.0, 8.0])
def test_the_correlation_of_errors_between_scenarios_is_found_beside_noise(frequency):
    places = 2 * torch.rand(48, 1, 2) - 1
    distances = (places - places[:, 0]).square().mean(-1)
    root = torch.linalg.cholesky((-(frequency**2) * distances / 2).exp() + 1e-4 * torch.eye(48))
    errors = 0.8 * root @ torch.randn(48, 200) + 0.6 * torch.randn(48, 200)
    shares = torch.full((48, 200, 1), 0.8)
    assert fitted_frequency(places, folds_for(48), errors[..., None], shares) == frequency
