"""Scores against a linear-Gaussian model, whose information is known exactly."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from inp_lightning.acquisition.scores import gaussian_entropy, nested_information
from inp_lightning.acquisition.search import best_random_group, greedy_batch
from inp_lightning.surrogates.linear_gain import LinearGaussianGain


@pytest.fixture
def rows():
    """(candidate, day, latent) features of a standard normal latent, observed with unit noise."""
    torch.manual_seed(0)
    return 0.5 * torch.randn(4, 2, 3, dtype=torch.float64)


def gain_of(rows, weights=None):
    return LinearGaussianGain((rows.mT @ rows)[:, None], weights)


def test_lig_is_the_expected_divergence_from_prior_to_posterior(rows):
    features = rows[:2].flatten(0, 1)
    covariance = (torch.eye(3) + features.T @ features).inverse()
    outcomes = torch.randn(50_000, 3).double() @ features.T + torch.randn(50_000, 4)
    posterior = torch.distributions.MultivariateNormal(outcomes @ features @ covariance, covariance)
    prior = torch.distributions.MultivariateNormal(torch.zeros(3).double(), torch.eye(3).double())
    sampled = torch.distributions.kl_divergence(posterior, prior).mean()
    assert float(gain_of(rows).joint(torch.tensor([[0, 1]]))) == pytest.approx(float(sampled), rel=0.02)


def test_bald_equals_lig(rows):
    means = torch.randn(1500, 3).double() @ rows.mT
    bald = nested_information(means, torch.ones_like(means))
    torch.testing.assert_close(bald, gain_of(rows).added_to([]), atol=0.06, rtol=0)


def test_weighted_gain_is_the_variance_removed_from_predictions(rows):
    pool = rows.flatten(0, 1)
    covariance = (torch.eye(3) + rows[2].T @ rows[2]).inverse()
    removed = (pool @ pool.T).trace() - (pool @ covariance @ pool.T).trace()
    assert float(gain_of(rows, (pool.T @ pool)[None]).added_to([])[2]) == pytest.approx(
        float(removed), rel=1e-4
    )


def test_a_greedy_batch_does_not_ask_the_same_thing_twice():
    gain = gain_of(torch.tensor([[[3.0, 0]], [[2.9, 0]], [[0, 1.5]]]))
    assert greedy_batch(gain, np.ones(3, dtype=bool), 2, gain.added_to([]).numpy()) == [0, 2]


def test_the_best_random_group_holds_the_one_informative_candidate():
    rows = torch.zeros(6, 1, 2)
    rows[4] = 1
    assert 4 in best_random_group(gain_of(rows), np.ones(6, dtype=bool), 2, np.random.default_rng(0))


def test_entropy_is_that_of_the_fitted_gaussian(rows):
    samples = torch.randn(1, 50, 3).double()
    expected = multivariate_normal(cov=np.cov(samples[0].T)).entropy()
    assert float(gaussian_entropy(samples)) == pytest.approx(expected, abs=1e-4)


def test_entropy_with_fewer_samples_than_dimensions_still_ranks_spread(rows):
    samples = torch.randn(1, 5, 200)
    narrow, wide = gaussian_entropy(torch.cat([samples, 10 * samples]))
    assert float(wide - narrow) == pytest.approx(4 * math.log(10), rel=1e-4)
