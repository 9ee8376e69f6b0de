"""Interval calibration: out-of-fold runs set the width of the intervals, wider or narrower (split conformal)."""

import numpy as np
import torch
from torch import Tensor

from inp_lightning.surrogates.stack import fitted
from inp_lightning.surrogates.stack.folds import outside_each_fold

LEVEL = 0.9
TAILS = (0.05, 0.95)
ACTIVE_SHARE = 0.05  # of an output's mean. Below it, intervals that hold trivially would hide those that fail
FACTORS = torch.logspace(-1, 1, 81).tolist()
NARROWEST, WIDEST = 0.4, 5.0
POOLING_VALUES = 100  # with this many independent values, an output's own factor and all outputs' count alike
SPARE_STEPS = 0.5


def needed_factors(errors: Tensor, deviations: Tensor, died_out: Tensor) -> Tensor:
    """By how much (scenario, draw, day, output) `deviations` must be scaled for their interval to hold each of the
    (scenario, replicate, day, output) `errors`. A draw that has `died_out` lies below all.
    """
    # NumPy sorts many times faster than torch.
    ordered = np.sort(deviations.masked_fill(died_out, -torch.inf).cpu().numpy(), axis=1)
    ranks = [round(tail * (ordered.shape[1] - 1)) for tail in TAILS]
    low, high = torch.from_numpy(ordered[:, ranks]).to(errors).chunk(2, dim=1)
    return torch.where(errors < 0, errors / low.clamp(max=-1e-20), errors / high.clamp(min=1e-20))


def tally(needed: Tensor, is_active: Tensor) -> Tensor:
    """(scenario, output, factor and then all): how many active values each of `FACTORS` would hold."""
    places = torch.bucketize(needed.nan_to_num().contiguous(), needed.new_tensor(FACTORS))
    counted = (is_active[:, None] & ~needed.isnan()).to(needed)
    counts = needed.new_zeros(len(needed), len(FACTORS) + 1, needed.shape[-1])
    return counts.scatter_add(1, places.flatten(1, 2), counted.flatten(1, 2)).cumsum(1).mT


def width_factors(tallies: Tensor, folds: Tensor, days: int) -> Tensor:
    """The (fold and then all, output) factors at which 90% intervals hold 90%. A fold's come from the others."""
    held = torch.einsum("fs,sok->fok", outside_each_fold(folds).to(tallies), tallies)
    shares, is_seen = held[..., :-1] / held[..., -1:].clamp(min=1), held[..., -1:] > 0
    pooled = (shares * is_seen).sum(1, keepdim=True) / is_seen.sum(1, keepdim=True).clamp(min=1)
    trust = len(folds) * days**0.5 / (len(folds) * days**0.5 + POOLING_VALUES)
    shares = pooled.lerp(shares, trust * is_seen)
    enough = (shares < LEVEL).sum(-1, keepdim=True).clamp(1, len(FACTORS) - 1)
    below, above = shares.gather(-1, enough - 1), shares.gather(-1, enough)
    # Between two factors, since `shared_width` would magnify a whole step many times.
    steps = (enough - 1 + ((LEVEL - below) / (above - below + 1e-12)).clamp(0, 1) + SPARE_STEPS)[..., 0]
    factors = (FACTORS[0] * (FACTORS[1] / FACTORS[0]) ** steps).clamp(NARROWEST, WIDEST)
    return torch.where(is_seen[..., 0], factors, 1.0)


def shared_width(width: Tensor, noise: Tensor, error: Tensor) -> Tensor:
    """Factors on the noise and on the epistemic error that, given their variances, add up to `width` on their sum.

    The noise is the better measured and has the lighter tails, so the epistemic error takes most of the correction.
    """
    on_noise = width.clamp(*fitted.NOISE_FACTORS)
    rest = (width.square() * (noise + error) - on_noise.square() * noise) / (error + 1e-30)
    return torch.stack([on_noise, rest.clamp(NARROWEST**2, WIDEST**2).sqrt()])
