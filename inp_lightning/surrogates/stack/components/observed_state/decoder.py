"""A decoder of dynamics in the outputs: tomorrow's change is a mix of recent values, and a network gives the mix.

Values are in units in which each output is about 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from inp_lightning.nn.compiled import observed_state_kernel
from inp_lightning.nn.compiled.lanes import STEPS_PER_PASS
from inp_lightning.nn.compiled.observed_state_kernel import OUTSIDE_TERMS, OWN_TERMS, SMOOTHING
from inp_lightning.nn.compiled.rollout import Kernel, Rollout, can_compile
from inp_lightning.nn.members import HEADROOM, member_weights, reciprocal, rollout_limits, root_mean_square

MEMORY = 4  # a state holds, for each output: the last value, the one before, a moving average, the total
# The level already enters through the terms, so as an input it starts fainter than the total.
LEVEL_SCALE, TOTAL_SCALE = 0.1, 0.3
SOURCE_SCALE = 0.1
KNOWN_START_SCALE = 0.05  # the outside terms do not grow with an epidemic, so they are then a last resort
STATIC_RIDGE, CLOCK_SPARSITY = 3.5, 10.0  # in units of model.weight_penalty


class Rule(NamedTuple):
    """Some members' (member, out, in) weights, and the (member, scenario, ...) inputs that are known ahead."""

    bias: Tensor
    exogenous: Tensor
    first: Tensor
    second: Tensor
    last: Tensor


class ObservedStateDecoder(nn.Module):
    """y[t + 1] = y[t] + network(x, y[t], running total, t, exogenous[t]) . terms[t], where the terms are
    an output's level, its last change, its lead over a moving average, a mix of all outputs, and sources.
    """

    step_size: Tensor
    to_own_terms: Tensor
    to_summary: Tensor
    summary_centre: Tensor
    outside_terms: Tensor
    limits: Tensor

    def __init__(
        self, members: int, static: int, exogenous: int, days: int, outputs: int, width: int, features: int
    ) -> None:
        super().__init__()
        self.days, self.outputs, self.width = days, outputs, width
        self.term_count = OWN_TERMS + OUTSIDE_TERMS + (outputs > 1)
        self.from_static = member_weights(members, static + 1, width)
        self.from_clock = member_weights(members, 1, width, gain=0.1)
        self.from_exogenous = member_weights(members, exogenous, width, gain=0.3) if exogenous else None
        self.from_summary = member_weights(members, 2 * outputs, width)
        self.hidden = member_weights(members, width + 1, features)
        self.last = member_weights(members, features + 1, self.term_count * outputs, gain=0.01)
        self.coupling = member_weights(members, MEMORY * outputs, outputs, gain=0) if outputs > 1 else None

    def _for_each_output(self, matrix: list[list[float]]) -> Tensor:
        return torch.kron(torch.tensor(matrix), torch.eye(self.outputs)).to(self.last.device)

    def first_state(self, start: Tensor) -> Tensor:
        return torch.cat([start, start, start, torch.zeros_like(start)], dim=-1)

    def _advance(self, state: Tensor, values: Tensor) -> Tensor:
        level, _, average, total = state.chunk(MEMORY, dim=-1)
        return torch.cat([values, level, average.lerp(values, SMOOTHING), total + values / self.days], dim=-1)

    def states_along(self, start: Tensor, curves: Tensor) -> Tensor:
        """The state (scenario, day, state) that precedes each day of (scenario, day, output) curves."""
        states = [self.first_state(start)]
        for values in curves.unbind(1)[:-1]:
            states.append(self._advance(states[-1], values))
        return torch.stack(states, dim=1)

    def fit_scales(self, states: Tensor, curves: Tensor, non_negative: Tensor, known_start: bool) -> None:
        """Size every term and input to the data, so that one learning rate and one penalty suit them all."""
        changes = curves - states[..., : self.outputs]
        step_size = root_mean_square(changes)
        own = self._for_each_output([[1.0, 1, 1], [0, -1, 0], [0, 0, -1], [0, 0, 0]])
        summary = self._for_each_output([[1.0, 0], [0, 0], [0, 0], [0, 1]])
        scale = curves.new_tensor([LEVEL_SCALE, TOTAL_SCALE]).repeat_interleave(self.outputs)
        summary = (
            summary * scale * reciprocal((states @ summary).std((0, 1), correction=0)) / self.outputs**0.5
        )
        outside = curves.new_zeros(curves.shape[1], OUTSIDE_TERMS, self.outputs)
        outside[:, 0] = SOURCE_SCALE
        outside[0, 1] = (root_mean_square(changes[:, :1]) * reciprocal(step_size)).clamp(min=1)
        outside[1:2, 2] = 1
        scales = {
            "step_size": step_size,
            "to_own_terms": own * reciprocal(root_mean_square(states @ own)),
            "to_summary": summary,
            "summary_centre": (states @ summary).mean((0, 1)),
            "outside_terms": outside.flatten(1) * (KNOWN_START_SCALE if known_start else 1),
            "limits": rollout_limits(curves, non_negative),
        }
        for name, value in scales.items():
            self.register_buffer(name, value)

    @property
    def _term_scales(self) -> Tensor:
        """(term x output,): what a unit of a coefficient does to a day's value, for a unit of its term."""
        own = self.to_own_terms[: self.outputs].sum(0)
        others = (self.term_count - OWN_TERMS) * self.outputs
        return pad(own, (0, others), value=1.0) * self.step_size.repeat(self.term_count)

    def rule(
        self, static: Tensor, exogenous: Tensor | None, members: slice | Tensor, latent: Tensor | None = None
    ) -> Rule:
        """From (scenario, static) and (member, scenario, day, exogenous) inputs.

        A `latent` (member, output, weight), ordered as in `design`, is added to the last layer.
        """
        from_summary, last = self.from_summary[members], self.last[members]
        bias = pad(static, (0, 1), value=1.0) @ self.from_static[members]
        bias = bias - self.summary_centre[None] @ from_summary
        clock = torch.linspace(-1, 1, self.days, device=static.device)[:, None] * (self.days > 1)
        daily, first = clock.expand(*bias.shape[:2], -1, -1), [self.from_clock[members]]
        if self.from_exogenous is not None and exogenous is not None:
            daily = torch.cat([daily, exogenous], dim=-1)
            first.append(self.from_exogenous[members])
        lower = torch.cat([*first, self.to_summary @ from_summary], dim=1)
        if latent is not None:
            last = last + latent.unflatten(-1, (-1, self.term_count)).permute(0, 2, 3, 1).flatten(2)
        if self.coupling is not None:
            lower = torch.cat([lower, pad(self.coupling[members], (0, 0, daily.shape[-1], 0))], dim=-1)
            # The mix of all outputs starts with a coefficient of 1, so plain linear fluxes are learnt first.
            plain = torch.zeros_like(last[0])
            plain[-1, OWN_TERMS * self.outputs : (OWN_TERMS + 1) * self.outputs] = 1
            last = last + plain
        return Rule(bias, daily, lower.mT, self.hidden[members].mT, (last * self._term_scales).mT)

    def roll(self, rule: Rule, starts: Tensor, length: int) -> Tensor:
        """Rollouts (member, scenario, day, output) that begin afresh after each `length` days, from the next
        of the (scenario, segment, state) `starts`.
        """
        rollout = self.rollout(rule, starts, length)
        return (
            rollout.paths() if can_compile(rule.bias) else self.roll_stepwise(rule, rollout.inputs[0], length)
        )

    def rollout(self, rule: Rule, starts: Tensor, length: int) -> Rollout:
        features, coefficients = rule.second.shape[1], rule.last.shape[1]
        lower, units = rule.first.shape[1], self.width + rule.first.shape[2] + features + 2
        kernel = Kernel(
            observed_state_kernel.forward,
            observed_state_kernel.backward,
            self.days,
            (self.days, self.outputs),
            lambda steps: [
                (steps, units),
                (steps, lower + features + self.outputs + coefficients),
                (units + lower,),
                (STEPS_PER_PASS, lower + features + coefficients),
            ],
            (self.outside_terms.cpu().contiguous().numpy(), self.limits.cpu().contiguous().numpy(), length),
        )
        return Rollout(
            kernel, [starts.expand(len(rule.bias), -1, -1, -1), rule.bias, rule.exogenous], rule[2:]
        )

    def roll_stepwise(
        self, rule: Rule, state: Tensor, length: int, perturbations: Tensor | None = None
    ) -> Tensor:
        """The same in plain torch, all segments at once. (scenario, day, output) `perturbations` add to values."""

        def by_day(daily: Tensor) -> tuple[Tensor, ...]:
            return pad(daily, (0, 0, 0, -self.days % length)).unflatten(-2, (-1, length)).unbind(-2)

        reach = HEADROOM * state[..., : self.outputs].detach()
        low, high, path = self.limits[0].minimum(reach), self.limits[1].maximum(reach), []
        added = by_day(
            torch.zeros_like(self.outside_terms[:, :1]) if perturbations is None else perturbations
        )
        for today, outside, extra in zip(
            by_day(rule.exogenous), by_day(self.outside_terms), added, strict=True
        ):
            features, terms = self._features_and_terms(rule, today, state, outside)
            changes = (_linear(features, rule.last) * terms).unflatten(-1, (-1, self.outputs)).sum(-2)
            path.append((state[..., : self.outputs] + changes + extra).clamp(low, high))
            state = self._advance(state, path[-1])
        return torch.stack(path, dim=3).flatten(2, 3)[:, :, : self.days]

    def _features_and_terms(
        self, rule: Rule, exogenous: Tensor, state: Tensor, outside: Tensor
    ) -> tuple[Tensor, Tensor]:
        sums = _linear(torch.cat([exogenous, state], dim=-1), rule.first)
        lower = pad(silu(sums[..., : self.width] + rule.bias[:, :, None]), (0, 1), value=1.0)
        level, before, average, _ = state.chunk(MEMORY, dim=-1)
        own = [level, level - before, level - average, sums[..., self.width :]]
        terms = torch.cat([*own, outside.expand(*state.shape[:2], -1, -1)], dim=-1)
        return pad(silu(_linear(lower, rule.second)), (0, 1), value=1.0), terms

    def design(self, rule: Rule, states: Tensor) -> Tensor:
        """How each day's value depends on one member's last layer: (output, scenario, day, weight)."""
        features, terms = self._features_and_terms(rule, rule.exogenous, states[None], self.outside_terms)
        terms = (terms[0] * self._term_scales).unflatten(-1, (-1, self.outputs)).permute(3, 0, 1, 2)
        return (features[0, ..., None] * terms.contiguous()[..., None, :]).flatten(-2)

    def penalty(self) -> Tensor:
        """Small weights, and no use of the calendar unless the data call for it."""
        squares = torch.cat([weight.flatten() for weight in self.parameters()]).square().sum()
        on_static, on_clock = self.from_static[:, :-1].square().sum(), self.from_clock.norm(dim=-1).sum()
        return squares + STATIC_RIDGE * on_static + CLOCK_SPARSITY * on_clock


def _linear(values: Tensor, weight: Tensor) -> Tensor:
    """Map (member, scenario, segment, in) by (member, out, in) weights."""
    return (values.flatten(1, 2) @ weight.mT).unflatten(1, values.shape[1:3])
