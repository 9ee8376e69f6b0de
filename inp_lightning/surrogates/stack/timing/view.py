"""A scenario as the stack's parts see it: inputs by day in place of the parameters behind them."""

from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.data.inputs import TimedInput, on_days, timed_inputs
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserNotice, notify
from inp_lightning.surrogates.inputs import Inputs, features_to_values
from inp_lightning.surrogates.stack.sources.features import with_source_features
from inp_lightning.surrogates.stack.timing.check import contradictions, without_effect
from inp_lightning.surrogates.units import replicate_means

SCALING_SCENARIOS = 256
SLOPE_STEP = 0.05  # of a parameter's range, so that a date moves by whole days
MEMORIES = (0.02, 0.08, 0.3)  # of the horizon


class InputContradicted(UserNotice):
    """The runs show that an input does not act as it was declared to."""


class CausalView(nn.Module):
    """Hides the parameters of each `trusted` input. Without inputs it has no state, and changes nothing."""

    trusted: Tensor
    centre: Tensor
    size: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem, self.space, self.days = problem, problem.space, problem.days
        self.inputs = timed_inputs(problem.space, problem.inputs)
        if self.inputs:
            courses = on_days(self.inputs, self.space.design(SCALING_SCENARIOS, seed=0), self.days)
            reach = np.ptp(courses, axis=(0, 1)) / 2
            self.register_buffer("trusted", torch.ones(len(self.inputs), dtype=torch.bool))
            self.register_buffer("centre", torch.tensor(courses.mean((0, 1)), dtype=torch.float32))
            self.register_buffer("size", torch.tensor(np.where(reach > 0, reach, 1), dtype=torch.float32))

    @property
    def trusted_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self._trusted)

    @property
    def is_causal(self) -> bool:
        return bool(self._trusted)

    @property
    def _trusted(self) -> list[TimedInput]:
        return list(compress(self.inputs, self.trusted.tolist())) if self.inputs else []

    def check(self, runs: Runs, inputs: Inputs) -> bool:
        """Stop trusting each input that these runs contradict, and say whether there was one."""
        if not (before := self._trusted):
            return False
        means, counts = replicate_means(runs.outputs)
        means = self.problem.totals(np.where(counts > 0, means, np.nan))
        values, features = runs.scenarios.values, inputs.features.cpu().numpy().astype(float)
        outputs = self.problem.totalled.outputs
        faults = {
            found.parameter: f"{outputs[found.output]} on day {self.days[found.day]:g} depends on "
            f"{self.space.names[found.parameter]}, in runs where that has yet to act"
            for found in contradictions(before, self.space, self.days, values, features, means)
        }
        faults |= {
            index: f"{self.space.names[index]} changes it on none of the simulator's days, {self.days[0]:g} to "
            f"{self.days[-1]:g}"
            for index in without_effect(before, self.space, self.days)
        }
        # A parameter that is shown again also ends the causality of every other input that it is behind.
        while wrong := next((each for each in self._trusted if set(each.parameters) & set(faults)), None):
            fault = next(text for index, text in faults.items() if index in wrong.parameters)
            faults = dict.fromkeys(wrong.parameters, fault) | faults
            self.trusted[self.inputs.index(wrong)] = False
            notify(
                f"The runs contradict the input {wrong.name}: {fault}. The surrogate now learns from that input's "
                "parameters directly, so a policy may seem to act before it starts. Check its dates, and whether a "
                "parameter of it also acts in another way.",
                InputContradicted,
            )
        return len(self._trusted) < len(before)

    def forward(self, inputs: Inputs) -> Inputs:
        seen = self._in_time(inputs) if self.inputs else inputs
        return with_source_features(seen, inputs.source, len(self.problem.sources))

    def _in_time(self, inputs: Inputs) -> Inputs:
        features = inputs.features
        courses = self._courses(features.detach())
        owners = np.asarray(self.space.feature_owners)
        if features.requires_grad:
            courses = courses + self._slopes(features, owners)
        if inputs.timed is not None:
            courses = torch.where(inputs.timed.isnan(), courses, inputs.timed)
        is_hidden = torch.tensor(
            np.isin(owners, [index for each in self._trusted for index in each.parameters]),
            device=features.device,
        )
        return Inputs(
            features.masked_fill(is_hidden, 0.5),
            inputs.covariates,
            inputs.initial_state,
            (courses - self.centre) / self.size,
        )

    def _courses(self, features: Tensor) -> Tensor:
        values = features_to_values(self.space, features.cpu().numpy())
        return torch.tensor(
            on_days(self.inputs, values, self.days), dtype=features.dtype, device=features.device
        )

    def _slopes(self, features: Tensor, owners: np.ndarray) -> Tensor:
        """Zero, with the gradient of wide differences: a comparison has none of its own."""
        fixed, parameters = features.detach(), list(self.space)
        total = features.new_zeros(())
        for index in sorted({index for each in self.inputs for index in each.parameters}):
            if parameters[index].choices:
                continue
            column = int(np.argmax(owners == index))
            above, below = fixed.clone(), fixed.clone()
            above[:, column] = (fixed[:, column] + SLOPE_STEP).clamp(SLOPE_STEP, 1)
            below[:, column] = (fixed[:, column] - SLOPE_STEP).clamp(0, 1 - SLOPE_STEP)
            change = (features - fixed)[:, column] / (above - below)[:, column]
            total = total + (self._courses(above) - self._courses(below)) * change[:, None, None]
        return total


def histories(timed: Tensor) -> Tensor:
    """Map (scenario, day, input) to (scenario, day, column): each input, its fading memories and its total."""
    days = timed.shape[1]
    rates = timed.new_tensor([1 / max(memory * days, 1) for memory in MEMORIES])
    memory, memories = timed.new_zeros(len(timed), timed.shape[2], len(MEMORIES)), []
    for today in timed.unbind(1):
        memory = memory + rates * (today[..., None] - memory)
        memories.append(memory.flatten(1))
    return torch.cat([timed, torch.stack(memories, dim=1), 2 * timed.cumsum(1) / days], dim=-1)


def history_width(inputs: int) -> int:
    return inputs * (len(MEMORIES) + 2)


def places_of(inputs: Inputs) -> Tensor:
    """Where each scenario lies, as (scenario, day, column), given all that has acted by then. A scenario without
    inputs has one place for all days.
    """
    static = (2 * inputs.features - 1)[:, None]
    if inputs.timed is None:
        return static
    return torch.cat([static.expand(-1, inputs.timed.shape[1], -1), histories(inputs.timed)], dim=-1)
