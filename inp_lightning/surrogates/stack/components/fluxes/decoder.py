"""A decoder of fluxes: tomorrow's change is linear in today's outputs and in a few fluxes that all outputs share.

A flux is a mix of the outputs, times a product of linear functions of exogenous inputs, times a linear function of
the outputs as they are felt where the action is. Tensors have members on a leading axis, and values are in
units in which each output is about 1.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from inp_lightning.nn.compiled import flux_kernel
from inp_lightning.nn.compiled.lanes import STEPS_PER_PASS
from inp_lightning.nn.compiled.rollout import Kernel, Rollout, can_compile
from inp_lightning.nn.members import HEADROOM, reciprocal, rollout_limits, root_mean_square

FACTORS = 3
CONSTANT = 0.1  # a steady source, kept faint so that the ridge leans against it
FEEDBACK_SCALE = 0.2
SPARSITY = 5.0
NEGLIGIBLE_WEIGHT = 0.01


class Drivers(NamedTuple):
    """What is known of some scenarios before they run.

    `exogenous` is (member, scenario, day, input), `concentration` (member, scenario, day, 1), and `start`
    (scenario, output). Action in a part of the nodes changes the outputs there `concentration` times as much
    as overall.
    """

    exogenous: Tensor
    concentration: Tensor
    start: Tensor


class FluxDecoder(nn.Module):
    """The linear map from regressors to changes is `linear`, a least-squares fit, plus a learnt `correction`.

    The correction is in units of that fit's uncertainty, so that one learning rate suits every direction.
    `start_gate` lets a flux answer only to the change since the start, where the inputs tell it the rest.
    """

    step_size: Tensor
    centre: Tensor
    feedback_scale: Tensor
    limits: Tensor
    linear: Tensor
    whitening: Tensor
    step_errors: Tensor

    def __init__(self, members: int, exogenous: int, outputs: int, fluxes: int) -> None:
        super().__init__()
        self.fluxes = fluxes
        self.factors = nn.Parameter(0.05 * torch.randn(members, FACTORS * fluxes, exogenous))
        self.sources = nn.Parameter(0.1 * torch.randn(members, outputs + 1, fluxes))
        self.feedback = nn.Parameter(torch.zeros(members, outputs, fluxes))
        self.start_gate = nn.Parameter(torch.zeros(members, 1, fluxes))
        self.correction = nn.Parameter(torch.zeros(members, outputs + 1 + fluxes, outputs))

    def fit_scales(self, states: Tensor, curves: Tensor, non_negative: Tensor) -> None:
        """`states` are the outputs on the day before each day of the (scenario, day, output) curves."""
        spread, centre = torch.std_mean(states, dim=(0, 1), correction=0)
        members, regressors, outputs = self.correction.shape
        scales = {
            "step_size": root_mean_square(curves - states),
            "centre": centre,
            "feedback_scale": FEEDBACK_SCALE * reciprocal(spread),
            "limits": rollout_limits(curves, non_negative),
            "linear": torch.zeros_like(self.correction),
            "whitening": curves.new_zeros(members, regressors, regressors),
            "step_errors": curves.new_ones(members, 1, outputs),
        }
        for name, value in scales.items():
            self.register_buffer(name, value)
        nn.init.zeros_(self.correction)

    def _factors(self, exogenous: Tensor, members: slice | Tensor) -> Tensor:
        """Map (member, scenario, day, input) to (member, scenario, day, factor, flux)."""
        linear = exogenous.flatten(1, 2) @ self.factors[members].mT
        return 1 + linear.view(*exogenous.shape[:3], FACTORS, -1)

    def _rates(self, exogenous: Tensor, members: slice | Tensor) -> Tensor:
        """The product of the `_factors`. With the fluxes first in memory, it is far quicker than `prod`."""
        factors = 1 + self.factors[members] @ exogenous.flatten(1, 2).mT
        return reduce(torch.mul, factors.chunk(FACTORS, dim=1)).mT.unflatten(1, exogenous.shape[1:3])

    def _first_response(self, start: Tensor, members: slice | Tensor) -> Tensor:
        """(member, scenario, 1, flux)."""
        departure = (start - self.centre) * self.feedback_scale
        return (1 + departure @ self.feedback[members] * self.start_gate[members])[:, :, None]

    def _endogenous(self, course: Drivers, states: Tensor, members: slice | Tensor) -> tuple[Tensor, Tensor]:
        """The fluxes' sources and responses, as (member, scenario, day, flux)."""
        since_start = (states - course.start[:, None]) * self.feedback_scale
        change = torch.einsum("sdo,mof->msdf", since_start, self.feedback[members])
        source = torch.einsum("sdo,mof->msdf", pad(states, (0, 1), value=CONSTANT), self.sources[members])
        return source, self._first_response(course.start, members) + course.concentration * change

    def regressors(self, course: Drivers, states: Tensor, members: slice | Tensor) -> Tensor:
        """The (scenario, day, output) states, the constant and the fluxes, as (member, scenario x day, ...)."""
        source, response = self._endogenous(course, states, members)
        fluxes = source * response * self._rates(course.exogenous, members)
        padded = pad(states, (0, 1), value=CONSTANT).expand(len(fluxes), -1, -1, -1)
        return torch.cat([padded, fluxes], dim=-1).flatten(1, 2)

    def mixing(self, members: slice | Tensor) -> Tensor:
        """(member, regressor, output), giving changes in units of `step_size`."""
        correction = self.whitening[members] @ self.correction[members] * self.step_errors[members]
        return self.linear[members] + correction

    def roll(self, course: Drivers, members: slice | Tensor, perturbations: Tensor | None = None) -> Tensor:
        """Rollouts (member, scenario, day, output).

        With (draw, scenario, day, output) `perturbations` to each day's value, one member rolls once for each draw.
        """
        rollout = self.rollout(course, members)
        if perturbations is None and can_compile(course.start):
            return rollout.paths()
        return self._stepwise(rollout, perturbations)

    def rollout(self, course: Drivers, members: slice | Tensor) -> Rollout:
        """`regressors` and `mixing`, rearranged so that a day takes few operations."""
        start, rates = course.start, self._rates(course.exogenous, members)
        mixing, sources = self.mixing(members) * self.step_size, self.sources[members]
        feedback, outputs = self.feedback[members] * self.feedback_scale[:, None], start.shape[-1]
        staying = mixing[:, :outputs] + torch.eye(outputs, device=start.device)
        from_state = torch.cat([staying, sources[:, :-1], feedback], dim=-1)
        constants = CONSTANT * torch.cat([mixing[:, outputs, None], sources[:, -1:]], dim=-1)
        bias = torch.cat([constants.expand(-1, len(start), -1), -start @ feedback], dim=-1)
        daily = rates * self._first_response(start, members), rates * course.concentration
        days, lower = rates.shape[2], bias.shape[-1]
        kernel = Kernel(
            flux_kernel.forward,
            flux_kernel.backward,
            days,
            (days, outputs),
            lambda steps: [
                (steps, outputs + self.fluxes),
                (steps, outputs + 4 * self.fluxes),
                (lower,),
                (STEPS_PER_PASS, lower),
            ],
            (self.limits.cpu().contiguous().numpy(),),
        )
        inputs = [start.expand(len(rates), -1, -1), bias, *daily]
        return Rollout(kernel, inputs, [from_state.mT, mixing[:, outputs + 1 :].mT])

    def _stepwise(self, rollout: Rollout, perturbations: Tensor | None) -> Tensor:
        start, bias, first_rates, responses = rollout.inputs
        count, path = len(start if perturbations is None else perturbations), []
        state, reach = start.expand(count, -1, -1), HEADROOM * start.detach()
        from_state, into_outputs = (weight.mT.expand(count, -1, -1) for weight in rollout.weights)
        low, high = self.limits[0].minimum(reach), self.limits[1].maximum(reach)
        for day, (first_rate, response) in enumerate(
            zip(first_rates.unbind(2), responses.unbind(2), strict=True)
        ):
            kept, source, change = torch.baddbmm(bias, state, from_state).split(
                [start.shape[-1], self.fluxes, self.fluxes], -1
            )
            state = torch.baddbmm(kept, source * first_rate.addcmul(response, change), into_outputs)
            state = (state if perturbations is None else state + perturbations[:, :, day]).clamp(low, high)
            path.append(state)
        return torch.stack(path, dim=2)

    def design(self, member: int, course: Drivers, states: Tensor) -> Tensor:
        """How each flux depends on its own factors and feedback, as (scenario x day, flux, weight).

        The course is that member's alone.
        """
        one = slice(member, member + 1)
        factors = self._factors(course.exogenous, one)[0]
        others = torch.stack([factors.roll(shift, -2) for shift in range(1, FACTORS)]).prod(0)
        source, response = (part[0] for part in self._endogenous(course, states, one))
        per_factor = (others * (source * response)[:, :, None]).mT
        by_factors = per_factor[..., None] * course.exogenous[0, :, :, None, None]
        at_start = self.start_gate[member].T * (course.start - self.centre)[:, None, None]
        since_start = course.concentration[0] * (states - course.start[:, None])
        felt = (at_start + since_start[:, :, None]) * self.feedback_scale
        by_feedback = (source * factors.prod(-2))[..., None] * felt
        return torch.cat([by_factors.flatten(-2), by_feedback], dim=-1).flatten(0, 1)

    def penalty(self) -> Tensor:
        """Small weights, and few of them in use: a flux tends to answer to only a few inputs."""
        weights = torch.cat([self.factors.flatten(), self.feedback.flatten()])
        in_use = (weights / NEGLIGIBLE_WEIGHT).square().log1p().sum()
        return weights.square().sum() + self.sources.square().sum() + SPARSITY * in_use
