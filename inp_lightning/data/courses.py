"""Courses of inputs that users give in place of the parameters behind them, and how far they stray from training."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.table import Table
from inp_lightning.data.inputs import FILE_COLUMNS, on_days, step_means, timed_inputs
from inp_lightning.data.reading.days import read_dates
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, notify

Courses: TypeAlias = str | Path | pd.DataFrame | Mapping[str, Any]
"""A file or DataFrame of `scenario`, `day` and the inputs. Or, for each input's name, `{day: value}`, a value for
each day, or a list of either with one for each scenario.
"""

USUAL_SCENARIOS = 256
LEVEL_MARGIN, DAY_MARGIN = 0.05, 0.05  # of an input's range, and of the horizon


@dataclass(frozen=True)
class Changes:
    """Each of the `levels` holds from its day on. The days rise."""

    days: np.ndarray
    levels: np.ndarray

    def at(self, times: np.ndarray, before: float) -> np.ndarray:
        return np.append(before, self.levels)[None, np.searchsorted(self.days, times, side="right")]


def read_courses(given: Courses, problem: Problem, count: int) -> np.ndarray:
    """(scenario, day, input) for `count` scenarios, NaN where the parameters are to give an input."""
    inputs, days = timed_inputs(problem.space, problem.inputs), problem.days
    names = [each.name for each in inputs]
    if isinstance(given, Mapping) and "day" not in given:
        changes = dict(_from_mapping(given, names, days, count))
    else:
        source = pd.DataFrame(given) if isinstance(given, Mapping) else given
        changes = dict(_from_table(read_table(source, [*FILE_COLUMNS, *names]), names, problem, count))
    first = on_days(inputs, problem.space.design(USUAL_SCENARIOS, seed=0), days)[:, 0]
    courses, assumed = np.full((count, len(days), len(inputs)), np.nan), {}
    for (scenario, index), own in changes.items():
        before = own.levels[0]
        if own.days[0] > days[0]:
            if np.ptp(first[:, index]):
                raise UserError(
                    f"In inputs, {names[index]} of scenario {scenario} begins on day {own.days[0]:g}. Add its value on "
                    f"day {days[0]:g}, the simulator's first."
                )
            before = assumed[names[index]] = first[0, index]
        courses[scenario, :, index] = step_means(partial(own.at, before=before), days)[0]
    for name, level in assumed.items():
        notify(f"Before its first day in inputs, {name} is taken as {level:g}, as at the start of every run.")
    if late := [own.days[-1] for own in changes.values() if own.days[-1] > days[-1] + 1]:
        notify(f"inputs has day {max(late):g}, which has no effect: the simulator ends on day {days[-1]:g}.")
    return courses


def _from_mapping(
    given: Mapping[str, Any], names: list[str], days: Sequence[float], count: int
) -> Iterator[tuple[tuple[int, int], Changes]]:
    for name, course in given.items():
        if name not in names:
            raise UserError(f"inputs has {name!r}, and this surrogate's inputs are {', '.join(names)}.")
        try:
            is_one = isinstance(course, Mapping | pd.Series) or np.isscalar(course[0])
            for scenario, own in zip(range(count), [course] * count if is_one else course, strict=True):
                pairs = own.items() if isinstance(own, Mapping | pd.Series) else zip(days, own, strict=True)
                times, levels = np.array(sorted(pairs), dtype=float).T
                if not np.isfinite([times, levels]).all():
                    raise ValueError("it has a gap")
                yield (scenario, names.index(name)), Changes(times, levels)
        except (TypeError, ValueError, IndexError) as error:
            raise UserError(
                f"Cannot read {name!r} in inputs. Give {{day: value}}, a number for each of the {len(days)} days, or "
                f"a list of either with one for each of the {count} scenarios."
            ) from error


def _from_table(
    table: Table, names: list[str], problem: Problem, count: int
) -> Iterator[tuple[tuple[int, int], Changes]]:
    columns = {index: column for index, name in enumerate(names) if (column := table.find(name))}
    if not columns:
        table.require(*names)
    owner, time = table.find("scenario"), table.find("day")
    if not time and problem.start_date and (time := table.find("date")):
        days = read_dates(time) - float(pd.Timestamp(problem.start_date).toordinal())
    else:
        days = table.numbers(time := table.require("day"), required=True)
    if unused := [each.name for each in table.columns if each not in (owner, time, *columns.values())]:
        notify(
            f"{table.path} has columns that are not used: {', '.join(unused)}. The inputs are {', '.join(names)}."
        )
    scenarios = table.numbers(owner, required=True) if owner else np.zeros(len(table))
    if owner:
        owner.refuse(
            ~np.isin(scenarios, np.arange(count)),
            f"is no scenario. They are the rows of scenarios, from 0 to {count - 1}",
        )
    for index, column in columns.items():
        rows = pd.DataFrame({"scenario": scenarios.astype(int), "day": days, "level": table.numbers(column)})
        column.refuse(np.isinf(rows["level"].to_numpy()), "is not finite. Give a number")
        distinct = rows.dropna().drop_duplicates()
        repeated = distinct.duplicated(["scenario", "day"]).reindex(rows.index, fill_value=False).to_numpy()
        column.refuse(repeated, "is a second value for its scenario and day. Keep one")
        for scenario, own in distinct.sort_values("day").groupby("scenario"):
            changes = Changes(own["day"].to_numpy(), own["level"].to_numpy())
            yield from (((each, index), changes) for each in ([scenario] if owner else range(count)))


def notice_unlike_training(courses: np.ndarray, problem: Problem, trained: np.ndarray) -> None:
    """Say how (scenario, day, input) `courses` differ from all that the `trained` values and their ranges give."""
    inputs, days = timed_inputs(problem.space, problem.inputs), problem.days
    usual = on_days(inputs, np.concatenate([trained, problem.space.design(USUAL_SCENARIOS, seed=0)]), days)
    for index, each in enumerate(inputs):
        rows = np.flatnonzero(~np.isnan(courses[:, 0, index]))
        strays = _strays(courses[rows, :, index], usual[..., index], days)
        if found := [(row, how) for row, how in zip(rows, strays, strict=True) if how]:
            notify(
                f"In {len(found)} of {len(courses)} scenarios, {each.name} is unlike any that was run. In scenario "
                f"{found[0][0]} it {found[0][1]}. These predictions extrapolate, and their intervals may not hold."
            )


def _strays(courses: np.ndarray, usual: np.ndarray, days: Sequence[float]) -> Iterator[str | None]:
    margin, window = LEVEL_MARGIN * np.ptp(usual), 2 * round(DAY_MARGIN * len(days)) + 1
    low = minimum_filter1d(usual.min(0), window) - margin
    high = maximum_filter1d(usual.max(0), window) + margin
    totals, most_turns = usual.sum(1), max(_turns(each, margin) for each in usual)
    spare = margin * len(days)
    for course in courses:
        if len(outside := np.flatnonzero((course < low) | (course > high))):
            day = outside[0]
            yield (
                f"is {course[day]:g} on day {days[day]:g}, and the runs had {low[day] + margin:.3g} to "
                f"{high[day] - margin:.3g} around then"
            )
        elif not totals.min() - spare <= course.sum() <= totals.max() + spare:
            yield f"adds up to {course.sum():.3g}, and the runs' to between {totals.min():.3g} and {totals.max():.3g}"
        elif (turns := _turns(course, margin)) > most_turns:
            yield f"changes direction more often than any run's, {turns} against {most_turns}"
        else:
            yield None


def _turns(course: np.ndarray, margin: float) -> int:
    """How often it reverses by more than the `margin`."""
    extreme, direction, turns = course[0], 0.0, 0
    for level in course:
        if (level - extreme) * direction > 0:
            extreme = level
        elif abs(level - extreme) > margin:
            turns += bool(direction)
            extreme, direction = level, np.sign(level - extreme)
    return turns
