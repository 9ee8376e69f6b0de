"""The four estimators of Anirudh et al. (2020). They give sets of good fits, not calibrated posteriors.

All work in unit coordinates, and start from the Gaussian of the surrogate's training inputs.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, kl_divergence

from inp_lightning.data.observed.reader import Observed
from inp_lightning.errors import UserError
from inp_lightning.surrogates.base import VALUES_PER_CHUNK, Surrogate
from inp_lightning.surrogates.inputs import Inputs, unit_to_features

ESTIMATORS = ("top_k", "gradient", "kl", "tied")
CANDIDATES = 200_000
STARTS = 1_000
STEPS = 150
LEARNING_RATE = 0.03
# The paper's weights, 1e-6 and 1e-4, suit its own units. Ours keep their ratio, against a relative misfit.
PRIOR_WEIGHT = 1e-4
TIE_WEIGHT = 1e-2
JITTER = 1e-4
MOST_REDRAWS = 200


def estimate(
    method: str,
    surrogate: Surrogate,
    observed: Observed,
    draws: int,
    seed: int,
    allows: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Fits to each region as (draw, region, parameter) values, in random order.

    `observed` is in the surrogate's units. `top_k` keeps the best `draws` of 200,000 candidates. The others
    move at least 1,000 starting points and return `draws` of them. `allows` tells which values may be returned.
    """
    _check(method, surrogate, observed, draws)
    space = surrogate.problem.space

    def is_allowed(unit: Tensor) -> Tensor:
        values = space.from_unit(unit.cpu().numpy())
        return torch.tensor(allows(values) if allows else np.ones(unit.shape[:-1], bool), device=unit.device)

    with surrogate.predicting(seed):
        misfit, prior = _Misfit(surrogate, observed), _training_gaussian(surrogate)
        if method == "top_k":
            candidates = _draw_inside(prior, max(CANDIDATES, draws), is_allowed)
            errors = torch.cat([misfit(part) for part in misfit.chunks(candidates[:, None])])
            unit = candidates[errors.topk(draws, dim=0, largest=False).indices[torch.randperm(draws)]]
        else:
            starts = _draw_inside(prior, max(STARTS, draws), is_allowed)[:, None].repeat(
                1, len(observed.regions), 1
            )
            unit = _descend(method, misfit, prior, starts, is_allowed)[:draws]
    return space.from_unit(unit.cpu().numpy())


def _check(method: str, surrogate: Surrogate, observed: Observed, draws: int) -> None:
    problem = surrogate.problem
    if method not in ESTIMATORS:
        raise UserError(f"There is no estimator {method!r}. Choose one of {', '.join(ESTIMATORS)}.")
    if not problem.is_static:
        raise UserError(f"{method} needs a surrogate over static parameters, and this one takes more inputs.")
    if draws < 1:
        raise UserError(f"draws is {draws}. Give at least 1.")
    expected = (len(observed.regions), len(problem.days), len(problem.outputs))
    if observed.values.shape != expected:
        raise UserError(
            f"Observations have shape {observed.values.shape}. Give (region, day, output) {expected}."
        )
    for region, values in zip(observed.regions, observed.values, strict=True):
        if np.isnan(values).all():
            raise UserError(f"Nothing is observed in region {region!r}. Give it a value, or leave it out.")


class _Misfit:
    """Mean squared error on running totals, relative to their size so that regions and outputs weigh alike.

    Daily observations are summed over the observed days alone, on both sides, so a gap is never read as zero.
    """

    def __init__(self, surrogate: Surrogate, observed: Observed) -> None:
        self.surrogate = surrogate
        values = torch.tensor(observed.values, dtype=torch.float32, device=surrogate.device)
        cumulative, seen = torch.tensor(observed.cumulative, device=surrogate.device), ~values.isnan()
        self.summed = seen | cumulative
        self.spans = None if observed.spans is None else torch.tensor(observed.spans, device=surrogate.device)
        self.totals = torch.where(cumulative, values.nan_to_num(), values.nan_to_num().cumsum(dim=1))
        days = seen.sum(dim=1, keepdim=True).clamp(min=1)
        size = (self.totals.square() * seen).sum(dim=1, keepdim=True) / days
        self.weights = seen / torch.where(size > 0, size, 1.0) / seen.sum(dim=(1, 2), keepdim=True)

    def __call__(self, unit: Tensor) -> Tensor:
        """Map (draw, region or 1, parameter) to (draw, region)."""
        features = unit_to_features(self.surrogate.problem.space, unit.flatten(0, 1))
        curves = self.surrogate.mean_curves(Inputs(features)).unflatten(0, unit.shape[:2])
        if self.spans is not None:
            totals = torch.nn.functional.pad(curves.cumsum(dim=2), (0, 0, 1, 0))
            starts = torch.arange(1, curves.shape[2] + 1, device=curves.device)[:, None] - self.spans
            curves = totals[:, :, 1:] - totals.take_along_dim(starts[None], dim=2)
        return (((curves * self.summed).cumsum(dim=2) - self.totals).square() * self.weights).sum(dim=(2, 3))

    def chunks(self, unit: Tensor) -> tuple[Tensor, ...]:
        # A surrogate's hidden layers take many times the room of its curves.
        return unit.split(max(1, VALUES_PER_CHUNK // (16 * self.totals.numel())))


def _gaussian(unit: Tensor) -> MultivariateNormal:
    """Fitted over the draws of (draw, ..., parameter)."""
    centred = unit - unit.mean(dim=0)
    covariance = torch.einsum("n...i,n...j->...ij", centred, centred) / len(unit)
    jitter = JITTER * torch.eye(unit.shape[-1], device=unit.device)
    return MultivariateNormal(unit.mean(dim=0), covariance + jitter, validate_args=False)


def _training_gaussian(surrogate: Surrogate) -> MultivariateNormal:
    space = surrogate.problem.space
    unit = space.to_unit(surrogate.trained_values.cpu().numpy())
    if len(unit) <= len(space):
        # So few scenarios span only a slice of the space, which no draw could then leave.
        unit = space.to_unit(space.design(256, seed=0))
    return _gaussian(torch.tensor(unit, dtype=torch.float32, device=surrogate.device))


def _draw_inside(prior: MultivariateNormal, count: int, is_allowed: Callable[[Tensor], Tensor]) -> Tensor:
    """Reflected at the bounds: clipping would pile draws up there, and rejection fails in high dimension."""
    kept: list[Tensor] = []
    for _ in range(MOST_REDRAWS):
        unit = 1 - (prior.sample((count,)) % 2 - 1).abs()
        kept.append(unit[is_allowed(unit)])
        if sum(map(len, kept)) >= count:
            return torch.cat(kept)[:count]
    raise UserError("Too few parameter values are allowed for this method to start from. Use method=smc.")


def _descend(
    method: str,
    misfit: _Misfit,
    prior: MultivariateNormal,
    unit: Tensor,
    is_allowed: Callable[[Tensor], Tensor],
) -> Tensor:
    """Projected Adam on (draw, region, parameter). Integers and categories keep their starting values."""
    space = misfit.surrogate.problem.space
    shared = [index for index, parameter in enumerate(space) if not parameter.local]
    movable = torch.tensor([not parameter.is_discrete for parameter in space], device=unit.device)
    snapped = torch.tensor(space.to_unit(space.from_unit(unit.cpu().numpy()))).to(unit)
    unit = torch.where(movable, unit, snapped)
    if not movable.any():
        return unit
    optimizer = torch.optim.Adam([unit], betas=(0.9, 0.9))
    for step in range(STEPS):
        with torch.enable_grad():
            leaves = [part.detach().requires_grad_() for part in misfit.chunks(unit)]
            gradient = torch.cat([torch.autograd.grad(misfit(leaf).sum(), leaf)[0] for leaf in leaves])
            if method != "gradient":
                leaf = unit.detach().requires_grad_()
                penalty = PRIOR_WEIGHT * kl_divergence(_gaussian(leaf), prior).sum()
                if method == "tied" and shared:
                    penalty = penalty + TIE_WEIGHT * _disagreement(leaf[..., shared])
                gradient += len(unit) * torch.autograd.grad(penalty, leaf)[0]
        unit.grad = gradient.nan_to_num(0.0, 0.0, 0.0) * movable
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(1.0, 2 * (1 - step / STEPS))
        before = unit.clone()
        optimizer.step()
        unit.clamp_(0, 1)
        unit.copy_(torch.where(is_allowed(unit)[..., None], unit, before))
    return unit


def _disagreement(shared: Tensor) -> Tensor:
    """How far each region's global parameters, (draw, region, parameter), are from those of all regions."""
    return kl_divergence(_gaussian(shared), _gaussian(shared.flatten(0, 1))).sum()
