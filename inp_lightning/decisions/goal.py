"""What a planner asks for: the controls, an objective, and conditions that a run must meet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inp_lightning.calibration.observation.observations import is_number
from inp_lightning.data.expressions import Expression, parse_conditions
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import Parameter, ParameterSpace
from inp_lightning.errors import UserError

RESULT_COLUMNS = ("objective", "chance", "feasible")

Controls = Sequence[str] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Goal:
    """`controls` spans what may be chosen. `sign` is 1 to minimise `objective`, and -1 to maximise it."""

    problem: Problem
    controls: ParameterSpace
    objective: Expression
    sign: int
    conditions: tuple[Expression, ...]
    chance: float

    @classmethod
    def parse(
        cls,
        problem: Problem,
        controls: Controls,
        minimize: str | None,
        maximize: str | None,
        subject_to: Sequence[str] | str | None,
        chance: float,
    ) -> "Goal":
        if (minimize is None) == (maximize is None):
            raise UserError(
                f'Give one of minimize and maximize, such as minimize="sum({problem.totalled.outputs[0]})".'
            )
        if not (is_number(chance) and 0 < chance <= 1):
            raise UserError(f"chance is {chance!r}. Give a share above 0 and up to 1, such as 0.9.")
        names = problem.space.numeric_names, problem.totalled.outputs
        key, text = ("minimize", minimize) if maximize is None else ("maximize", maximize)
        goal = cls(
            problem,
            _control_space(problem.space, controls),
            Expression.parse(key, text, *names, condition=False),
            1 if maximize is None else -1,
            parse_conditions("subject_to", subject_to, *names),
            float(chance),
        )
        if not goal.objective.outputs and not set(goal.objective.parameters) & set(goal.controls.names):
            raise UserError(f"{key} is {text!r}, which no control changes. Use a control or an output in it.")
        return goal

    def policies(self, quantiles: np.ndarray) -> np.ndarray:
        """Map (policy, control) positions in the controls' ranges to (policy, parameter) values, NaN elsewhere."""
        space = self.problem.space
        values = np.full((len(quantiles), len(space)), np.nan)
        values[:, [space.names.index(name) for name in self.controls.names]] = self.controls.from_quantiles(
            quantiles
        )
        return values

    def judge(self, values: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (..., parameter) values and their (..., day, output) runs, the objective and (..., condition) slack."""
        totals = self.problem.totals(runs)
        curves = {name: totals[..., index] for index, name in enumerate(self.problem.totalled.outputs)}
        named, shape = curves | self.problem.space.by_name(values), runs.shape[:-2]
        slacks = np.zeros((*shape, len(self.conditions)))
        for index, condition in enumerate(self.conditions):
            slacks[..., index] = condition.slack(named)
        return np.broadcast_to(self.objective.value(named), shape), slacks

    def __str__(self) -> str:
        words = f"{'Minimise' if self.sign > 0 else 'Maximise'} {self.objective.text}"
        conditions = " and ".join(each.text for each in self.conditions)
        return (
            f"{words}, with a chance of {100 * self.chance:g}% that {conditions}."
            if conditions
            else f"{words}."
        )


def _control_space(space: ParameterSpace, controls: Controls) -> ParameterSpace:
    controls = [controls] if isinstance(controls, str) else controls
    is_listed = isinstance(controls, Mapping | list | tuple) and len(controls)
    if not is_listed or any(name not in space.names for name in controls):
        raise UserError(f"controls is {controls!r}. Give a list of names among {listed(space.names)}.")
    if clashes := [name for name in controls if name in RESULT_COLUMNS]:
        raise UserError(
            f"The control {clashes[0]!r} has the name of a column of best.csv. Rename it in the simulator."
        )
    ranges = controls if isinstance(controls, Mapping) else {}

    def spanned(parameter: Parameter) -> Parameter:
        # A control is searched over its whole range, whatever its prior.
        whole, narrower = replace(parameter, prior=None), ranges.get(parameter.name)
        return whole if narrower is None else whole.with_prior(narrower)

    return ParameterSpace(
        tuple(spanned(space.parameters[space.names.index(name)]) for name in dict.fromkeys(controls))
    )
