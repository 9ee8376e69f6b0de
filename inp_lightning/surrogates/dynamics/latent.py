"""The latent is the decoder's last layer, and runs narrow it by Bayes' rule.

Each day of each context scenario is one linear observation of the latent, so precisions add up: the
posterior's is alpha I + sum Phi' Phi / sigma^2, with one independent block per output.
"""

import torch
from torch import Tensor

SMALLEST_ERROR = 1e-3  # of a typical day's change, which keeps deterministic simulators well posed


def posterior_root(design: Tensor, prior_variance: Tensor) -> Tensor:
    """L, with L L' the posterior covariance, from (output, row, weight) rows divided by their noise."""
    values, vectors = torch.linalg.eigh((design.mT @ design).double())
    return (vectors * (values.clamp(min=0) + 1 / prior_variance).rsqrt()[:, None]).to(design)


def leading_directions(rows: Tensor, rank: int) -> Tensor:
    """The (block, weight, rank) directions that (block, row, weight) rows say most about."""
    return torch.linalg.eigh((rows.mT @ rows).double()).eigenvectors[..., -rank:].to(rows)


def doubt_factor(errors: Tensor, doubt: Tensor, noise: Tensor, counted: Tensor) -> Tensor:
    """The least (output,) factor on the doubt for which 90% intervals hold 90% of held-out errors.

    All are (scenario, day, output); `doubt` and `noise` are variances.
    """
    needed = ((errors / 1.645).square() - noise).clamp(min=0) / (doubt + 1e-12)
    needed = torch.where(counted, needed, torch.nan).flatten(0, 1)
    return needed.nanquantile(0.9, dim=0).nan_to_num(1.0).sqrt().clamp(0.25, 30)
