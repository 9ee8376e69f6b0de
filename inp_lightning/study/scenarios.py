"""How a `Study` reads the scenarios that it is asked about, and what it says of those beyond its training."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from inp_lightning.data.courses import Courses, notice_unlike_training, read_courses
from inp_lightning.data.inputs import timed_inputs
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.space import Parameter
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.study.base import StudyBase

WhatIf: TypeAlias = Mapping[str, Any] | list[dict[str, Any]] | pd.DataFrame | np.ndarray
"""Parameters by name (each one value or a column), a dict for each scenario, or (scenario, parameter) values."""


class ScenarioMethods(StudyBase):
    def values(self, scenarios: WhatIf) -> np.ndarray:
        """Scenarios as (scenario, parameter) values, with a notice of any that the training does not cover."""
        space, values = self.surrogate.problem.space, self._read(scenarios)
        for parameter, column in zip(space, values.T, strict=True):
            check_range(parameter, column)
        if len(rows := np.flatnonzero(~space.allows(values))):
            notify(
                f"{len(rows)} of {len(values)} scenarios break a constraint, the first being scenario {rows[0]} "
                f"({space.broken_constraint(values[rows[0]])}). No such scenario was simulated, so do not trust "
                "these predictions."
            )
        if (failing := self.experience.failure_region) and len(rows := np.flatnonzero(failing.holds(values))):
            notify(
                f"{len(rows)} of {len(values)} scenarios, the first being scenario {rows[0]}, lie where the "
                "simulator failed in training, or between there and the last scenarios that ran. The simulator "
                "may have no result there, so do not trust these predictions."
            )
        return values

    def with_inputs(self, given: np.ndarray, inputs: Courses) -> tuple[np.ndarray, np.ndarray]:
        """Take `inputs` in place of the parameters behind them.

        Returns the (scenario, parameter) values `given`, with a stand-in for each that no longer matters, and the
        courses for `Scenarios.inputs`.

        :meta private:
        """
        surrogate, problem = self.surrogate, self.surrogate.problem
        if not (declared := timed_inputs(problem.space, problem.inputs)):
            raise UserError(
                "This surrogate has no inputs in time. Declare them in simulator.inputs, and train again in the same "
                "folder: its runs are kept."
            )
        courses = read_courses(inputs, problem, len(given))
        is_given = ~np.isnan(courses[:, 0])
        for each in compress(declared, is_given.any(0)):
            if each.name not in surrogate.causal_inputs:
                raise UserError(
                    f"This surrogate cannot follow a course of {each.name}: its runs contradict that input, or its "
                    "model takes none. Give the parameters in scenarios, or train with a right declaration and "
                    "model=auto."
                )
        trained = surrogate.trained_values.cpu().numpy()
        notice_unlike_training(courses, problem, trained)
        is_behind = np.array(
            [[index in each.parameters for index in range(given.shape[1])] for each in declared]
        )
        is_replaced = (is_given @ is_behind) & ~(~is_given @ is_behind)
        return np.where(is_replaced & np.isnan(given), trained[0], given), courses

    def _read(self, scenarios: WhatIf, partial: bool = False) -> np.ndarray:
        space = self.surrogate.problem.space
        if isinstance(scenarios, Mapping | pd.DataFrame):
            return space.from_names(scenarios, partial)
        if isinstance(scenarios, list) and scenarios and all(isinstance(row, Mapping) for row in scenarios):
            return np.concatenate([space.from_names(row, partial) for row in scenarios])
        try:
            values = np.atleast_2d(np.asarray(scenarios, dtype=float))
            is_known = np.isfinite(values) | (partial & np.isnan(values))
            if values.shape[1:] != (len(space),) or not values.size or not is_known.all():
                raise ValueError(f"they have shape {values.shape}, or a gap")
        except (TypeError, ValueError) as error:
            raise UserError(f"Cannot read the scenarios: {error}. Give values for {space.names}.") from error
        return values

    def _can_run(self, values: np.ndarray) -> np.ndarray:
        allowed, failing = self.surrogate.problem.space.allows(values), self.experience.failure_region
        return allowed & ~failing.holds(values) if failing else allowed

    def with_covariates(self, values: np.ndarray) -> Scenarios:
        source = self._covariate_source()
        return source.scenarios(values) if source else Scenarios(values)

    def _covariate_source(self) -> Simulator | None:
        if self.surrogate.problem.is_static:
            return None
        if self.simulator is None:
            raise UserError(
                "This surrogate needs covariates, which its simulator supplies without running. Name it as "
                "you did for training: simulator=... in a command, or load(folder, simulator) in Python."
            )
        return self.simulator


def notice_unused(region: str | None) -> None:
    if region is not None:
        notify(
            f"region={region!r} has no effect: it picks among the regions of a posterior, and none is given."
        )


def check_range(parameter: Parameter, column: np.ndarray) -> None:
    low, high = parameter.bounds
    if parameter.kind == "log" and column.min() <= 0:
        raise UserError(
            f"{parameter.name} is log-scaled but is given as {column.min():g}. Give values above 0."
        )
    if len(rows := np.flatnonzero((column < low) | (column > high))):
        notify(
            f"{parameter.name} is outside the trained range [{low:g}, {high:g}] in {len(rows)} of "
            f"{len(column)} scenarios, the first being scenario {rows[0]} ({column[rows[0]]:g}). These "
            "predictions extrapolate, and their intervals may not hold."
        )
