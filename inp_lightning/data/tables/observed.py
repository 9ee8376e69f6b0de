"""Observed curves, laid out on the days and outputs of a problem."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from inp_lightning.data.runs import Problem
from inp_lightning.data.tables.column import notify
from inp_lightning.data.tables.days import ISO_REMEDY, Days, read_days
from inp_lightning.data.tables.grouping import check_repeats, refine
from inp_lightning.data.tables.limits import check_size
from inp_lightning.data.tables.observed_outputs import checked_mapping, is_total, match_outputs, time_columns
from inp_lightning.data.tables.reader import read_table
from inp_lightning.data.tables.regions import REGION_NAMES, read_population, read_regions
from inp_lightning.data.tables.spelling import listed
from inp_lightning.data.tables.table import Table
from inp_lightning.data.tables.totals import since_first_day
from inp_lightning.errors import UserError


@dataclass(frozen=True, eq=False)
class Observed:
    """`values` is (region, day, output) on the problem's days and outputs, with NaN where unobserved.

    An output marked in `cumulative` holds running totals, counted from just before the problem's first day.
    `regions` is ("",) where there are none, and `start_date` is the ISO date of day 0.
    """

    regions: tuple[str, ...]
    values: np.ndarray
    cumulative: tuple[bool, ...]
    population: np.ndarray | None = None
    start_date: str | None = None


def read_observed(
    path: str | Path,
    problem: Problem,
    start_date: str | datetime.date | None = None,
    columns: Mapping[str, str] | None = None,
    cumulative: bool | None = None,
) -> Observed:
    """Read observations, with the regions in order of name.

    `start_date` is the date of day 0. `columns` maps the file's columns to outputs. `cumulative` says whether
    all of them are running totals, which by default their names tell.
    """
    origin = _date(start_date)
    mapping = checked_mapping({} if columns is None else columns, problem)
    if cumulative not in (None, True, False):
        raise UserError(f"cumulative is {cumulative!r}. Give true or false.")
    table = read_table(path, ["day", "date", "population", *REGION_NAMES, *problem.outputs, *mapping])
    table, series = match_outputs(table, problem, mapping)
    taken = [table.find(each.name) for each in series.values()]
    regions, region = read_regions(table, taken)
    days, origin = _read_days(table, problem, origin)
    check_size(table.path, cells=len(regions) * len(problem.days) * len(problem.outputs))
    check_repeats(
        table,
        refine(region, days),
        [each.values for each in series.values()],
        "region and day",
        "Keep one row for each, and name the regions in a column 'region'",
    )

    order = np.lexsort((days, region))
    totals = dict.fromkeys(problem.outputs, False)
    values = np.full((len(regions), len(problem.days), len(problem.outputs)), np.nan)
    slots = _slots(days, problem)
    for output, each in series.items():
        seen = order[~np.isnan(each.values[order])]
        curves = np.split(seen, np.flatnonzero(np.diff(region[seen])) + 1) if len(seen) else []
        totals[output] = is_total(table.path, each, curves, output) if cumulative is None else cumulative
        counts = each.values
        if totals[output]:
            counts = since_first_day(table, each.name, counts, days, curves, problem.days)
        inside = seen[slots[seen] >= 0]
        values[region[inside], slots[inside], problem.outputs.index(output)] = counts[inside]

    kept = ~np.isnan(values).all(axis=(1, 2))
    _check_overlap(table.path, problem, days, slots, origin, kept.any())
    if not kept.all():
        empty = listed(regions[~kept].tolist())
        notify(f"{table.path}: regions with no value on the surrogate's days are left out: {empty}.")
    population = read_population(table, region, kept, taken)
    start = origin.isoformat() if origin else None
    return Observed(tuple(regions[kept].tolist()), values[kept], tuple(totals.values()), population, start)


def _date(given: str | datetime.date | None) -> datetime.date | None:
    try:
        return None if given is None else datetime.datetime.fromisoformat(str(given)).date()
    except ValueError as error:
        raise UserError(f"start_date is {given!r}, which is not a date. {ISO_REMEDY}.") from error


def _read_days(
    table: Table, problem: Problem, origin: datetime.date | None
) -> tuple[np.ndarray, datetime.date | None]:
    """Each row's day in the problem's numbering, and the date of day 0."""
    times = time_columns(table, problem)
    if not times and len(problem.days) > 1:
        raise UserError(f"{table.path} has no column 'day' or 'date' among {listed(table.names)}. Add one.")
    days = read_days(table, times) if times else Days(np.full(len(table), float(problem.days[0])))
    if days.origin is None or not (days.only_dates or origin or problem.start_date):
        return days.numbers, days.origin or origin or _date(problem.start_date)
    origin = origin or _date(problem.start_date)
    if origin is None:
        origin = days.origin - datetime.timedelta(int(problem.days[0]))
        notify(
            f"{table.path}: its first date, {days.origin}, is taken as day {int(problem.days[0])} of the "
            "simulation. Set start_date, the date of day 0, to change that."
        )
    return days.numbers + (days.origin - origin).days, origin


def _slots(days: np.ndarray, problem: Problem) -> np.ndarray:
    """The index of each day among the problem's, or -1."""
    places = {round(day, 6): index for index, day in enumerate(problem.days)}
    return np.array([places.get(round(day, 6), -1) for day in days.tolist()])


def _check_overlap(
    path: Path,
    problem: Problem,
    days: np.ndarray,
    slots: np.ndarray,
    origin: datetime.date | None,
    overlaps: bool,
) -> None:
    horizon = f"days {problem.days[0]:g} to {problem.days[-1]:g}" + (
        f", with day 0 on {origin}" if origin else ""
    )
    if not overlaps:
        raise UserError(
            f"{path} has no value on the days that the surrogate predicts ({horizon}): it covers days "
            f"{days.min():g} to {days.max():g}. Renumber its days, or for dates set start_date, "
            "the date of day 0."
        )
    if outside := len(np.unique(days[slots < 0])):
        notify(f"{path}: {outside} of its days are left out, since the surrogate predicts {horizon}.")
