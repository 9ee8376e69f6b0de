"""Runs as flat, transformed and standardised vectors, for surrogates that regress whole curves."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from inp_lightning.surrogates.units import never_negative, replicate_means, rooted, unrooted

# Each is (power of the output, power of the scenario's size that divides its change from the initial state).
WARPS = ((0.5, 0.0), (1.0, 0.0), (0.1, 0.0), (1.0, 1.0), (0.5, 0.5))
FEWEST_TO_CHOOSE_WARP = 16
MOST_TO_CHOOSE_WARP = 256


def scenario_means(runs: Tensor) -> Tensor:
    """Map (scenario, replicate, day, output) to means over replicates, with gaps bridged along the days."""
    return torch.as_tensor(replicate_means(runs.cpu().numpy())[0]).to(runs)


class CurveScale(nn.Module):
    """Outputs never seen below zero go under a root, and come back non-negative.

    With an initial state, what is modelled is the change from it. Given enough scenarios, each output takes
    the transform that cross-validates best. Tensors have axes (scenario, run, day, output).
    """

    non_negative: Tensor
    size: Tensor
    power: Tensor
    size_power: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, day_count: int, output_count: int) -> None:
        super().__init__()
        self.register_buffer("non_negative", torch.zeros(output_count, dtype=torch.bool))
        for name in ("size", "power", "size_power", "spread"):
            self.register_buffer(name, torch.ones(output_count, dtype=torch.float64))
        self.register_buffer("centre", torch.zeros(day_count, output_count, dtype=torch.float64))

    def fit(
        self,
        runs: Tensor,
        initial_state: Tensor | None,
        summaries: Tensor,
        pooled: Callable[[Tensor], Tensor] = Tensor.clone,
    ) -> None:
        """`pooled` maps (transform, output) errors to those by which each output chooses."""
        self.non_negative.copy_(never_negative(runs))
        size = runs.abs().nanmean((0, 1, 2))
        self.size.copy_(torch.where(size > 0, size, 1.0))
        choice = torch.zeros_like(self.size, dtype=torch.long)
        warps = runs.new_tensor(WARPS)
        if len(runs) >= FEWEST_TO_CHOOSE_WARP:
            some = summaries[:, 0].argsort()[:: -(-len(runs) // MOST_TO_CHOOSE_WARP)]
            start = None if initial_state is None else initial_state[some]
            means = scenario_means(runs[some])[:, None]
            errors = [self._left_out_error(warp, means, start, summaries[some]) for warp in warps]
            choice = pooled(torch.stack(errors)).argmin(0)
        self._use(warps[choice], runs, initial_state)

    def encode(self, runs: Tensor, initial_state: Tensor | None) -> Tensor:
        origin, unit = self._frame(initial_state)
        centred = (self._warp(runs) - origin) / unit - self.centre
        return centred / torch.where(self.spread > 0, self.spread, torch.inf)

    def decode(self, curves: Tensor, initial_state: Tensor | None) -> Tensor:
        origin, unit = self._frame(initial_state)
        warped = origin + unit * (self.centre + self.spread * curves)
        return self.size * unrooted(warped, self.non_negative, self._cushion, self.power)

    @property
    def _cushion(self) -> Tensor:
        """Keeps a root's slope finite at zero, and matters more the closer the root is to a logarithm."""
        return torch.where(self.power < 0.5, 1e-2, 1e-6)

    def _warp(self, values: Tensor) -> Tensor:
        return rooted(values / self.size, self.non_negative, self._cushion, self.power)

    def _frame(self, initial_state: Tensor | None) -> tuple[Tensor | float, Tensor | float]:
        if initial_state is None:
            return 0.0, 1.0
        start = initial_state[:, None, None]
        scenario_size = (start / self.size).abs().median(-1, keepdim=True).values + 0.05
        return self._warp(start), scenario_size**self.size_power

    def _use(self, warp: Tensor, runs: Tensor, initial_state: Tensor | None) -> None:
        self.power.copy_(torch.where(self.non_negative, warp[..., 0], 1.0))
        self.size_power.copy_(warp[..., 1])
        origin, unit = self._frame(initial_state)
        changes = (self._warp(runs) - origin) / unit
        self.centre.copy_(scenario_means(changes.flatten(0, 1)[None])[0])
        spread = (changes - self.centre).square().nanmean((0, 1, 2)).sqrt()
        self.spread.copy_(torch.where(spread > 1e-12, spread, 0.0))

    def _left_out_error(self, warp: Tensor, means: Tensor, start: Tensor | None, summaries: Tensor) -> Tensor:
        """Each output's leave-one-out error, in its own units, under a fixed kernel."""
        self._use(warp, means, start)
        distance = torch.cdist(summaries, summaries) * (3 / summaries.shape[1]) ** 0.5
        kernel = (1 + distance) * (-distance).exp() + 1e-3 * torch.eye(len(means)).to(means)
        precision, curves = kernel.inverse(), self.encode(means, start)
        misses = (precision @ curves.flatten(1) / precision.diagonal()[:, None]).view_as(curves)
        return (self.decode(curves - misses, start) - means).abs().mean((0, 1, 2))
