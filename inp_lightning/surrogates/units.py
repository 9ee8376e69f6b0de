"""What the runs say about each output's range, and the scales that follow from it."""

import numpy as np
import torch
from torch import Tensor, nn

COUNT_CUSHION, CUSHION = 0.5, 1e-3  # under a square root, which keeps its slope finite at zero
WEIGHT_CUSHION = 0.03
LEAST_DEVIATION = 1e-6


def replicate_means(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means (scenario, day, output) with gaps bridged along the days, and the number of runs behind each."""
    counts = (~np.isnan(outputs)).sum(axis=1)
    means = np.nansum(outputs, axis=1, dtype=float) / np.maximum(counts, 1)
    typical = means.sum(axis=0) / np.maximum((counts > 0).sum(axis=0), 1)
    days = np.arange(means.shape[1])
    for scenario, output in zip(*np.nonzero((counts == 0).any(axis=1)), strict=True):
        seen, curve = counts[scenario, :, output] > 0, means[scenario, :, output]
        curve[:] = np.interp(days, days[seen], curve[seen]) if seen.any() else typical[:, output]
    return means, counts


def never_negative(outputs: Tensor) -> Tensor:
    """(output,): which of (..., output) values are never seen below zero."""
    return ~(outputs < 0).flatten(0, -2).any(0)


def rooted(values: Tensor, outputs: Tensor, cushion: Tensor | float, power: Tensor | float = 0.5) -> Tensor:
    """(..., output) values, with the marked `outputs` under a root. That evens out the noise of counts."""
    return _by_output(outputs, (values.clamp(min=0) + cushion) ** power, values)


def unrooted(roots: Tensor, outputs: Tensor, cushion: Tensor | float, power: Tensor | float = 0.5) -> Tensor:
    """The inverse of `rooted`. The marked outputs come back no lower than zero."""
    return _by_output(outputs, (roots.clamp(min=0) ** (1 / power) - cushion).clamp(min=0), roots)


def _by_output(is_marked: Tensor, if_marked: Tensor, otherwise: Tensor) -> Tensor:
    if is_marked.all():  # far the commonest case, and `where` is slow
        return if_marked
    return torch.where(is_marked, if_marked, otherwise)


class OutputUnits(nn.Module):
    """Two scales per output. *Scaled* values are about 1. *Stabilised* values also have about the same variance
    at every level: the square root of an output that is never negative, as suits counts.
    """

    non_negative: Tensor
    whole: Tensor
    centre: Tensor
    size: Tensor
    cushion: Tensor

    def fit(self, outputs: Tensor, means: Tensor) -> None:
        seen, non_negative = outputs.nan_to_num(), never_negative(outputs)
        whole = (seen == seen.round()).flatten(0, 2).all(0)
        centre = torch.where(non_negative, 0.0, means.mean((0, 1)))
        size = (means - centre).double().square().mean((0, 1)).sqrt().to(means)
        size = torch.where(size > 0, size, 1.0)
        fitted = {"non_negative": non_negative, "whole": whole, "centre": centre, "size": size}
        for name, value in fitted.items():
            self.register_buffer(name, value)
        self.register_buffer("cushion", torch.where(whole, COUNT_CUSHION / size, CUSHION))

    def scaled(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.size

    def unscaled(self, scaled: Tensor) -> Tensor:
        return self.floored(scaled) * self.size + self.centre

    def floored(self, scaled: Tensor) -> Tensor:
        return _by_output(self.non_negative, scaled.clamp(min=0), scaled)

    def stabilised(self, scaled: Tensor, cushion: float | None = None) -> Tensor:
        return rooted(scaled, self.non_negative, cushion or self.cushion)

    def from_stabilised(self, stabilised: Tensor) -> Tensor:
        return unrooted(stabilised, self.non_negative, self.cushion)

    def encode(self, values: Tensor) -> Tensor:
        """From the simulator's units to stabilised ones."""
        return self.stabilised(self.scaled(values))

    def decode(self, stabilised: Tensor) -> Tensor:
        return self.from_stabilised(stabilised) * self.size + self.centre

    def moments(self, curves: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Stabilised curves and the deviation around them, in the simulator's units."""
        mean, above = self.decode(curves), self.decode(curves + deviation)
        return mean, (above - mean).maximum(deviation.square() * self.size).clamp(
            min=LEAST_DEVIATION * self.size
        )

    def slope(self, stabilised: Tensor) -> Tensor:
        """How far a scaled value moves for a unit of its stabilised one."""
        return _by_output(self.non_negative, 2 * stabilised.clamp(min=0), torch.ones_like(stabilised))

    def error_weight(self, scaled: Tensor) -> Tensor:
        """One over the root of the level: between the absolute error that users read and the relative."""
        return torch.where(self.non_negative, (scaled.clamp(min=0) + WEIGHT_CUSHION).rsqrt(), 1.0)
