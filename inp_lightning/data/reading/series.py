"""The file in which a program reports one run."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.data.formats.column import Column, matches
from inp_lightning.data.formats.netcdf import is_netcdf, open_netcdf
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading.days import day_columns
from inp_lightning.errors import UserError


def read_series(path: str | Path) -> Any:
    """The file's columns as numbers or text, or its labelled arrays. They are then read as a function's result is."""
    if is_netcdf(Path(path)):
        return open_netcdf(Path(path))
    table = read_table(path, ("day", "date"))
    previous_rows = np.append(table.rows_above, table.rows[:-1])
    gaps = table.rows > previous_rows + 1
    if len(table.columns) == 1 and not day_columns(table) and gaps.any() and not gaps.all():
        raise UserError(
            f"{path}, row {previous_rows[gaps.argmax()] + 1}: an empty row may be a day with no value. "
            "Remove it, or add a column 'day'."
        )
    columns = {
        each.name: _cells(table, each) for each in dict.fromkeys([*table.columns, *day_columns(table)])
    }
    if not table.has_header:
        word = "output" if len(columns) == 1 else "column"
        columns = {f"{word}_{index}": cells for index, cells in enumerate(columns.values())}
    if not any(map(number_share, table.columns)) and not any(
        cells.dtype == float for cells in columns.values()
    ):
        raise UserError(f"{path} has no column of results among {listed(table.names)}. Write one per output.")
    return pd.DataFrame(columns)


def _cells(table: Table, column: Column) -> np.ndarray:
    # A result that is NaN throughout must be seen, and a code such as 06001 is no number.
    if (number_share(column) or column.missing_texts().all()) and not matches(column.texts, r"^0\d+$").any():
        return table.numbers(column)
    labels, codes = column.labels()
    return np.array(labels, dtype=object)[codes]
