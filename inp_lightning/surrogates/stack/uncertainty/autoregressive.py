"""AR(1) noise, and progress through a curve, which lets one run's noise be laid on another's course."""

import torch
from torch import Tensor

STRONGEST_AUTOCORRELATION = 0.999
STEADY_PACE = 0.2  # time passes a little even where nothing happens


def ar1_noise(shape: tuple[int, ...], autocorrelation: Tensor) -> Tensor:
    """Standard normal (..., day, output) noise with this (output,) correlation from day to day."""
    values = torch.randn(shape[-2], *shape[:-2], shape[-1], device=autocorrelation.device)
    values[1:] *= (1 - autocorrelation.square()).sqrt()
    for day in range(1, len(values)):
        values[day].addcmul_(values[day - 1], autocorrelation)
    return values.movedim(0, -2)


def autocorrelation_of(series: Tensor) -> Tensor:
    """The (output,) correlation between consecutive days of (..., day, output) series."""
    series = series.nan_to_num().flatten(0, -3)
    products = (series[:, 1:] * series[:, :-1]).sum((0, 1))
    squares = (series[:, 1:].square() + series[:, :-1].square()).sum((0, 1)) / 2
    return (products / (squares + 1e-20)).clamp(0, STRONGEST_AUTOCORRELATION)


def progress_through(curves: Tensor) -> Tensor:
    """How far through its course (scenario, day) each stabilised curve is, from 0 to 1."""
    activity = (curves - curves.amin(1, keepdim=True)).sum(-1)
    pace = activity + STEADY_PACE * activity.mean(1, keepdim=True) + 1e-9
    return (pace.cumsum(1) - pace / 2) / pace.sum(1, keepdim=True)
