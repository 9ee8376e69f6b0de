"""What the runs say about each output's range, and the scales that follow from it."""

import numpy as np
import torch
from torch import Tensor, nn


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


class OutputUnits(nn.Module):
    """Two scales per output. *Scaled* values are about 1. *Even* values also have about the same noise at
    every level: the square root of an output that is never negative, as suits counts.
    """

    non_negative: Tensor
    whole: Tensor
    centre: Tensor
    size: Tensor
    cushion: Tensor

    def fit(self, outputs: Tensor, means: Tensor) -> None:
        seen = outputs.nan_to_num()
        non_negative = (seen >= 0).flatten(0, 2).all(0)
        whole = (seen == seen.round()).flatten(0, 2).all(0)
        centre = torch.where(non_negative, 0.0, means.mean((0, 1)))
        size = (means - centre).double().square().mean((0, 1)).sqrt().to(means)
        size = torch.where(size > 0, size, 1.0)
        cushion = torch.where(whole, 0.5 / size, 1e-3)
        fitted = {
            "non_negative": non_negative,
            "whole": whole,
            "centre": centre,
            "size": size,
            "cushion": cushion,
        }
        for name, value in fitted.items():
            self.register_buffer(name, value)

    def scaled(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.size

    def unscaled(self, scaled: Tensor) -> Tensor:
        return self.floored(scaled) * self.size + self.centre

    def floored(self, scaled: Tensor) -> Tensor:
        return torch.where(self.non_negative, scaled.clamp(min=0), scaled)

    def even(self, scaled: Tensor) -> Tensor:
        return torch.where(self.non_negative, (scaled.clamp(min=0) + self.cushion).sqrt(), scaled)

    def from_even(self, even: Tensor) -> Tensor:
        return torch.where(self.non_negative, (even.clamp(min=0).square() - self.cushion).clamp(min=0), even)

    def error_weight(self, scaled: Tensor) -> Tensor:
        """One over the root of the level: between the absolute error that users read and the relative."""
        return torch.where(self.non_negative, (scaled.clamp(min=0) + 0.03).rsqrt(), 1.0)
