"""Time that is spread over the columns of a calendar, such as `year` and a `week` that starts again with it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.grouping import first_rows
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading.clocks import CALENDAR_STEPS, FEWEST_STEPS, quoted
from inp_lightning.data.reading.days import holds_dates
from inp_lightning.data.reading.names import calendar_part, is_stamp, time_rank
from inp_lightning.data.reading.run_columns import SAMPLE_ROWS, split
from inp_lightning.errors import UserError

IN_A_YEAR = {"day": 365, "week": 52, "month": 12}
REAL_YEARS = (1000, 9000)
LONGEST_MONTH = 31


def calendar_parts(table: Table, free: Sequence[Column]) -> tuple[str, ...]:
    """The columns that tell the time only together, the finest first. There are none where one column does."""
    clocks = [
        each
        for each in free
        if time_rank(each.name) is not None or (holds_dates(each) and not is_stamp(each.name))
    ]
    found = {calendar_part(each.name): each for each in clocks}
    if len(found) < 2 or None in found or any(number_share(each) < 1 for each in clocks):
        return ()
    units = next(
        (each for each in (("day", "month"), ("day",), ("week",), ("month",)) if found.keys() >= set(each)),
        (),
    )
    columns = [found[unit] for unit in (*units, "year") if unit in found]
    if len(units) == 2 and np.nanmax(table.numbers(columns[0])) > LONGEST_MONTH:
        del columns[1]
    numbers = _combinations(table, columns)[0]
    numbers = numbers[np.lexsort(numbers.T)]
    if len(columns) < 2 or (numbers % 1 != 0).any() or (np.diff(numbers[:, 0]) > 0).all():
        return ()
    parts = tuple(each.name for each in columns)
    if "year" not in found:
        raise UserError(
            f"{table.path}: time seems to be spread over {parts[1]!r} and {parts[0]!r}, with no year. Add a column "
            "'year', or one that rises through a run, and name that in simulator.time_column."
        )
    times = _times(numbers, parts)
    steps = np.diff(times).astype(int)
    # Years that do not join up, such as a season in each, may be runs.
    is_unbroken = steps.min() > 0 and (not np.ptp(steps) or np.isin(steps, CALENDAR_STEPS).all())
    if not is_unbroken and len(np.unique(numbers[:, 0])) == len(numbers):
        raise UserError(
            f"{table.path}: {parts[0]!r} starts again with {parts[-1]!r}, and the two give no even steps. Add a "
            "column that rises through a run, and name it in simulator.time_column."
        )
    return parts if is_unbroken or (len(parts) == 3 and steps.min() > 0) else ()


def refuse_restart(path: Path, name: str, by_row: np.ndarray, distinct: np.ndarray) -> None:
    """Weeks such as 51, 52, 1, 2 in a run's first rows are in their order, which sorting them would lose."""
    if (unit := calendar_part(name)) not in IN_A_YEAR or by_row[0] == distinct[0] or distinct[0] != 1:
        return
    times = pd.unique(by_row[:SAMPLE_ROWS])
    steps = np.diff(times)
    ends = [
        IN_A_YEAR[unit],
        IN_A_YEAR[unit] + (unit != "month"),
        *(range(28, LONGEST_MONTH + 1) if unit == "day" else ()),
    ]
    if (
        len(times) >= FEWEST_STEPS
        and np.count_nonzero(steps != 1) == 1
        and times[fall := steps.argmin()] in ends
        and times[fall + 1] == 1
    ):
        raise UserError(
            f"{path}: {name!r} falls from {times[fall]:g} to 1 within a run, as a calendar does. Add a column of "
            f"dates, or of the year. If 1 does come first, set simulator.time_column={quoted(name)}."
        )


def joined_calendar(table: Table, parts: Sequence[str]) -> Table:
    """The table with dates in the first of the `parts`, or with numbers that run on from year to year."""
    columns = [table.require(name) for name in parts]
    numbers, codes = _combinations(table, columns)
    texts = pa.array(_times(numbers, parts).astype(str), pa.large_string())
    time = replace(columns[0], texts=texts, codes=codes, files=None)
    return replace(table, columns=tuple(time if each is columns[0] else each for each in table.columns))


def _combinations(table: Table, columns: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct (combination, column) numbers, and each row's combination."""
    codes = split(table, np.zeros(len(table), np.int32), columns)
    first = first_rows(codes)
    return np.column_stack([table.numbers(each)[first] for each in columns]), codes


def _times(numbers: np.ndarray, parts: Sequence[str]) -> np.ndarray:
    *within, year = numbers.astype(int).T
    unit = calendar_part(parts[0]) or ""
    is_real = REAL_YEARS[0] <= year.min() and year.max() <= REAL_YEARS[1]
    if len(within) == 2 or (is_real and unit != "week" and within[0].min() > 0):
        month = within[-1] if len(within) == 2 or unit == "month" else 1
        first = (12 * (year - 1970) + month - 1).astype("datetime64[M]").astype("datetime64[D]")
        return first + (within[0] - 1 if unit == "day" else 0)
    year -= year.min()
    lengths = np.full(year.max() + 1, IN_A_YEAR[unit])
    np.maximum.at(lengths, year, within[0])  # a year of 53 weeks shows it
    return within[0] + (lengths.cumsum() - lengths)[year]
