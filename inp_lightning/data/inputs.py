"""What a modeller declares of a simulator: how its parameters act in time, and the bounds of its outputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import numpy as np

from inp_lightning.data.expressions import DAY, Expression
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError

MOST_INPUTS = 64
MOST_MOMENTS = 32  # at which an input is read within one step
TRIAL_SCENARIOS = 64
FILE_COLUMNS = ("scenario", DAY)


@dataclass(frozen=True, eq=False)
class TimedInput:
    """One input in time. Its `parameters`, by index, act on the simulator only through it."""

    name: str
    parameters: tuple[int, ...]
    at: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Map (scenario, parameter) values and (time,) times to (scenario, time)."""


def timed_inputs(space: ParameterSpace, declared: Mapping[str, str] | None) -> tuple[TimedInput, ...]:
    """The `declared` inputs, and then the schedules, which are inputs without being declared."""
    if not isinstance(declared, Mapping | None):
        raise UserError(
            f'simulator.inputs is {declared!r}. Give names with expressions, as in {{cut:"strength * (day >= start)"}}.'
        )
    numeric = [each.name for each in space if not any(isinstance(choice, str) for choice in each.choices)]
    found = []
    for name, text in (declared or {}).items():
        if str(name).lower() in FILE_COLUMNS or name in space.schedules:
            raise UserError(
                f"simulator.inputs has the name {name!r}, which is taken. Give the input another."
            )
        expression = Expression.parse(f"simulator.inputs.{name}", text, [*numeric, DAY], condition=False)
        if DAY not in expression.parameters:
            raise UserError(
                f"simulator.inputs.{name} is {text!r}, which does not change with time. Use day in it, as in "
                '"strength * (day >= start)", or leave it out.'
            )
        indices = tuple(index for index, each in enumerate(space) if each.name in expression.parameters)
        found.append(TimedInput(str(name), indices, partial(_evaluated, expression.text, space, indices)))
    for name, (days, indices) in space.schedules.items():
        found.append(TimedInput(name, indices, partial(_scheduled, days, space, indices)))
    if len(found) > MOST_INPUTS:
        raise UserError(f"There are {len(found)} inputs in time, and the most is {MOST_INPUTS}. Join some.")
    return tuple(found)


def _numbers(space: ParameterSpace, values: np.ndarray, index: int) -> np.ndarray:
    """A parameter's values, with a choice between numbers or truth values as that number."""
    choices, column = list(space)[index].choices, values[:, index]
    is_numeric = choices and not any(isinstance(choice, str) for choice in choices)
    return np.array(choices, dtype=float)[column.round().astype(int)] if is_numeric else column


@lru_cache
def _parsed(text: str, names: tuple[str, ...]) -> Expression:
    """An input holds only its text, so that a surrogate can be pickled."""
    return Expression.parse("simulator.inputs", text, names, condition=False)


def _evaluated(
    text: str,
    space: ParameterSpace,
    indices: Sequence[int],
    values: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    named = {space.names[index]: _numbers(space, values, index)[:, None] for index in indices}
    return np.broadcast_to(
        _parsed(text, (*named, DAY)).value(named | {DAY: times}), (len(values), len(times))
    )


def _scheduled(
    days: Sequence[float],
    space: ParameterSpace,
    indices: Sequence[int],
    values: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    # What holds before the first change is the simulator's own business, and the same in every scenario.
    before = _numbers(space, space.from_unit(np.full((1, len(space)), 0.5)), indices[0]).repeat(len(values))
    levels = np.column_stack([before, *(_numbers(space, values, index) for index in indices)])
    return levels[:, np.searchsorted(days, times, side="right")]


def step_means(at: Callable[[np.ndarray], np.ndarray], days: Sequence[float]) -> np.ndarray:
    """The (scenario, day) means of `at(times)` over the whole days of the step that ends on each of `days`."""
    ends = np.asarray(days, dtype=float)
    gaps = np.diff(ends, prepend=2 * ends[0] - ends[1] if len(ends) > 1 else ends[0])
    counts = gaps.round().clip(1, MOST_MOMENTS).astype(int)
    starts = counts.cumsum() - counts
    back = np.arange(counts.sum()) - starts.repeat(counts)
    return (
        np.add.reduceat(at(ends.repeat(counts) - back * (gaps / counts).repeat(counts)), starts, axis=1)
        / counts
    )


def on_days(inputs: Sequence[TimedInput], values: np.ndarray, days: Sequence[float]) -> np.ndarray:
    """Map (scenario, parameter) values to (scenario, day, input)."""
    courses = np.stack([step_means(partial(each.at, values), days) for each in inputs], axis=-1)
    for scenario, day, index in np.argwhere(~np.isfinite(courses))[:1]:
        raise UserError(
            f"simulator.inputs.{inputs[index].name} is {courses[scenario, day, index]} on day {days[day]:g}, at the "
            f"parameter values {values[scenario].tolist()}. Keep it finite, as with clip(x, low, high)."
        )
    return courses


def declared(problem: Problem, inputs: Mapping[str, str] | None, bounds: Mapping[str, Any] | None) -> Problem:
    """The problem with these inputs and bounds, once they are seen to suit it."""
    if found := timed_inputs(problem.space, inputs):
        on_days(found, problem.space.design(TRIAL_SCENARIOS, seed=0), problem.days)
    limits = parse_bounds(bounds)
    names = problem.totalled.outputs
    if unknown := [name for name in limits if name not in names]:
        raise UserError(
            f"simulator.bounds names {unknown[0]!r}, and the outputs are {', '.join(names[:20])}."
        )
    return replace(problem, inputs={str(name): text for name, text in (inputs or {}).items()}, bounds=limits)


def parse_bounds(bounds: Mapping[str, Any] | None) -> dict[str, list[float | None]]:
    try:
        limits = {}
        for name, given in (bounds or {}).items():
            low, high = (None, None) if given is None else given
            if any(isinstance(each, bool) or not isinstance(each, Real | None) for each in (low, high)):
                raise TypeError
            if not (-math.inf if low is None else low) < (math.inf if high is None else high):
                raise ValueError
            limits[str(name)] = [
                None if each is None or math.isinf(each) else float(each) for each in (low, high)
            ]
    except (AttributeError, TypeError, ValueError) as error:
        raise UserError(
            f"simulator.bounds is {bounds!r}. Give outputs with their lowest and highest values, as in "
            "{share:[0,1]}, with null for a side that has no bound."
        ) from error
    return limits


def check_declarations(space: ParameterSpace, inputs: Any, bounds: Any) -> None:
    """All that can be refused before a run has shown the days and the outputs."""
    timed_inputs(space, inputs)
    parse_bounds(bounds)
