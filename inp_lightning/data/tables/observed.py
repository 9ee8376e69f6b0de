"""Observed curves, laid out on the days and outputs of a problem."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from inp_lightning.data.runs import Problem
from inp_lightning.data.tables.column import Column, notify
from inp_lightning.data.tables.days import CLOCK_NAMES, ISO_REMEDY, Days, day_columns, read_days, stack_days
from inp_lightning.data.tables.geography import FIPS_NAMES, read_fips
from inp_lightning.data.tables.grouping import check_repeats, first_rows, refine
from inp_lightning.data.tables.limits import check_size
from inp_lightning.data.tables.numbers import number_share
from inp_lightning.data.tables.reader import read_table
from inp_lightning.data.tables.spelling import listed, name_key
from inp_lightning.data.tables.table import Table
from inp_lightning.data.tables.totals import looks_cumulative, names_total, since_first_day, total_names
from inp_lightning.errors import UserError

REGION_NAMES = ("region", *FIPS_NAMES, "location", "combined_key", "county", "state", "country", "name")


@dataclass(frozen=True, eq=False)
class Observed:
    """`values` is (region, day, output) on the problem's days and outputs, with NaN where nothing was observed.

    An output marked in `cumulative` holds running totals, counted from just before the problem's first day.
    `regions` is ("",) where there are none, and `start_date` is the ISO date of day 0.
    """

    regions: tuple[str, ...]
    values: np.ndarray
    cumulative: tuple[bool, ...]
    population: np.ndarray | None = None
    start_date: str | None = None


@dataclass(frozen=True, eq=False)
class _Series:
    """One output's value in each row. `is_total` is None where nothing says whether these are totals."""

    name: str
    values: np.ndarray
    is_total: bool | None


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
    mapping = _checked_mapping({} if columns is None else columns, problem)
    if cumulative not in (None, True, False):
        raise UserError(f"cumulative is {cumulative!r}. Give true or false.")
    table = read_table(path, ["day", "date", "population", *REGION_NAMES[:2], *problem.outputs, *mapping])
    table, series = _read_series(table, problem, mapping)
    regions, region = _read_regions(table, [table.find(each.name) for each in series.values()])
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
        totals[output] = _is_total(table.path, each, curves, output) if cumulative is None else cumulative
        counts = each.values
        if totals[output]:
            counts = since_first_day(table, each.name, counts, days, curves, problem.days)
        inside = seen[slots[seen] >= 0]
        values[region[inside], slots[inside], problem.outputs.index(output)] = counts[inside]

    kept = ~np.isnan(values).all(axis=(1, 2))
    _check_overlap(table.path, problem, days, slots, origin, kept.any())
    if not kept.all():
        notify(
            f"{table.path}: regions with no value on those days are left out: {listed(regions[~kept].tolist())}."
        )
    population = _read_population(table, region, kept, [table.find(each.name) for each in series.values()])
    start = origin.isoformat() if origin else None
    return Observed(tuple(regions[kept].tolist()), values[kept], tuple(totals.values()), population, start)


def _date(given: str | datetime.date | None) -> datetime.date | None:
    try:
        return None if given is None else datetime.datetime.fromisoformat(str(given)).date()
    except ValueError as error:
        raise UserError(f"start_date is {given!r}, which is not a date. {ISO_REMEDY}.") from error


def _checked_mapping(columns: Mapping[str, str], problem: Problem) -> dict[str, str]:
    if not isinstance(columns, Mapping):
        raise UserError(f"columns is {columns}. Write it as {{column: {problem.outputs[0]}}}.")
    outputs = {name_key(name): name for name in problem.outputs} | {name: name for name in problem.outputs}
    mapping = {}
    for column, given in columns.items():
        output = outputs.get(str(given), outputs.get(name_key(str(given))))
        if output is None:
            raise UserError(
                f"columns maps {column!r} to the unknown output {given!r}. Use {listed(problem.outputs)}."
            )
        if output in mapping.values():
            raise UserError(f"columns maps two columns to the output {output!r}. Keep one.")
        mapping[str(column)] = output
    return mapping


def _time_columns(table: Table, problem: Problem) -> list[Column]:
    outputs = [table.find(name) for name in problem.outputs]
    clock = table.find(*CLOCK_NAMES, besides=outputs)
    return day_columns(table) or ([clock] if clock else [])


def _read_series(table: Table, problem: Problem, mapping: dict[str, str]) -> tuple[Table, dict[str, _Series]]:
    times = _time_columns(table, problem)
    if not times and (stacked := stack_days(table)):
        outputs = list(mapping.values()) or problem.outputs
        if len(outputs) > 1:
            raise UserError(
                f"{table.path} has one column per day, so it holds one of the outputs {listed(problem.outputs)}. "
                f"Say which, as in columns={{values: {problem.outputs[0]}}}."
            )
        return stacked[0], {outputs[0]: _Series(outputs[0], stacked[1], None)}

    found = {output: table.require(name) for name, output in mapping.items()}
    for names in (lambda output: [output], total_names):
        for output in problem.outputs:
            if output not in found and (column := table.find(*names(output), besides=found.values())):
                found[output] = column
    known = (
        *REGION_NAMES,
        "population",
        *(name for output in problem.outputs for name in total_names(output)),
    )
    unknown = [
        column.name
        for column in table.columns
        if column not in (*times, *found.values())
        and name_key(column.name) not in known
        and number_share(column)
    ]
    if not found or (unknown and not mapping):
        fault = (
            f"the unknown output {listed(unknown)}" if unknown else f"no output among {listed(table.names)}"
        )
        example = f"{next(iter(found.values())).name}: {next(iter(found))}" if found else None
        example = example or f"{unknown[0] if unknown else 'column'}: {problem.outputs[0]}"
        raise UserError(
            f"{table.path} has {fault}. The surrogate predicts {listed(problem.outputs)}. "
            f"Rename the column, or say which to use, as in columns={{{example}}}."
        )
    return table, {
        output: _Series(
            column.name, table.numbers(column), names_total(column.name) and not names_total(output)
        )
        for output, column in found.items()
    }


def _is_total(path: Path, series: _Series, curves: list[np.ndarray], output: str) -> bool:
    if (
        series.is_total
        or names_total(output)
        or not looks_cumulative([series.values[rows] for rows in curves])
    ):
        return bool(series.is_total)
    if series.is_total is None:
        notify(
            f"{path}: the values hardly ever fall, so they are read as running totals. If not, set cumulative=false."
        )
        return True
    notify(
        f"{path}: {series.name!r} is read as daily values, but hardly ever falls. For running totals, set cumulative=true."
    )
    return False


def _read_regions(table: Table, outputs: list[Column | None]) -> tuple[np.ndarray, np.ndarray]:
    """The regions' names in sorted order, and each row's index among them."""
    column = table.find(*REGION_NAMES, besides=outputs)
    if column is None and table.row_names and table.row_names[0][:1].isalpha():
        column = table.row_names
    if column is None:
        return np.array([""]), np.zeros(len(table), np.int32)
    column.refuse(column.equals(""), "names no region. Name one in every row")
    labels, codes = column.labels()
    is_county = name_key(column.name) in FIPS_NAMES and min(map(len, labels)) >= 4
    names, merged = np.unique(
        read_fips(column)[first_rows(codes)] if is_county else labels, return_inverse=True
    )
    spellings: dict[str, int] = {}
    twins = np.array([spellings.setdefault(name.casefold(), at) != at for at, name in enumerate(names)])
    column.refuse(twins[merged[codes]], "differs from another region by case alone. Spell them alike")
    return names, merged[codes]


def _read_days(
    table: Table, problem: Problem, origin: datetime.date | None
) -> tuple[np.ndarray, datetime.date | None]:
    """Each row's day in the problem's numbering, and the date of day 0."""
    times = _time_columns(table, problem)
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
            f"{days.min():g} to {days.max():g}. Renumber its days, or for dates set start_date, the date of day 0."
        )
    if outside := len(np.unique(days[slots < 0])):
        notify(f"{path}: {outside} of its days are left out, since the surrogate predicts {horizon}.")


def _read_population(
    table: Table, region: np.ndarray, kept: np.ndarray, outputs: list[Column | None]
) -> np.ndarray | None:
    column = table.find("population", besides=outputs)
    if column is None:
        return None
    people = table.numbers(column)
    column.refuse((people <= 0) & kept[region], "is not a number of people above 0. Mend it")
    population = np.full(len(kept), np.nan)
    np.fmax.at(population, region, people)
    column.refuse(
        people < population[region], "differs from the population in other rows of its region. Give one"
    )
    column.refuse((np.isnan(population) & kept)[region], "leaves its region with no population. Fill it in")
    return population[kept]
