"""A decoder of dynamics in a hidden state, for outputs that hide much of the system behind them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from inp_lightning.nn.compiled import latent_state_kernel
from inp_lightning.nn.compiled.lanes import LARGEST_EXPONENT, STEPS_PER_PASS
from inp_lightning.nn.compiled.latent_state_kernel import LEVEL_CEILING, LEVEL_SCALE, LOG_GAIN
from inp_lightning.nn.compiled.rollout import Kernel, Rollout, can_compile
from inp_lightning.nn.members import HEADROOM, bounded_exp, group_lasso
from inp_lightning.nn.time_grid import TimeGrid

MOST_STEPS, FEWEST_STEPS = 64, 4
WIDTH = 24
PRODUCTS = 8  # units that multiply two linear functions, as mass action does
HIDDEN_STATES = 6
GATES = 4
SOFTEST_GATE, SHARPEST_GATE = 6.0, 24.0
DURATION = 6.0  # of the whole horizon, in the state's own time
FIRST_DAYS = 3  # whose mean level a rollout starts from
LEAST_LEVEL = 1e-3
INPUT_GAIN, START_GAIN, LAST_GAIN = 0.3, 0.03, 0.01
RIDGE, PARAMETER_SPARSITY, GATE_SPARSITY = 0.25, 5.0, 2.5  # in units of model.weight_penalty


class Embedding(NamedTuple):
    """All that the parameters say to the dynamics, as (member, scenario, ...)."""

    start: Tensor
    bias: Tensor
    gate_times: Tensor
    offset: Tensor


class LatentStateDecoder(nn.Module):
    """The state h has an entry for each output and `HIDDEN_STATES` more. With x the parameters:

        h[0]     = linear(x)
        gate[t]  = sigmoid(sharpness * (t - linear(x))), which lets a parameter be a date
        h[t + 1] = h[t] + dt * network(tanh(h[t] / 2), outputs' levels, x, gate[t], exogenous[t])
        y[t]     = exp(a + 3 h[t] + linear(x)), or a + 3 h[t] + linear(x) for an output that can be negative

    Values are in units in which each output is about 1.
    """

    first_level: Tensor
    log_ceiling: Tensor
    non_negative: Tensor
    sharpness: Tensor

    def __init__(
        self, members: int, static: int, exogenous: int, days: Sequence[float], outputs: int, timed: int = 0
    ) -> None:
        super().__init__()
        # Long steps would have to delay an input, or let it act early.
        self.grid, self.outputs = TimeGrid(days) if timed else TimeGrid(days, MOST_STEPS), outputs
        self.step_size = DURATION / self.grid.steps
        states, lower = outputs + HIDDEN_STATES, WIDTH + 2 * PRODUCTS
        inputs = GATES + exogenous + timed + states + outputs
        self.sizes = [states, lower, GATES, outputs]
        gains = torch.tensor([START_GAIN, INPUT_GAIN, START_GAIN, 0]).repeat_interleave(
            torch.tensor(self.sizes)
        )
        self.from_static = nn.Parameter(torch.randn(members, static + 1, sum(self.sizes)) * gains)
        self.from_static.data[:, :-1] *= min(1, (5 / static) ** 0.5)
        self.first = nn.Parameter(torch.randn(members, lower, inputs) * INPUT_GAIN)
        self.second = nn.Parameter(torch.randn(members, WIDTH, WIDTH + 1) / WIDTH**0.5)
        self.last = nn.Parameter(torch.randn(members, states, 1 + inputs + WIDTH + PRODUCTS) * LAST_GAIN)
        self.at_once = nn.Parameter(torch.zeros(members, timed, outputs)) if timed else None
        self.register_buffer("sharpness", torch.tensor(SOFTEST_GATE))

    def fit_scales(self, curves: Tensor, non_negative: Tensor) -> None:
        level = curves[:, :FIRST_DAYS].mean((0, 1))
        logs = (curves[:, :FIRST_DAYS].mean(1).clamp(min=0) + LEAST_LEVEL).log().mean(0)
        self.register_buffer("first_level", torch.where(non_negative, logs, level))
        self.register_buffer("log_ceiling", (HEADROOM * curves.abs().amax((0, 1)) + LEAST_LEVEL).log())
        self.register_buffer("non_negative", non_negative)

    def sharpen(self, share: float) -> None:
        """Soft gates find their dates from afar, and sharp ones then switch as a policy does."""
        self.sharpness.clamp_(min=SOFTEST_GATE * (SHARPEST_GATE / SOFTEST_GATE) ** min(share, 1))

    def embed(self, static: Tensor, members: slice) -> Tensor:
        """The parts of `Embedding`, side by side."""
        return pad(static, (0, 1), value=1.0) @ self.from_static[members]

    def roll(
        self,
        embedding: Tensor,
        exogenous: Tensor | None,
        members: slice,
        horizon: float = 1,
        timed: Tensor | None = None,
    ) -> Tensor:
        """Rollouts (member, scenario, day, output) over a share of the `horizon`."""
        rollout = self.rollout(embedding, exogenous, members, horizon, timed)
        linked = rollout.paths() if can_compile(embedding) else self._stepwise(rollout)
        levels = bounded_exp(linked, self.log_ceiling, -LARGEST_EXPONENT)
        return levels if self.non_negative.all() else torch.where(self.non_negative, levels, linked)

    def rollout(
        self,
        embedding: Tensor,
        exogenous: Tensor | None,
        members: slice,
        horizon: float,
        timed: Tensor | None,
    ) -> Rollout:
        """Its paths are the logarithms of the outputs that are never negative."""
        steps = min(max(math.ceil(horizon * self.grid.steps), FEWEST_STEPS), self.grid.steps)
        start, bias, gate_times, offset = Embedding(*embedding.split(self.sizes, dim=-1))
        times = torch.linspace(-1, 1, self.grid.steps, device=start.device)[:steps, None, None]
        spaced = torch.linspace(-1, 1, 2 * GATES + 1, device=start.device)[1::2, None]
        # Scenarios go last in memory, where the compiled rollout wants them.
        gates = torch.sigmoid(self.sharpness * (times - (spaced + gate_times.mT.contiguous())[:, None]))
        inputs = gates.movedim(-1, 1)
        if exogenous is not None:
            given = self.grid.onto_steps(exogenous)[:, :steps]
            inputs = torch.cat([inputs, given.expand(len(inputs), -1, -1, -1)], dim=-1)
        if timed is not None:
            # A step's input moves the state into that step, so that a policy can act on its first day.
            ahead = self.grid.causally_onto_steps(timed).roll(-1, dims=1)[:, :steps]
            inputs = torch.cat([inputs, ahead.expand(len(inputs), -1, -1, -1)], dim=-1)
        kernel, shifts = self._kernel(steps), (self.first_level + offset)[:, :, None]
        if timed is not None and self.at_once is not None:
            shifts = shifts + timed[:, : kernel.path_shape[0]] @ self.at_once[members, None]
        weights = [self.first[members], self.second[members], self.last[members]]
        return Rollout(kernel, [start, bias, inputs, shifts], weights)

    @property
    def _log_levels(self) -> Tensor:
        return self.first_level * self.non_negative

    def _stepwise(self, rollout: Rollout) -> Tensor:
        state, bias, exogenous, shifts = rollout.inputs
        first, second, last = (weight.mT for weight in rollout.weights)
        path, one = [state[..., : self.outputs]], torch.ones_like(state[..., :1])
        for today in exogenous.unbind(2)[:-1]:
            level = (self._log_levels + LOG_GAIN * path[-1]).clamp(max=LARGEST_EXPONENT).exp()
            saturated = LEVEL_SCALE * level / (1 + level / LEVEL_CEILING)
            features = torch.cat([today, 2 * torch.tanh(state / 2), saturated], dim=-1)
            sums, left, right = torch.baddbmm(bias, features, first).split([WIDTH, PRODUCTS, PRODUCTS], -1)
            upper = silu(torch.cat([silu(sums), one], dim=-1) @ second)
            units = torch.cat([one, features, upper, left * right], dim=-1)
            state = torch.baddbmm(state, units, last, alpha=self.step_size)
            path.append(state[..., : self.outputs])
        return self.grid.onto_days(LOG_GAIN * torch.stack(path, dim=2)) + shifts

    def _kernel(self, steps: int) -> Kernel:
        states, lower = self.sizes[:2]
        units, bands = WIDTH + self.last.shape[-1], self.grid.bands(steps)
        return Kernel(
            latent_state_kernel.forward,
            latent_state_kernel.backward,
            steps,
            (len(bands[0]), self.outputs),
            lambda remembered: [
                (remembered, units),
                (remembered, units + PRODUCTS),
                (units + lower,),
                (STEPS_PER_PASS, lower + WIDTH + states),
                (steps, self.outputs),
            ],
            (self._log_levels.cpu().numpy(), self.step_size, *bands),
        )

    def penalty(self) -> Tensor:
        """Small weights, few parameters in use, and no use of the calendar unless the data call for it."""
        squares = torch.cat([weight.flatten() for weight in self.parameters()]).square().sum()
        of_gates = torch.cat([self.first[..., :GATES], self.last[..., 1 : 1 + GATES]], dim=1)
        return (
            RIDGE * squares
            + PARAMETER_SPARSITY * group_lasso(self.from_static[:, :-1])
            + GATE_SPARSITY * group_lasso(of_gates, dim=1)
        )
