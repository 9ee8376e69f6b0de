"""Scores of single candidates from a surrogate's predictions (section 3.4 of the INP paper).

Each maps some candidates to (candidate,) scores, higher being more worth a simulation.
"""

import math

import torch
from torch import Tensor

from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.inputs import Inputs


def mean_std(surrogate: Surrogate, inputs: Inputs, draws: int) -> Tensor:
    return surrogate.draw_runs(inputs, draws).std(dim=1).mean((1, 2))


def max_entropy(surrogate: Surrogate, inputs: Inputs, draws: int) -> Tensor:
    return gaussian_entropy(surrogate.draw_runs(inputs, draws).flatten(2))


def bald(surrogate: Surrogate, inputs: Inputs, draws: int) -> Tensor:
    means, deviations = surrogate.draw_given_latent(inputs, draws)
    return nested_information(means.flatten(2), deviations.flatten(2))


def gaussian_entropy(samples: Tensor, ridge: float = 1e-6) -> Tensor:
    """The entropy of the Gaussian fitted to (candidate, draw, dimension) samples.

    With fewer draws than dimensions the covariance is singular, so `ridge` is added to every variance, and
    the determinant is taken on the smaller side of the data matrix.
    """
    draws, dimensions = samples.shape[1:]
    centred = (samples - samples.mean(dim=1, keepdim=True)).double() / math.sqrt(draws - 1)
    products = centred @ centred.mT if draws <= dimensions else centred.mT @ centred
    # Centring removes one direction, whose eigenvalue is rounding error and must not be counted.
    variances = torch.linalg.eigvalsh(products)[:, -min(draws - 1, dimensions) :].clamp(min=0)
    log_determinant = (variances + ridge).log().sum(-1) + (dimensions - variances.shape[1]) * math.log(ridge)
    return (log_determinant + dimensions * (1 + math.log(2 * math.pi))) / 2


def nested_information(means: Tensor, deviations: Tensor) -> Tensor:
    """Nested Monte Carlo mutual information between a run and the latent, from (candidate, draw, dimension).

    A run is drawn under each latent, and its density there is set against the mixture over the other latents.
    Counting its own latent too would cap every score at log(draws), which long trajectories always reach.
    """
    centre, draws = means.mean(dim=1, keepdim=True), means.shape[1]
    means, deviations = (means - centre).double(), deviations.double().clamp(min=1e-12)
    runs = means + deviations * torch.randn_like(means)
    precision = deviations**-2
    own_terms = (means.square() * precision / 2 + deviations.log()).sum(-1)
    log_density = runs @ (means * precision).mT - runs.square() @ precision.mT / 2 - own_terms[:, None]
    is_own = torch.eye(draws, dtype=torch.bool, device=means.device)
    mixture = log_density.masked_fill(is_own, -math.inf).logsumexp(-1) - math.log(draws - 1)
    return (log_density.diagonal(dim1=1, dim2=2) - mixture).mean(-1)
