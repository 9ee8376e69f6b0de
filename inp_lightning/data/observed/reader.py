"""Observed curves, laid out on the days and outputs of a problem."""

import datetime
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np

from inp_lightning.data.formats.grouping import check_repeats, refine
from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.formats.reader import TableSource, read_table
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.observed.columns import Match, match_column
from inp_lightning.data.observed.outputs import Series, checked_mapping, match_outputs
from inp_lightning.data.observed.periods import (
    Steps,
    Timeline,
    as_periods,
    at_period_ends,
    find_steps,
    in_days,
    period_words,
)
from inp_lightning.data.observed.places import Whereabouts, check_readings
from inp_lightning.data.observed.quantities import Course, Name
from inp_lightning.data.observed.regions import REGION_NAMES, read_population, read_regions
from inp_lightning.data.observed.times import WEEK_SYSTEMS, read_times
from inp_lightning.data.observed.totals import Relation, Side
from inp_lightning.data.places import by_field
from inp_lightning.data.reading.days import ISO_REMEDY
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, UserNotice, notify

Arguments = ParamSpec("Arguments")

FILE_KEYS = (
    "start_date",
    "columns",
    "cumulative",
    "cumulative_outputs",
    "period_days",
    "period_dated",
    "step_days",
    "weeks",
)


class NoOverlap(UserError):
    """No observation falls on a day of the simulator."""


@dataclass(frozen=True, eq=False)
class Observed:
    """`values` is (region, day, output) on the problem's days and outputs, with NaN where unobserved.

    An output marked in `cumulative` holds running totals, counted from just before the problem's first day.
    One named in `rises` is itself a running total, of which the rises were observed. `spans`, shaped like
    `values`, is the number of steps that each value is the sum of, ending on its own; None if always one.
    `regions` is ("",) where there are none, `start_date` is the ISO date of day 0, and `unit_days` the calendar
    days from day 0 to day 1. `understood` says in words how the file was read, and `notices` what was assumed.
    """

    regions: tuple[str, ...]
    values: np.ndarray
    cumulative: tuple[bool, ...]
    population: np.ndarray | None = None
    start_date: str | None = None
    spans: np.ndarray | None = None
    rises: tuple[str, ...] = ()
    unit_days: float = 1.0
    understood: str = ""
    notices: tuple[str, ...] = ()

    @property
    def first_region(self) -> "Observed":
        spans, population = (None if each is None else each[:1] for each in (self.spans, self.population))
        return replace(
            self, regions=self.regions[:1], values=self.values[:1], spans=spans, population=population
        )


def _keeping_notices(read: Callable[Arguments, Observed]) -> Callable[Arguments, Observed]:
    """The report repeats them, for a reader who never saw the terminal."""

    @wraps(read)
    def reading(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Observed:
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                observed = read(*arguments, **keywords)
        finally:
            for each in caught:
                warnings.warn(each.message, stacklevel=2)
        return replace(
            observed, notices=tuple(str(each.message) for each in caught if each.category is UserNotice)
        )

    return reading


@_keeping_notices
def read_observed(
    path: TableSource,
    problem: Problem,
    start_date: str | datetime.date | None = None,
    columns: Mapping[str, str] | None = None,
    cumulative: bool | Mapping[str, bool] | None = None,
    *,
    cumulative_outputs: Sequence[str] | None = None,
    period_days: float | Mapping[str, float] | None = None,
    period_dated: str | None = None,
    step_days: float | None = None,
    weeks: str | None = None,
    runs: np.ndarray | None = None,
) -> Observed:
    """Read observations, with the regions in order of name. docs/observations.md gives the rules.

    Args:
        start_date: The date of day 0.
        columns: Maps the file's columns to outputs.
        cumulative: Whether the columns are running totals: one answer, or one by column.
        cumulative_outputs: The simulator's outputs that are running totals.
        period_days: The days that each value is the sum of: one number, or one by column.
        period_dated: Whether a date is the "start" or the "end" of its period.
        step_days: The days in a step of the simulator, in place of the problem's own.
        weeks: "iso" or "mmwr", for weeks given by year and number.
        runs: Some (run, day, output) runs of the simulator, which show whether an output ever falls.
    """
    outputs, places = problem.outputs, problem.places
    problem, runs = problem.totalled, None if runs is None else problem.totals(runs)
    origin = _date(start_date) or _date(problem.start_date)
    mapping = checked_mapping({} if columns is None else columns, problem)
    _check_settings(problem, cumulative_outputs, period_dated, step_days, weeks)
    step_days = step_days or problem.step_days
    expected = ["day", "date", "week", "year", "population", *REGION_NAMES, *problem.outputs, *mapping]
    table, where = read_table(path, expected), None
    if places:
        table, where = Whereabouts.take(table, places)
    table, series = match_outputs(table, problem, mapping)
    totals, periods = _totals(cumulative, series), _periods(table.path, period_days, series)
    taken = [table.find(each.name) for each in series.values()]
    regions, region = read_regions(table, taken)
    curve, curves = region, len(regions)
    if where:
        curve, curves = region * where.count + where.place, curves * where.count
        for output, each in series.items():
            where.require_place(table, output, each.values)
    check_size(table.path, cells=curves * len(problem.days) * len(problem.outputs))

    lead = datetime.timedelta(problem.days[0] * Steps.of(problem, step_days).unit_days)
    times = read_times(table, problem, origin and origin + lead, weeks)
    check_repeats(
        table,
        refine(curve, times.numbers),
        [each.values for each in series.values()],
        "region, place and day" if where else "region and day",
        "Keep one row for each, and name the regions in a column 'region'",
    )
    steps = find_steps(table.path, problem, times, origin, step_days)
    times = in_days(times, steps)
    timeline = Timeline(times, steps, origin) if origin else Timeline.from_first_row(times, steps)
    if step_days is None and (steps := as_periods(table.path, timeline, series)).are_periods:
        timeline = replace(timeline, steps=steps)
    matches = []
    for output, each in series.items():
        is_total = None if cumulative_outputs is None else output in cumulative_outputs
        side = Side(output, _course(runs, problem.outputs.index(output)), is_total)
        matches.append(
            match_column(table.path, each, curve, timeline, side, totals.get(output), periods.get(output))
        )
    timeline = _anchored(table.path, timeline, matches, origin, period_dated, is_told=period_days is not None)

    values = np.full((curves, len(problem.days), len(problem.outputs)), np.nan)
    spans = np.ones(values.shape, dtype=int)
    for match in matches:
        index = problem.outputs.index(match.output)
        match.lay_out(table, curve, timeline, values[..., index], spans[..., index])
    if where:
        values, spans = where.onto_outputs(values), where.onto_outputs(spans)
        check_readings(table, values)
    kept = ~np.isnan(values).all(axis=(1, 2))
    _check_overlap(table.path, timeline, kept.any())
    if not kept.all():
        empty = listed(regions[~kept].tolist())
        notify(f"{table.path}: regions with no value on the surrogate's days are left out: {empty}.")
    relations = by_field({match.output: match.relation for match in matches}, outputs)
    return Observed(
        tuple(regions[kept].tolist()),
        values[kept],
        tuple(relations.get(output) is Relation.COLUMN_TOTAL for output in outputs),
        read_population(table, region, kept, taken),
        timeline.origin.isoformat() if timeline.origin else None,
        spans[kept] if (spans > 1).any() else None,
        tuple(output for output, relation in relations.items() if relation is Relation.OUTPUT_TOTAL),
        steps.unit_days,
        _understood(table.path, matches, values[kept], timeline),
    )


def _date(given: str | datetime.date | None) -> datetime.date | None:
    try:
        return None if given is None else datetime.datetime.fromisoformat(str(given)).date()
    except ValueError as error:
        raise UserError(f"start_date is {given!r}, which is not a date. {ISO_REMEDY}.") from error


def _check_settings(
    problem: Problem, cumulative_outputs: Any, period_dated: Any, step_days: Any, weeks: Any
) -> None:
    if cumulative_outputs is not None and not (
        isinstance(cumulative_outputs, list | tuple)
        and all(name in problem.outputs for name in cumulative_outputs)
    ):
        raise UserError(
            f"cumulative_outputs is {cumulative_outputs!r}. Give a list among {listed(problem.outputs)}."
        )
    if period_dated not in (None, "start", "end"):
        raise UserError(f"period_dated is {period_dated!r}. Give start or end.")
    if step_days is not None and not (_is_number(step_days) and step_days > 0):
        raise UserError(f"step_days is {step_days!r}. Give the days in a step of the simulator, such as 7.")
    if weeks not in (None, *WEEK_SYSTEMS):
        raise UserError(f"weeks is {weeks!r}. Give iso or mmwr.")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _by_output(key: str, given: Any, series: dict[str, Series]) -> dict[str, Any]:
    """A setting that is one value, or a mapping from the names of columns or of their outputs."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(series, given)
    outputs = {name_key(name): name for name in series} | {
        name_key(each.name): name for name, each in series.items()
    }
    if unknown := [name for name in given if name_key(str(name)) not in outputs]:
        names = listed([each.name for each in series.values()])
        raise UserError(f"{key} names {unknown[0]!r}, which is not among the observed columns: {names}.")
    return {outputs[name_key(str(name))]: value for name, value in given.items()}


def _totals(cumulative: Any, series: dict[str, Series]) -> dict[str, bool]:
    totals = _by_output("cumulative", cumulative, series)
    if any(value not in (True, False) for value in totals.values()):
        raise UserError(f"cumulative is {cumulative!r}. Give true or false, or one for each column by name.")
    return {output: bool(value) for output, value in totals.items()}


def _periods(path: Path, period_days: Any, series: dict[str, Series]) -> dict[str, float]:
    periods = _by_output("period_days", period_days, series)
    if not all(_is_number(value) and value >= 1 for value in periods.values()):
        raise UserError(
            f"period_days is {period_days!r}. Give a number of days, or one for each column by name."
        )
    censuses = [
        output for output, each in series.items() if Name.of(each.name).census or Name.of(output).census
    ]
    if _is_number(period_days) and period_days > 1 and 0 < len(censuses) < len(series):
        notify(
            f"{path}: period_days is not applied to the census {listed([series[name].name for name in censuses])}. "
            f"To sum it too, name each column, as in period_days={{{series[censuses[0]].name}: {period_days}}}."
        )
        periods |= dict.fromkeys(censuses, 1)
    return periods


def _course(runs: np.ndarray | None, output: int) -> Course | None:
    return None if runs is None else Course.of([run[~np.isnan(run)] for run in runs[..., output]])


def _anchored(
    path: Path,
    timeline: Timeline,
    matches: list[Match],
    origin: datetime.date | None,
    period_dated: str | None,
    is_told: bool,
) -> Timeline:
    """The timeline once the periods are known: rows stand at their ends, and day 0 has its date."""
    steps = timeline.steps
    period = max(
        (each.period for each in matches if each.period and each.period > steps.length), default=None
    )
    times = at_period_ends(timeline.times, period_dated, period, steps)
    if times.dated and origin is None:
        timeline = Timeline.from_first_row(times, steps, period)
        first = "the first day of its first period" if period else "its first date"
        notify(
            f"{path}: {first}, {timeline.date_of(steps.days[0])}, is taken as day {steps.days[0]:g} of the "
            "simulation. Set start_date, the date of day 0, to change that."
        )
        return timeline
    timeline = Timeline(times, steps, times.origin or origin)
    if period and times.marks is None and not is_told and timeline.elapsed.min() == 0:
        raise UserError(
            f"{path} starts on the simulation's first day, so it is unclear which days its values cover. Set "
            "period_dated=start if each is a sum from its date on, period_dated=end if it is a sum up to its "
            "date, or period_days=1 for values of single days."
        )
    return timeline


def _check_overlap(path: Path, timeline: Timeline, overlaps: bool) -> None:
    days, known, origin = timeline.days, timeline.steps.days, timeline.origin
    horizon = f"days {known[0]:g} to {known[-1]:g}" + (f", with day 0 on {origin}" if origin else "")
    if not overlaps and (timeline.slots < 0).all() and ((known[0] < days) & (days < known[-1])).any():
        length = timeline.steps.length
        raise NoOverlap(
            f"{path} has no value on the days that the surrogate predicts ({horizon}): its rows fall between them. "
            f"If a row of the simulator stands for the {length:g} days from its own on, set step_days={length:g}. "
            "Otherwise renumber the days, or for dates set start_date, the date of day 0."
        )
    if not overlaps:
        raise NoOverlap(
            f"{path} has no value on the days that the surrogate predicts ({horizon}): it covers days "
            f"{days.min():g} to {days.max():g}. Renumber its days, or for dates set start_date, "
            "the date of day 0."
        )
    if outside := len(np.unique(days[timeline.slots < 0])):
        notify(f"{path}: {outside} of its days are left out, since the surrogate predicts {horizon}.")


def _understood(path: Path, matches: list[Match], values: np.ndarray, timeline: Timeline) -> str:
    steps, seen = timeline.steps, ~np.isnan(values)
    first, last = steps.days[seen.any(axis=(0, 2))][[0, -1]]
    line = f"{path.name} has {seen.sum():,} values"
    line += f" of {len(values):,} regions" if len(values) > 1 else ""
    line += f" on {'days' if steps.unit_days == 1 else 'steps'} {first:g} to {last:g}"
    line += f" ({timeline.date_of(first)} to {timeline.date_of(last)})" if timeline.origin else ""
    line += f", a step being {period_words(steps.length)}" if steps.are_periods else ""
    return f"{line}. {'; '.join(match.describe(steps) for match in matches)}."
