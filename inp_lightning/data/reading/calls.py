"""What a function or a program gave in one call, read by the rules of a run table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.grouping import refine
from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.places import GRID, NODES, field_of, place_in
from inp_lightning.data.reading import names
from inp_lightning.data.reading.calendar_parts import joined_calendar
from inp_lightning.data.reading.days import Days
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.roles import RoleFinder, Roles
from inp_lightning.data.reading.run_columns import BULK, CALL, Source, count, read_times, split
from inp_lightning.data.reading.run_rows import MOST_TIES, name_outputs
from inp_lightning.data.reading.run_times import is_time_header, months_as_dates, stack_times
from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.sizes import MANY_OUTPUTS

PATH = Path("The simulator's result")


@dataclass(frozen=True, eq=False)
class Call:
    """The (row, column) `cells` under their `names`. A column in `texts` holds indices among its texts.

    `days` label the rows where no column is time. Columns among the `singles` repeat one number of the run.
    `passed_over` are the columns that the user has left out.
    """

    names: tuple[str, ...]
    cells: np.ndarray
    days: Days
    texts: dict[str, Sequence[str]]
    singles: tuple[str, ...] = ()
    passed_over: tuple[str, ...] = ()

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    def numbers(self, wanted: Sequence[str]) -> np.ndarray:
        cells = self.cells[:, [self._positions[name] for name in wanted]]
        for name in self.texts.keys() & set(wanted):
            table = as_table([self], [name])
            cells[:, wanted.index(name)] = table.numbers(table.columns[0])
        return cells

    def part(self, name: str) -> pa.DictionaryArray:
        cells = self.cells[:, self._positions[name]]
        if name in self.texts:
            return pa.DictionaryArray.from_arrays(
                cells.astype(np.int32), pa.array(self.texts[name], pa.string())
            )
        return _as_texts(cells)


@dataclass(frozen=True, eq=False)
class Curves:
    """One run's (time, output) values in order of time. The call's `singles` come last."""

    days: Days
    outputs: list[str]
    values: np.ndarray


def _as_texts(numbers: np.ndarray) -> pa.DictionaryArray:
    distinct, codes = np.unique(np.where(np.isfinite(numbers), numbers + 0.0, np.nan), return_inverse=True)
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(distinct).cast(pa.string()))


def _column(
    name: str, parts: Sequence[pa.DictionaryArray], rows: np.ndarray, mark: str | None = "."
) -> Column:
    return replace(Column.from_parts(PATH, name, parts, rows), own_mark=mark)


def _row_numbers(calls: Sequence[Call]) -> np.ndarray:
    return np.concatenate([np.arange(1, len(call.cells) + 1, dtype=np.int32) for call in calls])


def as_table(calls: Sequence[Call], wanted: Sequence[str]) -> Table:
    rows = _row_numbers(calls)
    columns = (
        _column(name, [call.part(name) for call in calls], rows, None if name in calls[0].texts else ".")
        for name in wanted
    )
    return Table(PATH, tuple(columns))


def find_roles(calls: Sequence[Call], parameters: Sequence[str], reading: Reading) -> tuple[Roles, list[str]]:
    """The roles in calls that have the same columns, and what the user should be told of them."""
    first, keys = calls[0], set(map(name_key, parameters))
    # Many tools repeat a run's parameters in every row.
    echoes = [
        name
        for at, name in enumerate(first.names)
        if name_key(name) in keys and not any(np.ptp(call.cells[:, at]) for call in calls)
    ]
    singles = [name for name in first.singles if name not in echoes]
    bulk = _bulk(first, [*echoes, *singles], reading)
    apart, results = {*singles, *bulk}, [BULK] if bulk else []
    table = _judged_table(calls, [name for name in first.names if name not in apart], bulk)
    if reading.outputs:
        fields = {name_key(field_of(name)) for name in apart}
        wanted = [name for name in reading.outputs if name_key(field_of(name)) not in fields]
        reading = replace(reading, outputs=[*wanted, *results])
    if NODES[0] not in first.names:
        reading = replace(reading, node_column=None)
    for attempt in (reading, replace(reading, time_column=False)):
        notes: list[str] = []
        finder = RoleFinder(table, Source([CALL, *echoes], attempt, (), results, True, notes.append))
        roles, rows, _, _ = finder.sort(finder.table.require(CALL).codes)
        # The week that each day falls in is no time, say, nor a setting such as the number of steps.
        time = roles.time_name or ""
        is_setting = len(rows.times) == 1 and names.time_rank(time)
        is_doubtful = finder.timed.is_guess or names.is_span(time) or is_setting
        if reading.time_column or not (finder.has_ties and is_doubtful):
            break
    if runs := roles.runs if rows.replicate.any() else ():
        notes.append(
            f"Each call of the simulator returns several runs, numbered by {runs[0]!r}, and only the first is "
            "used. Make one run a call: the study asks for its own replicates."
        )
    found = {table.require(name).name for name in roles.values if not roles.headers}
    found |= set(bulk) if BULK in found else set()
    values = tuple(name for name in first.names if name in found) or roles.values
    used = {*values, *roles.time, *roles.parts, *roles.headers, *runs, *roles.names}
    used |= {name for name in singles if not names.is_surely_run(name) and names.time_rank(name) != 0}
    unused = (*(name for name in first.names if name not in used), *first.passed_over)
    return replace(roles, values=values, runs=runs, unused=unused), notes


def _judged_table(calls: Sequence[Call], wanted: Sequence[str], bulk: Sequence[str]) -> Table:
    """These columns, then each row's call, and one column that stands in for the `bulk`."""
    lengths = [len(call.cells) for call in calls]
    added = {CALL: np.repeat(np.arange(len(calls), dtype=float), lengths)}
    if bulk:
        added[BULK] = np.concatenate([call.numbers(bulk).sum(axis=1) for call in calls])
    extra = (_column(name, [_as_texts(cells)], _row_numbers(calls)) for name, cells in added.items())
    return Table(PATH, (*as_table(calls, wanted).columns, *extra))


def _bulk(call: Call, apart: Sequence[str], reading: Reading) -> list[str]:
    """The columns that are too many to judge one by one, and can only be results."""
    stated = set(map(name_key, reading.stated))
    return [
        name
        for at, name in enumerate(call.names)
        if place_in(name)
        or (
            at >= MANY_OUTPUTS
            and not (name in call.texts or name in apart or name_key(name) in stated or is_time_header(name))
            and names.time_rank(name) is None
            and not (names.is_identifier(name) or names.is_stratum(name) or name_key(name) in GRID)
        )
    ]


def read_curves(call: Call, roles: Roles, keeps_hours: bool = False) -> Curves:
    """Raises `UnusableResult` or `BadCell` for a run that cannot be used."""
    labels = [*roles.runs, *roles.names]
    time = [*(roles.headers or dict.fromkeys([*roles.parts, *roles.time]))]
    days, values = call.days, np.empty(0) if roles.headers else call.numbers(roles.values)
    outputs, first_output = list(roles.values), np.zeros(len(call.cells), int)
    rows = np.arange(len(call.cells))
    if not labels and len(time) == 1 and time[0] not in call.texts and "date" not in time[0].lower():
        days = Days(call.numbers(time)[:, 0])
    elif labels or time:
        table = months_as_dates(as_table([call], [*time, *labels]))
        if roles.headers and (stacked := stack_times(table, [], lambda _: None)):
            table, values = stacked.table, call.numbers(roles.headers).reshape(-1, 1)
        table = joined_calendar(table, roles.parts) if roles.parts else table
        rows = np.flatnonzero(
            split(table, np.zeros(len(table), np.int32), [*map(table.require, roles.runs)]) == 0
        )
        table = table.take(rows)
        outputs, first = name_outputs(table, [*map(table.require, roles.names)], roles.values)
        first_output = np.broadcast_to(first, len(table))
        days = read_times(table, roles.time, True, keeps_hours) if time else _in_turn(days, first_output)
    if not np.isfinite(days.numbers).all():
        raise UnusableResult("returned a row with no day. Return one row per day")
    times, slot = np.unique(days.numbers, return_inverse=True)
    laid, values = np.full((len(times), len(outputs)), np.nan), values[rows]
    cells = slot[:, None], first_output[:, None] + np.arange(values.shape[1])
    laid[cells] = values  # of rows that share a time, the last
    if len(times) < len(slot) and not np.array_equal(laid[cells], values, equal_nan=True):
        is_events = (times % 1).any() and count(refine(slot, first_output)) >= (1 - MOST_TIES) * len(slot)
        if not is_events:
            raise UnusableResult(f"returned a day twice (in {roles.time_name!r}). Return one row per day")
    singles = [name for name in call.singles if name not in roles.unused]
    laid = np.hstack([laid, call.numbers(singles)[:1].repeat(len(times), axis=0)])
    return Curves(replace(days, numbers=times), [*outputs, *singles], laid)


def _in_turn(days: Days, series: np.ndarray) -> Days:
    """The days of a long result with no column of time, where the rows of each series follow one another."""
    order, place = np.argsort(series, kind="stable"), np.empty(len(series), int)
    place[order] = np.arange(len(series)) - np.searchsorted(series[order], series[order])
    return replace(days, numbers=days.numbers[place])
