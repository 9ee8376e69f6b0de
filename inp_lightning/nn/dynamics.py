"""A decoder of dynamics: tomorrow's change is a linear mix of recent values, and a network gives the mix.

Several independent members run side by side on a leading axis, since a rollout's cost is in its many small
operations and not in their size. Values are in units in which each output is about 1.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

MEMORY = 4  # a state holds, for each output: the last value, the one before, a moving average, the total
SMOOTHING = 0.3
OWN_TERMS = 3  # the level, its last change, and its lead over the moving average
OUTSIDE_TERMS = 3  # a steady source, and a pulse on each of the first two days for what the start hides


def member_weights(members: int, rows: int, columns: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(members, rows, columns) * gain / math.sqrt(rows))


def root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean((0, 1)).sqrt()


def reciprocal(size: Tensor) -> Tensor:
    return torch.where(size > 1e-6, 1 / size, 0.0)


def rollout_limits(curves: Tensor, non_negative: Tensor) -> Tensor:
    """The (low and high, output) bounds that keep a runaway rollout finite."""
    ceiling = 10 * curves.abs().amax((0, 1))
    # A little room below zero keeps a gradient alive where a count has died out.
    return torch.stack([torch.where(non_negative, -0.05, -ceiling), ceiling])


@dataclass(frozen=True)
class Rule:
    """The weights of some members, arranged once so that each day takes few operations."""

    from_state: Tensor
    hidden: Tensor
    hidden_bias: Tensor
    last: Tensor
    last_bias: Tensor
    to_terms: Tensor


class DynamicsDecoder(nn.Module):
    step_size: Tensor
    to_own_terms: Tensor
    to_summary: Tensor
    summary_centre: Tensor
    outside_terms: Tensor
    limits: Tensor
    shift: Tensor
    absorb: Tensor
    clock: Tensor

    def __init__(
        self, members: int, static: int, drive: int, days: int, outputs: int, width: int, features: int
    ) -> None:
        super().__init__()
        self.outputs = outputs
        self.term_count = OWN_TERMS + OUTSIDE_TERMS + (outputs > 1)
        self.from_static = member_weights(members, static + 1, width)
        self.from_clock = member_weights(members, 1, width, gain=0.1)
        self.from_drive = member_weights(members, drive, width, gain=0.3) if drive else None
        self.from_summary = member_weights(members, 2 * outputs, width)
        self.hidden = member_weights(members, width + 1, features)
        self.last = member_weights(members, features + 1, self.term_count * outputs, gain=0.01)
        self.coupling = member_weights(members, MEMORY * outputs, outputs, gain=0) if outputs > 1 else None

        shift = torch.diag(torch.tensor([0, 0, 1 - SMOOTHING, 1]))
        shift[0, 1] = 1
        self.register_buffer("shift", self._for_each_output(shift))
        self.register_buffer("absorb", self._for_each_output(torch.tensor([[1, 0, SMOOTHING, 1 / days]])))
        self.register_buffer("clock", torch.linspace(-1, 1, days)[:, None] * (days > 1))

    def _for_each_output(self, matrix: Tensor) -> Tensor:
        return torch.kron(matrix.contiguous(), torch.eye(self.outputs)).to(self.last.device)

    def first_state(self, start: Tensor) -> Tensor:
        return torch.cat([start, start, start, torch.zeros_like(start)], dim=-1)

    def states_along(self, start: Tensor, curves: Tensor) -> Tensor:
        """The state (scenario, day, state) that precedes each day of (scenario, day, output) curves."""
        states = [self.first_state(start)]
        for values in curves.unbind(1)[:-1]:
            states.append(torch.addmm(states[-1] @ self.shift, values, self.absorb))
        return torch.stack(states, dim=1)

    def fit_scales(self, states: Tensor, curves: Tensor, non_negative: Tensor, known_start: bool) -> None:
        """Size every term and input to the data, so that one learning rate and one penalty suit them all."""
        changes = curves - states[..., : self.outputs]
        step_size = root_mean_square(changes)
        own = self._for_each_output(torch.tensor([[1.0, 1, 1], [0, -1, 0], [0, 0, -1], [0, 0, 0]]))
        summary = self._for_each_output(torch.tensor([[1.0, 0], [0, 0], [0, 0], [0, 1]]))
        # The level already enters through the terms, so as an input it starts fainter than the total.
        loudness = curves.new_tensor([0.1, 0.3]).repeat_interleave(self.outputs) / self.outputs**0.5
        summary = summary * loudness * reciprocal((states @ summary).std((0, 1), correction=0))
        outside = curves.new_zeros(curves.shape[1], OUTSIDE_TERMS, self.outputs)
        outside[:, 0] = 0.1
        outside[0, 1] = (root_mean_square(changes[:, :1]) * reciprocal(step_size)).clamp(min=1)
        outside[1:2, 2] = 1
        if known_start:
            outside /= 20  # these terms do not grow with the epidemic, so they are a last resort
        scales = {
            "step_size": step_size,
            "to_own_terms": own * reciprocal(root_mean_square(states @ own)),
            "to_summary": summary,
            "summary_centre": (states @ summary).mean((0, 1)),
            "outside_terms": outside.flatten(1),
            "limits": rollout_limits(curves, non_negative),
        }
        for name, value in scales.items():
            self.register_buffer(name, value)

    def schedule_of(self, static: Tensor, drive: Tensor | None, members: slice | Tensor) -> Tensor:
        """What (scenario, static) and (scenario, day, drive) inputs add to the first layer on each day.

        It is (member, scenario, day, width), and is known before the rollout starts.
        """
        fixed = pad(static, (0, 1), value=1.0) @ self.from_static[members]
        daily = self.clock @ self.from_clock[members] - self.summary_centre[None] @ self.from_summary[members]
        schedule = fixed[:, :, None] + daily[:, None]
        if self.from_drive is not None and drive is not None:
            schedule = schedule + (drive.flatten(0, 1) @ self.from_drive[members]).view_as(schedule)
        return schedule

    def rule(self, members: slice | Tensor, last_offset: Tensor | None = None) -> Rule:
        hidden, last = self.hidden[members], self.last[members]
        last = last if last_offset is None else last + last_offset
        to_terms = self.to_own_terms.expand(len(last), -1, -1)
        if self.coupling is not None:
            to_terms = torch.cat([to_terms, self.coupling[members]], dim=-1)
            # The mix of other outputs starts with a coefficient of 1, so plain linear flows are learnt first.
            flows = torch.zeros_like(last[0])
            flows[-1, OWN_TERMS * self.outputs : (OWN_TERMS + 1) * self.outputs] = 1
            last = last + flows
        last = last * self.step_size.repeat(self.term_count)
        from_state = self.to_summary @ self.from_summary[members]
        return Rule(from_state, hidden[:, :-1], hidden[:, -1:], last[:, :-1], last[:, -1:], to_terms)

    def _features_and_terms(
        self, rule: Rule, schedule: Tensor, state: Tensor, outside: Tensor
    ) -> tuple[Tensor, Tensor]:
        first = silu(torch.baddbmm(schedule, state, rule.from_state))
        features = silu(torch.baddbmm(rule.hidden_bias, first, rule.hidden))
        return features, torch.cat([torch.bmm(state, rule.to_terms), outside], dim=-1)

    def roll(
        self, rule: Rule, schedule: Tensor, state: Tensor, outside: Tensor, nudges: Tensor | None = None
    ) -> Tensor:
        """Run each (row, state) forward on its own predictions, giving (member, row, day, output).

        `outside` is (row or 1, day, term). `nudges` (row, day, output) are added to each day's value.
        """
        members, rows = schedule.shape[:2]
        state = state.expand(members, -1, -1)
        outside_by_day = outside.expand(members, rows, -1, -1).unbind(2)
        first = state[..., : self.outputs].detach()
        low, high = self.limits[0].minimum(10 * first), self.limits[1].maximum(10 * first)
        path = []
        for day, today in enumerate(schedule.unbind(2)):
            features, terms = self._features_and_terms(rule, today, state, outside_by_day[day])
            parts = torch.baddbmm(rule.last_bias, features, rule.last) * terms
            values = state[..., : self.outputs] + parts.view(members, rows, -1, self.outputs).sum(2)
            values = (values if nudges is None else values + nudges[:, day]).clamp(low, high)
            state = state @ self.shift + values @ self.absorb
            path.append(values)
        return torch.stack(path, dim=2)

    def roll_from_start(
        self, rule: Rule, schedule: Tensor, start: Tensor, nudges: Tensor | None = None
    ) -> Tensor:
        return self.roll(rule, schedule, self.first_state(start), self.outside_terms[None], nudges)

    def roll_segments(self, rule: Rule, schedule: Tensor, states: Tensor, days: Tensor) -> Tensor:
        """Roll each row of `days` (segment, length) from its given state: (member, scenario, days, output)."""
        members, scenarios = schedule.shape[:2]
        if days.numel() != schedule.shape[2]:
            schedule = schedule[:, :, days.flatten()]
        path = self.roll(
            rule,
            schedule.reshape(members, scenarios * len(days), days.shape[1], -1),
            states[:, days[:, 0]].flatten(0, 1),
            self.outside_terms[days].repeat(scenarios, 1, 1),
        )
        return path.view(members, scenarios, -1, self.outputs)

    def design(self, member: int, schedule: Tensor, states: Tensor) -> Tensor:
        """How each day's value depends on one member's last layer: (output, scenario, day, weight)."""
        scenarios, days = states.shape[:2]
        features, terms = self._features_and_terms(
            self.rule(slice(member, member + 1)),
            schedule.flatten(0, 1)[None],
            states.flatten(0, 1)[None],
            self.outside_terms.repeat(scenarios, 1)[None],
        )
        terms = (terms.view(scenarios, days, -1, self.outputs) * self.step_size).permute(3, 0, 1, 2)
        features = pad(features.view(scenarios, days, -1), (0, 1), value=1.0)
        return (features[..., None] * terms.contiguous()[..., None, :]).flatten(-2)

    def as_last_layer(self, latent: Tensor) -> Tensor:
        """Map (member, output, weight), ordered as in `design`, to the shape of the last layer."""
        return latent.unflatten(-1, (-1, self.term_count)).permute(0, 2, 3, 1).flatten(2)

    def penalty(self) -> Tensor:
        """Small weights, and no use of the calendar unless the data call for it."""
        squares = torch.cat([weight.flatten() for weight in self.parameters()]).square().sum()
        return (
            squares
            + 7 * self.from_static[:, :-1].square().sum() / 2
            + 10 * self.from_clock.norm(dim=-1).sum()
        )
