"""How the surrogate's error at one scenario is tied to that at another, before any run."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from inp_lightning.nn.matern import matern
from inp_lightning.surrogates.stack.folds import sample_rows, splits

LENGTH = 1.0  # of the Matern kernel, where each of a few equally relevant parameters spans 2 / root of their number
TREND = 0.4
PERSISTENT = 0.02  # a variance that only a scenario's own runs reveal, so that one run can teach only so much
LEAST_RELEVANCE, RELEVANCE_POWER, RELEVANCE_DEGREE, RELEVANCE_RIDGE = 0.1, 0.5, 3, 1e-3
SAME_PLACE = 1e-6
DESIGN_NOISE, MOST_KNOWN = 1e-3, 600


def relevance(static: Tensor, curves: Tensor) -> Tensor:
    """A (feature,) scale of norm 1, from each feature's effect in an additive polynomial fit to the curves."""
    powers = torch.stack([static ** (power + 1) for power in range(RELEVANCE_DEGREE)], dim=-1)
    powers = powers - powers.mean(0)
    design = powers.flatten(1)
    gram = design.T @ design + RELEVANCE_RIDGE * torch.eye(design.shape[1]).to(design)
    fitted = torch.linalg.solve(gram, design.T @ (curves - curves.mean(0))).unflatten(0, powers.shape[1:])
    effects = (
        (torch.einsum("sja,sjb->jab", powers, powers) * (fitted @ fitted.mT)).sum((1, 2)).clamp(min=0).sqrt()
    )
    return normalize((effects / (effects.max() + 1e-30)).clamp(min=LEAST_RELEVANCE) ** RELEVANCE_POWER, dim=0)


def prior(first: Tensor, second: Tensor) -> Tensor:
    """A constant, a linear trend, a Matern 5/2 kernel and the persistent error."""
    distance = torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
    return 1 + TREND * first @ second.T + matern(distance / LENGTH) + PERSISTENT * (distance < SAME_PLACE)


def prior_variance(points: Tensor) -> Tensor:
    return 2 + PERSISTENT + TREND * points.square().sum(1)


def gap_ratio(known: Tensor, folds: Tensor, unseen: Tensor) -> float:
    """The field's deviation at `unseen` points given all the `known`, over that at each known one given the other
    folds. It is small for a design that is sparse or that reaches to the edges, whose folds must extrapolate.
    """
    rows = sample_rows(len(known), MOST_KNOWN, known.device)
    known, folds = known[rows], folds[rows]

    def deviation(points: Tensor, given: Tensor) -> Tensor:
        root = torch.linalg.cholesky(prior(given, given) + DESIGN_NOISE * torch.eye(len(given)).to(given))
        explained = torch.linalg.solve_triangular(root, prior(given, points), upper=False).square().sum(0)
        return ((prior_variance(points) - PERSISTENT - explained).clamp(min=0) + DESIGN_NOISE).sqrt()

    held_out = torch.cat([deviation(known[held], known[~held]) for _, held in splits(folds)])
    return min(float(deviation(unseen, known).mean() / held_out.mean()), 1.0)
