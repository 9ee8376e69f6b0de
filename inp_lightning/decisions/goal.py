"""What a planner asks for: the controls, an objective, and conditions that a run must meet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inp_lightning.calibration.observation.observations import is_number
from inp_lightning.data.expressions import DAY, Expression
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError

RESULT_COLUMNS = ("objective", "chance", "feasible", "undefined")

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
        space, curves = problem.space, (*problem.totalled.outputs, DAY)
        key, text = ("minimize", minimize) if maximize is None else ("maximize", maximize)
        goal = cls(
            problem,
            _control_space(space, controls),
            space.quantity(key, text, curves),
            1 if maximize is None else -1,
            space.conditions("subject_to", subject_to, curves),
            float(chance),
        )
        named = space.expanded([*goal.objective.parameters, *goal.objective.outputs])
        if not set(named) & {*goal.controls.names, *problem.totalled.outputs}:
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

    @property
    def outputs(self) -> list[str]:
        """Those that the conditions and the objective name."""
        named = dict.fromkeys(name for each in (*self.conditions, self.objective) for name in each.outputs)
        return [name for name in named if name in self.problem.totalled.outputs]

    def outcomes(self, values: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """The objective and then each condition's slack, on a last axis.

        `values` is (..., parameter), and `totals` (..., day, output) are runs with each field summed over places.
        """
        curves = {name: totals[..., index] for index, name in enumerate(self.problem.totalled.outputs)}
        named = curves | self.problem.space.by_name(values) | {DAY: np.array(self.problem.days)}
        parts = [self.objective.value(named), *(each.slack(named) for each in self.conditions)]
        return np.stack([np.broadcast_to(each, totals.shape[:-2]) for each in parts], axis=-1)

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
    known = [*space.groups, *space.names]
    if not is_listed or any(name not in known for name in controls):
        raise UserError(f"controls is {controls!r}. Give a list of names among {listed(known)}.")
    if clashes := [name for name in controls if name in RESULT_COLUMNS]:
        raise UserError(
            f"The control {clashes[0]!r} has the name of a column of best.csv. Rename it in the simulator."
        )
    # A control is searched over its whole range, whatever its prior.
    whole = {each.name: replace(each, prior=None, walk=None) for each in space}
    names = list(dict.fromkeys(space.expanded(list(controls))))
    for members in (space.expanded([group]) for group in space.groups):  # a list keeps its own order
        in_order = iter([name for name in members if name in names])
        names = [next(in_order) if name in members else name for name in names]
    chosen = ParameterSpace(tuple(whole[name] for name in names))
    ranges = controls.items() if isinstance(controls, Mapping) else ()
    return chosen.with_priors({name: given for name, given in ranges if given is not None}, "controls")
