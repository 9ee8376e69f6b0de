"""The latent is the decoder's last layer, and runs narrow it by Bayes' rule.

Each day of each context scenario is one linear observation of the latent, so precisions add up: the
posterior's is alpha I + sum Phi' Phi / sigma^2, with one independent block per output.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

SMALLEST_ERROR = 1e-3  # of a typical day's change, which keeps deterministic simulators well posed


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


def doubt_factor(errors: Tensor, doubt: Tensor, noise: Tensor, counted: Tensor) -> Tensor:
    """The (output,) factor on the latent's deviation, from (scenario, day, output) held-out errors and variances.

    Bayes' rule alone says 1, which is too little: it takes the decoder's features as known. The factor at
    which the probes' 50% intervals hold half of their errors is too much: their features had a third fewer
    scenarios. This lies between the two, and nears the probes' as scenarios become plentiful.
    """
    needed = ((errors / 0.6745).square() - noise).clamp(min=0) / (doubt + 1e-12)
    needed = torch.where(counted, needed, torch.nan).flatten(0, 1)
    trust = max(len(errors) / (len(errors) + 10), 0.5)
    return needed.nanquantile(0.5, dim=0).nan_to_num(1.0).sqrt().clamp(1, 100) ** trust
