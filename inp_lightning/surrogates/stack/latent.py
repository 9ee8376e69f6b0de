"""The latent is the decoder's last layer, and runs narrow it by Bayes' rule.

Each day of each context scenario is one linear observation of the latent, so precisions add up: the
posterior's is alpha I + sum Phi' Phi / sigma^2, with one independent block per output.
"""

from typing import Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn.functional import pad

from inp_lightning.surrogates.inputs import Inputs

SMALLEST_ERROR = 1e-3  # of a typical day's change, which keeps deterministic simulators well posed
SMALLEST_PRIOR = 1e-4


class Information(Protocol):
    weights: Tensor
    """(block, rank, rank): the I-optimality weights, which are the directions' effects on reference scenarios."""

    def precisions(self, inputs: Inputs) -> Tensor:
        """What each scenario adds to the latent's precision, as (scenario, block, rank, rank)."""


@runtime_checkable
class WithLatent(Protocol):
    """A component whose decoder has such a latent."""

    pass_size: int

    def information(self, reference: Inputs) -> Information: ...


def posterior_root(design: Tensor, prior_variance: Tensor) -> Tensor:
    """L, with L L' the posterior covariance, from (output, row, weight) rows divided by their noise."""
    return covariance_root(design.mT @ design, 1 / prior_variance).to(design)


def covariance_root(data_precision: Tensor, prior_precision: Tensor | float) -> Tensor:
    """L, with L L' the inverse of data_precision + prior_precision I, in double precision."""
    values, vectors = torch.linalg.eigh(data_precision.double())
    return vectors * (values.clamp(min=0) + prior_precision).rsqrt()[..., None, :]


def leading_directions(rows: Tensor, rank: int) -> Tensor:
    """The (block, weight, rank) directions that (block, row, weight) rows say most about."""
    directions = torch.linalg.eigh((rows.mT @ rows).double()).eigenvectors[..., -rank:].to(rows)
    return pad(directions, (0, rank - directions.shape[-1]))


def by_deviation(effects: Tensor) -> Tensor:
    """Scale (..., scenario, ...) effects so that a scenario counts by its deviation, as in the absolute error that
    users read, and not by its variance.
    """
    return effects / (effects.square().sum((0, 2), keepdim=True) + 1e-30) ** 0.25
