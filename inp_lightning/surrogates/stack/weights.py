"""Stacking weights from out-of-fold errors."""

from itertools import combinations

import torch
from torch import Tensor

from inp_lightning.surrogates.stack import fitted
from inp_lightning.surrogates.stack.folds import outside_each_fold

BAGS = 24
SWEEPS = 6
POOLING_SCENARIOS = 10  # with this many scenarios, an output's own errors and all outputs' count alike
LEAST_WEIGHT = 0.1
SMOOTHING = 0.01
MOST_GROUPS = 48  # more outputs than this share their weights


def stacking_weights(errors: Tensor, folds: Tensor, groups: Tensor | None = None) -> Tensor:
    """Weights (fold and then all, component, output) that are not negative and sum to 1, from out-of-fold errors
    (component, scenario, day, output) that are 0 at gaps. A fold's own weights come from the other folds.

    They minimise the blend's absolute error on each output, by reweighted least squares. A mean over Bayesian
    bootstraps of the scenarios, and pooling over outputs, shrink them where the evidence is thin. Outputs in the same
    of the (output,) `groups` share their weights, and their errors add up. Groups are not pooled,
    since a component may be made for some and fail on the others.
    """
    components, scenarios, _, outputs = errors.shape
    errors = errors.double()
    masks = outside_each_fold(folds).to(errors)
    bootstrap = torch.empty(BAGS, scenarios).exponential_(generator=torch.Generator().manual_seed(0))
    counts = masks[:, None] * bootstrap.to(errors)
    # The smallest error scales each value, so that one component's failure does not hide the others' merits.
    sizes = errors.abs()
    typical = (sizes.amin(0) + sizes.sort(0).values[components // 2]) / 2
    typical = typical + SMOOTHING * typical.mean((0, 1)) + 1e-30
    products = torch.einsum("asdo,bsdo->soab", errors / typical, errors)
    if groups is not None:
        products = torch.zeros_like(products[:, : int(groups.max()) + 1]).index_add(1, groups, products)
    if products.shape[1] > MOST_GROUPS:
        groups = None
        products = _of_unit_size(products.sum(0), products).mean(1, keepdim=True)
    grams = torch.einsum("fns,soab->fnoab", counts, products)
    grams = _of_unit_size(grams, grams)
    if groups is None:
        grams = grams.lerp(grams.mean(2, keepdim=True), POOLING_SCENARIOS / (POOLING_SCENARIOS + scenarios))
    weights = least_on_simplex(grams).mean(1)
    share = fitted.CHANCE_SCENARIOS / scenarios if scenarios >= fitted.FEWEST_TO_DROP else 0.0
    by_chance = share * weights.amax(-1, keepdim=True)
    weights = weights * (weights >= by_chance.clamp(min=min(LEAST_WEIGHT, 1 / (components + 1))))
    weights = (weights / weights.sum(-1, keepdim=True)).mT.float()
    return weights.expand(-1, -1, outputs) if groups is None else weights[..., groups]


def least_on_simplex(gram: Tensor) -> Tensor:
    """The (..., component) weights w that minimise w' G w, by exact steps between each pair."""
    weights = torch.full_like(gram[..., 0], 1 / gram.shape[-1])
    for a, b in list(combinations(range(gram.shape[-1]), 2)) * SWEEPS:
        difference = gram[..., a, :] - gram[..., b, :]
        curvature = difference[..., a] - difference[..., b] + 1e-12
        step = (-(difference * weights).sum(-1) / curvature).clamp(-weights[..., a], weights[..., b])
        weights[..., a] += step
        weights[..., b] -= step
    return weights


def _of_unit_size(grams: Tensor, values: Tensor) -> Tensor:
    """`values` over the best component's error in `grams`, so that no output counts for more by its units."""
    return values / (grams.diagonal(dim1=-2, dim2=-1).amin(-1)[..., None, None] + 1e-30)
