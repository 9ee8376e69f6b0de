"""The file in which a program reports one run."""

from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading.days import day_columns, holds_dates, read_days, without_unit
from inp_lightning.data.reading.names import time_rank
from inp_lightning.data.reading.run_columns import read_times
from inp_lightning.errors import UserError

SECONDS_A_DAY = 86_400


def read_series(path: str | Path) -> pd.DataFrame:
    """The file's columns as numbers, dates or text. They are then read as a function's result is."""
    table = read_table(path, ("day", "date"))
    if not table.has_header and len(table.columns) > 1:
        raise UserError(f"{path} has no header. Name its columns in the first row, such as day,infectious.")
    previous_rows = np.append(table.rows_above, table.rows[:-1])
    gaps = table.rows > previous_rows + 1
    columns: dict[str, np.ndarray] = {}
    if times := day_columns(table):
        days = read_days(table, times)
        columns = {"date": _dates(table, times)} if days.only_dates else {"day": days.numbers}
    elif len(table.columns) == 1 and gaps.any() and not gaps.all():
        raise UserError(
            f"{path}, row {previous_rows[gaps.argmax()] + 1}: an empty row may be a day with no value. "
            "Remove it, or add a column 'day'."
        )
    others = {
        each.name if table.has_header else "output_0": _cells(table, each)
        for each in table.columns
        if each not in times
    }
    if not any(cells.dtype == float for cells in others.values()):
        raise UserError(f"{path} has no column of results among {listed(table.names)}. Write one per output.")
    return pd.DataFrame(columns | others)


def _dates(table: Table, columns: list[Column]) -> np.ndarray:
    days = read_times(table, columns)
    return np.datetime64(days.origin, "s") + (days.numbers * SECONDS_A_DAY).round().astype(int)


def _cells(table: Table, column: Column) -> np.ndarray:
    if holds_dates(column):
        try:
            return _dates(table, [column])
        except UserError:
            if time_rank(column.name) is not None:
                raise
    bare = column if time_rank(column.name) is None else without_unit(column)
    # A result that is NaN throughout must be seen, not passed over as a column of text.
    if number_share(bare) or column.missing_texts().all():
        return table.numbers(bare)
    labels, codes = column.labels()
    return np.array(labels, dtype=object)[codes]
