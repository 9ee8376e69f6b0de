"""The error left on new scenarios, from the surrogate's own cross-validated picture of its error and the noise."""

from collections.abc import Callable

import torch
from torch import Tensor

from inp_lightning.surrogates.base import ErrorEstimate
from inp_lightning.surrogates.stack import fitted

LEAST_AVOIDABLE = 0.05  # of a blind guess's error. With less, the parameters do not move an output


def typical_share(gap_ratio: float) -> float:
    """Intervals must allow for the few scenarios that err most, so the mean error is a share of theirs."""
    return fitted.TYPICAL_SHARE * gap_ratio**fitted.TYPICAL_POWER


def errors_left(
    mean: Tensor, runs: Tensor, noisy: Tensor, pooled: Callable[[Tensor], Tensor] = Tensor.clone
) -> Tensor:
    """(output,) shares, from the mean and (scenario, draw, day, output) runs with and without epistemic error."""
    blind = (runs - runs.flatten(0, 1).median(0).values).abs().mean((0, 1, 2))
    error, floor = ((drawn - mean[:, None]).abs().mean((0, 1, 2)) for drawn in (runs, noisy))
    blind, error, floor = map(pooled, (blind, error, floor))
    left = ((error - floor) / (blind - floor)).clamp(0, 1)
    return torch.where(blind - floor > LEAST_AVOIDABLE * blind, left, torch.nan)


def as_estimate(by_output: Tensor) -> ErrorEstimate:
    left = float(by_output.nanmean())
    return ErrorEstimate(tuple(by_output.tolist()), left, left * 0.5**fitted.DOUBLING_POWER)
