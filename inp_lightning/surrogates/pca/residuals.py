"""New runs around a predicted curve, from the held-out errors of runs that resemble it."""

import torch
from torch import Tensor, nn

from inp_lightning.surrogates.base import VALUES_PER_CHUNK

MOST_RUNS = 8192
NEIGHBOURS = (16, 256)


def _steady(curves: Tensor, is_count: Tensor) -> Tensor:
    """Counts as square roots, whose noise depends far less on their level."""
    return torch.where(is_count, curves.clamp(min=0).sqrt(), curves)


def _spread(curves: Tensor, growth: Tensor) -> Tensor:
    """A count's variance is level x (1 + growth x level). The square root removes only the first factor."""
    return (1 + growth * curves.abs()).sqrt()


def _likeliest_growth(residuals: Tensor, curves: Tensor) -> Tensor:
    """For each output, by a Gaussian likelihood over a grid."""
    grid = torch.logspace(-2, 2, 9, device=curves.device)[:, None] / curves.abs().mean(dim=(0, 1)).clamp(
        min=1e-12
    )
    spreads = (_spread(curves, growth) for growth in grid)
    costs = [
        (residuals / spread).square().nanmean(dim=(0, 1)).log() + 2 * spread.log().mean(dim=(0, 1))
        for spread in spreads
    ]
    return grid.gather(0, torch.stack(costs).nan_to_num().argmin(dim=0, keepdim=True))[0]


class ResidualBank(nn.Module):
    """A draw is a Gaussian mix of the nearest runs' whole residual curves.

    It so has their size and their correlation over days and outputs, both of which change with the level.
    """

    places: Tensor
    residuals: Tensor
    growth: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("places", "residuals", "growth"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, places: Tensor, predicted: Tensor, outputs: Tensor, is_count: Tensor) -> None:
        """`predicted` (scenario, day, output) must come from a model that did not see these `outputs`."""
        scenario, replicate = (~outputs.isnan()).flatten(2).any(dim=2).nonzero().unbind(dim=1)
        kept = torch.randperm(len(scenario), device=scenario.device)[:MOST_RUNS]
        scenario, replicate = scenario[kept], replicate[kept]
        residuals = _steady(outputs[scenario, replicate], is_count) - _steady(predicted[scenario], is_count)
        self.growth = _likeliest_growth(residuals, predicted[scenario]) * is_count
        residuals = residuals / _spread(predicted[scenario], self.growth)
        # A gap gets noise of its output's usual size, since a zero would claim a perfect prediction.
        usual = residuals.square().nanmean(dim=(0, 1)).nan_to_num().sqrt()
        self.residuals = torch.where(residuals.isnan(), usual * torch.randn_like(residuals), residuals)
        self.places = places[scenario]

    def draw(self, places: Tensor, curves: Tensor, count: int, is_count: Tensor) -> Tensor:
        """(scenario, count, day, output) runs around (scenario, day, output) curves."""
        runs, flat = len(self.residuals), self.residuals.flatten(1)
        neighbours = min(max(runs // 2, NEIGHBOURS[0]), NEIGHBOURS[1], runs)
        size = max(1, VALUES_PER_CHUNK // max(runs, neighbours * max(flat.shape[1], count)))
        noise = []
        for part in places.split(size):
            nearest = torch.cdist(part, self.places).topk(neighbours, largest=False).indices
            weights = torch.randn(len(part), count, neighbours, device=flat.device) / neighbours**0.5
            noise.append(weights @ flat[nearest])
        scaled = torch.cat(noise).unflatten(-1, curves.shape[1:]) * _spread(curves, self.growth)[:, None]
        drawn = _steady(curves, is_count)[:, None] + scaled
        return torch.where(is_count, drawn.clamp(min=0).square(), drawn)
