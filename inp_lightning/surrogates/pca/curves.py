"""Daily curves as a few principal components of their running totals, and back."""

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.surrogates.units import replicate_means

KNEE = 0.05
"""Where the log scale turns linear, as a share of the median running total."""
HEADROOM = 2.0
"""How far past the largest training total a prediction may go, on the log scale."""


def fill_gaps(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replicate means (scenario, day, output) with gaps bridged, and which days precede a series' end."""
    curves, counts = replicate_means(outputs)
    return curves, np.logical_or.accumulate(counts[:, ::-1] > 0, axis=1)[:, ::-1].copy()


class CurveBasis(nn.Module):
    """Each output has components of its own. Scores are (..., output x component), of unit variance.

    *Totals* are running totals as shares of the population, on a log scale for counts if asked, centred, and
    scaled by output.
    """

    is_count: Tensor
    unit: Tensor
    ceiling: Tensor
    centre: Tensor
    scale: Tensor
    loadings: Tensor

    def __init__(self, problem: Problem, components: int, log_scale: bool) -> None:
        super().__init__()
        days, outputs = len(problem.days), len(problem.outputs)
        self.population, self.log_scale = problem.population or 1.0, log_scale
        self.components = min(components, days)
        self.score_count = outputs * self.components
        self.register_buffer("is_count", torch.zeros(outputs, dtype=torch.bool))
        for name in ("unit", "ceiling", "scale"):
            self.register_buffer(name, torch.ones(outputs))
        self.register_buffer("centre", torch.zeros(days, outputs))
        self.register_buffer("loadings", torch.zeros(outputs, self.components, days))

    def fit(self, curves: np.ndarray, is_count: np.ndarray) -> Tensor:
        """Find the components of (scenario, day, output) curves, and return their totals."""
        shares = curves.cumsum(axis=1) / self.population
        sizes = [np.abs(column[column != 0]) for column in shares.reshape(-1, shares.shape[2]).T]
        unit = KNEE * np.array([np.median(size) if len(size) else 1.0 for size in sizes])
        totals = np.where(is_count & self.log_scale, np.arcsinh(shares / unit), shares / unit)
        ceiling, centre = totals.max(axis=(0, 1)) + HEADROOM, totals.mean(axis=0)
        scale = (totals - centre).std(axis=(0, 1))
        totals = (totals - centre) / np.maximum(scale, 1e-9)

        _, spread, directions = np.linalg.svd(totals.transpose(2, 0, 1), full_matrices=False)
        loadings = np.zeros(self.loadings.shape)
        found = (spread[..., None] * directions)[:, : self.components] / np.sqrt(len(totals))
        loadings[:, : found.shape[1]] = found
        # A component's sign is arbitrary. Keeping last round's lets the network start warm.
        loadings[(loadings * self.loadings.cpu().numpy()).sum(axis=-1) < 0] *= -1

        fitted = {"unit": unit, "ceiling": ceiling, "centre": centre, "scale": scale, "loadings": loadings}
        for name, array in {**fitted, "is_count": is_count}.items():
            self.get_buffer(name).copy_(torch.as_tensor(array))
        return torch.as_tensor(totals).to(self.centre)

    def expand(self, scores: Tensor) -> Tensor:
        """Scores as (..., day, output) totals."""
        return torch.einsum("...ok,okd->...do", scores.unflatten(-1, (-1, self.components)), self.loadings)

    def place(self, scores: Tensor) -> Tensor:
        """Coordinates in which the distance between two curves is that between their totals."""
        return scores * self.loadings.norm(dim=-1).flatten()

    def decode(self, scores: Tensor) -> Tensor:
        """Scores as (..., day, output) daily curves in the simulator's units."""
        totals = self.centre + self.scale * self.expand(scores)
        if self.log_scale:
            logged = torch.where(self.is_count, totals.minimum(self.ceiling), 0)
            totals = torch.where(self.is_count, logged.sinh(), totals)
        daily = (
            totals.diff(dim=-2, prepend=torch.zeros_like(totals[..., :1, :])) * self.unit * self.population
        )
        return torch.where(self.is_count, daily.clamp(min=0), daily)
