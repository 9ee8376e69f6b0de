"""Where a run table keeps time: in a column, in its row names, in its header, or in the order of a file's rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from inp_lightning.data.formats.column import Column, matches
from inp_lightning.data.formats.grouping import refine
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading import names
from inp_lightning.data.reading.calendar_parts import calendar_parts, joined_calendar
from inp_lightning.data.reading.days import holds_dates, is_day_header, stack_days
from inp_lightning.data.reading.names import ROW_NAMES
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_columns import Source, besides, find_clock, run_labels
from inp_lightning.data.reading.run_files import FILE_COLUMN
from inp_lightning.errors import UserError, notify

# A few columns such as T1, T2 and T3 may be anything.
FEWEST_TIME_HEADERS = 5


@dataclass(frozen=True, eq=False)
class Timed:
    """A table with a row per time, and its columns of time.

    `parts` are the calendar's columns that were joined into the first of those. Where the table had a column
    per time, `headers` names them and `values` holds their cells.
    """

    table: Table
    times: tuple[str, ...] = ()
    is_guess: bool = False
    parts: tuple[str, ...] = ()
    headers: tuple[str, ...] = ()
    values: np.ndarray | None = None


def with_times(table: Table, source: Source) -> Timed:
    table, reading = months_as_dates(table, source.parameters), source.reading
    parameters, wanted = [*map(table.require, source.parameters)], [*(reading.outputs or ()), *source.results]
    named = [column for name in wanted if (column := table.find(name))]
    if clashes := [column.name for column in named if column in parameters]:
        raise UserError(f"{clashes[0]!r} is listed both as a parameter and as an output. Choose one.")
    is_open = reading.time_column is None
    has_clock = table.find(*names.DAY_NAMES, *names.CLOCK_NAMES, besides=parameters)
    is_stackable = is_open and not named and not has_clock and not _has_rows_for_days(table, source)
    if is_stackable and (stacked := stack_times(table, parameters, source.say)):
        return stacked
    free = besides(table, [*source.parameters, *wanted, *reading.stated, *source.keys])
    if is_open and (parts := calendar_parts(table, free)):
        table = joined_calendar(table, parts)
        return Timed(table, parts[:1], parts=parts)
    for candidate in _with_row_names(table, reading):
        clock = find_clock(candidate, named, source)
        if source.are_calls and is_open and (clock.is_guess or not clock.name) and ROW_NAMES in table.names:
            return Timed(table, (ROW_NAMES,))
        for note in clock.notes:
            source.say(f"{table.path}: {note}")
        if clock.name:
            return Timed(candidate, tuple(filter(None, (clock.name, clock.dates))), clock.is_guess)
    if is_open and FILE_COLUMN in source.keys:
        labels = run_labels(table, besides(table, [*source.parameters, *wanted]), reading)
        if day := _rows_as_days(table, [*parameters, *labels]):
            return Timed(replace(table, columns=(*table.columns, day)), (day.name,))
    return Timed(table)


def _has_rows_for_days(table: Table, source: Source) -> bool:
    """A call is one run, so its several rows are days, unless text names each."""
    is_long = source.are_calls and len(table.require(source.parameters[0]).labels()[0]) < len(table)
    return is_long and all(map(number_share, table.columns))


def months_as_dates(table: Table, parameters: Sequence[str] = ()) -> Table:
    columns = (each if each.name in parameters else _month_as_date(each) for each in table.columns)
    return replace(table, columns=tuple(columns))


def _month_as_date(column: Column) -> Column:
    if (
        not re.fullmatch(month := r"\d{4}-(0[1-9]|1[0-2])", column[0])
        or not matches(column.texts, f"^{month}$").all()
    ):
        return column
    return replace(column, texts=pc.replace_substring_regex(column.texts, "^(.+)$", r"\1-01"))


def _with_row_names(table: Table, reading: Reading) -> list[Table]:
    """The tables to look for time in, in turn: without the row names, and with them as a column."""
    if (labels := table.row_names) is None or table.find(ROW_NAMES):
        return [table]
    bare, is_named = replace(table, row_names=None), reading.time_column == ROW_NAMES
    is_dated = reading.time_column is None and holds_dates(labels) and not table.find(*names.DAY_NAMES)
    column = replace(labels, name="date" if is_dated else ROW_NAMES)
    labelled = replace(bare, columns=(*table.columns, column))
    if is_named or is_dated:
        return [labelled]
    # Runs that are joined end to end keep their own row names, which then recur.
    return [bare, labelled] if len(labels.texts.unique()) < len(table) else [bare]


def is_time_header(name: str) -> bool:
    parts = names.numbered(name)
    return is_day_header(name) or (parts is not None and names.time_rank(parts[0]) is not None)


def stack_times(table: Table, parameters: list[Column], say: Callable[[str], None]) -> Timed | None:
    """A table with a column per time. Headers such as `step_0` or `t12` serve as `day_0` does."""
    word = None
    if not (stacked := stack_days(table, parameters)):
        free = [each for each in table.columns if each not in parameters]
        found = {each.name: parts for each in free if (parts := names.numbered(each.name))}
        words = Counter(word for word, _ in found.values() if names.time_rank(word) is not None)
        if len(words) != 1 or words.total() < FEWEST_TIME_HEADERS:
            return None
        numbers = {name: number for name, (word, number) in found.items() if word in words}
        bare = (
            replace(each, name=numbers[each.name]) if each.name in numbers else each for each in table.columns
        )
        if not (stacked := stack_days(replace(table, columns=tuple(bare)), parameters)):
            return None
        word = next(iter(words))
        say(
            f"{table.path}: {next(iter(numbers))!r} and the columns like it are read as the times of one output. "
            "If each is an output of its own, set simulator.time_column=false."
        )
    (time, *others), kept = stacked[0].columns, stacked[0].names[1:]
    time = replace(time, name=word or time.name)
    headers = tuple(name for name in table.names if name not in kept)
    return Timed(
        replace(stacked[0], columns=(time, *others)), (time.name,), headers=headers, values=stacked[1]
    )


def _rows_as_days(table: Table, labels: list[Column]) -> Column | None:
    """Each row's place in its file, where `labels` show that a file is one run."""
    file = table.require(FILE_COLUMN).codes
    place = pd.Series(file).groupby(file).cumcount().to_numpy(np.int32)
    file_count = len(np.unique(file))
    if not place.any() or any(refine(file, each.labels()[1]).max() >= file_count for each in labels):
        return None
    notify(
        f"{table.path}: no column is time, so each file's rows are read as days 0, 1, ... of one run. If they "
        "are whole runs, set simulator.time_column=false."
    )
    numbers = pa.array(map(str, range(place.max() + 1)), pa.large_string())
    return Column(table.path, "row in the file", numbers, place, table.rows)
