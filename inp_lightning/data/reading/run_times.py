"""Where a run table keeps time: in a column, in its row names, in its header, or in the order of a file's rows."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from inp_lightning.data.formats.column import Column, matches
from inp_lightning.data.formats.grouping import refine
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading import names
from inp_lightning.data.reading.days import holds_dates, stack_days
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_columns import besides, find_times, run_labels
from inp_lightning.data.reading.run_files import FILE_COLUMN
from inp_lightning.errors import UserError, notify

ROW_NAMES = "index"
# A few columns such as T1, T2 and T3 may be anything.
FEWEST_TIME_HEADERS = 5


def with_times(
    table: Table, inputs: list[str], keys: list[str], reading: Reading
) -> tuple[Table, list[str], dict[str, np.ndarray]]:
    """The table with a row per time, its columns of time, and its values if it had a column per time."""
    table = replace(
        table, columns=tuple(each if each.name in inputs else _month_as_date(each) for each in table.columns)
    )
    parameters, wanted = [table.require(name) for name in inputs], list(reading.outputs or ())
    named = [column for name in wanted if (column := table.find(name))]
    if clashes := [column.name for column in named if column in parameters]:
        raise UserError(f"{clashes[0]!r} is listed both as a parameter and as an output. Choose one.")
    is_open = reading.time_column is None
    has_clock = table.find(*names.DAY_NAMES, *names.CLOCK_NAMES, besides=parameters)
    if is_open and not named and not has_clock and (stacked := _stack_times(table, parameters)):
        return stacked[0], [stacked[0].names[0]], {"output_0": stacked[1]}
    for candidate in _with_row_names(table, reading):
        if times := find_times(candidate, parameters, named, keys, reading):
            return candidate, [column.name for column in times], {}
    if is_open and FILE_COLUMN in keys:
        labels = run_labels(table, besides(table, [*inputs, *wanted]), reading)
        if day := _rows_as_days(table, [*parameters, *labels]):
            return replace(table, columns=(*table.columns, day)), [day.name], {}
    return table, [], {}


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


def _stack_times(table: Table, parameters: list[Column]) -> tuple[Table, np.ndarray] | None:
    """Headers such as `step_0` or `t12` serve as `day_0` does."""
    if stacked := stack_days(table, parameters):
        return stacked
    free = [each for each in table.columns if each not in parameters]
    found = {each.name: parts for each in free if (parts := names.numbered(each.name))}
    words = Counter(word for word, _ in found.values() if names.time_rank(word) is not None)
    if len(words) != 1 or words.total() < FEWEST_TIME_HEADERS:
        return None
    numbers = {name: number for name, (word, number) in found.items() if word in words}
    bare = tuple(
        replace(each, name=numbers[each.name]) if each.name in numbers else each for each in table.columns
    )
    if not (stacked := stack_days(replace(table, columns=bare), parameters)):
        return None
    notify(
        f"{table.path}: {next(iter(numbers))!r} and the columns like it are read as the times of one output. If "
        "each is an output of its own, set simulator.time_column=false."
    )
    time, *others = stacked[0].columns
    return replace(stacked[0], columns=(replace(time, name=next(iter(words))), *others)), stacked[1]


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
