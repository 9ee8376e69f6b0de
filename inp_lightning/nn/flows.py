"""A decoder of flows: tomorrow's change is linear in today's outputs and in a few flows that all outputs share.

A flow is a mix of the outputs, times a product of linear functions of the drive, times a linear function of
the outputs. Tensors have members on a leading axis, and values are in units in which each output is about 1.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from inp_lightning.nn.dynamics import reciprocal, rollout_limits, root_mean_square

FACTORS = 3
CONSTANT = 0.1  # a steady source, kept faint so that the ridge leans against it
FEEDBACK_LOUDNESS = 0.2
SPARSITY = 5.0
NEGLIGIBLE_WEIGHT = 0.01


class FlowDecoder(nn.Module):
    """The linear map from regressors to changes is `linear`, a least-squares fit, plus a learnt `correction`.

    The correction is in units of that fit's uncertainty, so that one learning rate suits every direction.
    """

    step_size: Tensor
    centre: Tensor
    feedback_scale: Tensor
    limits: Tensor
    linear: Tensor
    whitening: Tensor
    step_errors: Tensor

    def __init__(self, members: int, drive: int, outputs: int, flows: int) -> None:
        super().__init__()
        self.flows = flows
        self.factors = nn.Parameter(0.05 * torch.randn(members, FACTORS * flows, drive))
        self.sources = nn.Parameter(0.1 * torch.randn(members, outputs + 1, flows))
        self.feedback = nn.Parameter(torch.zeros(members, outputs, flows))
        self.correction = nn.Parameter(torch.zeros(members, outputs + 1 + flows, outputs))

    def fit_scales(self, states: Tensor, curves: Tensor, non_negative: Tensor) -> None:
        """`states` are the outputs on the day before each day of the (scenario, day, output) curves."""
        spread, centre = torch.std_mean(states, dim=(0, 1), correction=0)
        members, regressors, outputs = self.correction.shape
        scales = {
            "step_size": root_mean_square(curves - states),
            "centre": centre,
            "feedback_scale": FEEDBACK_LOUDNESS * reciprocal(spread),
            "limits": rollout_limits(curves, non_negative),
            "linear": torch.zeros_like(self.correction),
            "whitening": curves.new_zeros(members, regressors, regressors),
            "step_errors": curves.new_ones(members, 1, outputs),
        }
        for name, value in scales.items():
            self.register_buffer(name, value)
        nn.init.zeros_(self.correction)

    def _factors(self, drive: Tensor, members: slice | Tensor) -> Tensor:
        return 1 + (drive @ self.factors[members].mT).unflatten(-1, (FACTORS, -1))

    def rates(self, drive: Tensor, members: slice | Tensor) -> Tensor:
        """Map (member, row, drive) to (member, row, flow)."""
        return self._factors(drive, members).prod(-2)

    def regressors(self, states: Tensor, rates: Tensor, members: slice | Tensor) -> Tensor:
        """The (member, row, output) states with the constant, then the flows."""
        padded = pad(states, (0, 1), value=CONSTANT)
        response = 1 + self._departures(states) @ self.feedback[members]
        return torch.cat([padded, padded @ self.sources[members] * response * rates], dim=-1)

    def _departures(self, states: Tensor) -> Tensor:
        return (states - self.centre) * self.feedback_scale

    def mixing(self, members: slice | Tensor) -> Tensor:
        """(member, regressor, output), giving changes in units of `step_size`."""
        correction = self.whitening[members] @ self.correction[members] * self.step_errors[members]
        return self.linear[members] + correction

    def roll(
        self, rates: Tensor, start: Tensor, members: slice | Tensor, nudges: Tensor | None = None
    ) -> Tensor:
        """From (member, row, day, flow) rates and a (row, output) start to (member, row, day, output).

        `nudges`, of the result's shape, are added to each day's value.
        """
        # `regressors` and `mixing`, rearranged so that a day takes few operations.
        mixing, sources = self.mixing(members) * self.step_size, self.sources[members]
        feedback, outputs = self.feedback[members] * self.feedback_scale[:, None], start.shape[-1]
        staying = mixing[:, :outputs] + torch.eye(outputs, device=start.device)
        weight = torch.cat([staying, sources[:, :-1], feedback], dim=-1)
        constants = [
            CONSTANT * mixing[:, outputs, None],
            CONSTANT * sources[:, -1:],
            1 - self.centre[None] @ feedback,
        ]
        bias, into_outputs = torch.cat(constants, dim=-1), mixing[:, outputs + 1 :]
        low, high = self.limits[0].minimum(10 * start), self.limits[1].maximum(10 * start)
        state, path = start.expand(len(rates), -1, -1), []
        for day, today in enumerate(rates.unbind(2)):
            kept, source, response = torch.baddbmm(bias, state, weight).split(
                [outputs, self.flows, self.flows], -1
            )
            state = torch.baddbmm(kept, source * response * today, into_outputs)
            state = (state if nudges is None else state + nudges[:, :, day]).clamp(low, high)
            path.append(state)
        return torch.stack(path, dim=2)

    def design(self, member: int, states: Tensor, drive: Tensor) -> Tensor:
        """How each flow depends on its own factors and feedback, as (row, flow, weight), for (row, ...) inputs."""
        factors = self._factors(drive[None], slice(member, member + 1))[0]
        others = torch.stack([factors.roll(shift, 1) for shift in range(1, FACTORS)]).prod(0)
        source, departures = (
            pad(states, (0, 1), value=CONSTANT) @ self.sources[member],
            self._departures(states),
        )
        undriven = source * (1 + departures @ self.feedback[member])
        by_factors = (others * undriven[:, None]).mT[..., None] * drive[:, None, None]
        by_feedback = (source * factors.prod(1))[..., None] * departures[:, None]
        return torch.cat([by_factors.flatten(2), by_feedback], dim=-1)

    def penalty(self) -> Tensor:
        """Small weights, and few of them in use: a flow tends to answer to only a few inputs."""
        weights = torch.cat([self.factors.flatten(), self.feedback.flatten()])
        in_use = (weights / NEGLIGIBLE_WEIGHT).square().log1p().sum()
        return weights.square().sum() + self.sources.square().sum() + SPARSITY * in_use
