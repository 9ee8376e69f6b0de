"""The file in which a program reports one run: an optional day or date, and one column per output."""

from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.data.tables.days import CLOCK_NAMES, day_columns, read_days
from inp_lightning.data.tables.numbers import number_share
from inp_lightning.data.tables.reader import read_table
from inp_lightning.data.tables.spelling import listed
from inp_lightning.errors import UserError


def read_series(path: str | Path) -> pd.DataFrame:
    """Numeric columns under the file's names, after `day` or `date` if the file tells the days."""
    table = read_table(path, ("day", "date"))
    if not table.has_header and len(table.columns) > 1:
        raise UserError(f"{path} has no header. Name its columns in the first row, such as day,infectious.")
    times = day_columns(table)
    if not times and len(table) > 1 and len(table.columns) > 1 and (clock := table.find(*CLOCK_NAMES)):
        times = [clock]
    previous_rows = np.append(table.rows_above, table.rows[:-1])
    gaps = table.rows > previous_rows + 1
    columns: dict[str, np.ndarray] = {}
    if times:
        days = read_days(table, times)
        if days.only_dates:
            columns["date"] = np.datetime64(days.origin) + days.numbers.astype(int)
        else:
            columns["day"] = days.numbers
    elif len(table.columns) == 1 and gaps.any() and not gaps.all():
        raise UserError(
            f"{path}, row {previous_rows[gaps.argmax()] + 1}: an empty row may be a day with no value. "
            "Remove it, or add a column 'day'."
        )
    # A result that is NaN throughout must be seen, not passed over as a column of text.
    outputs = [
        each
        for each in table.columns
        if each not in times and (number_share(each) or each.missing_texts().all())
    ]
    if not outputs:
        raise UserError(f"{path} has no column of results among {listed(table.names)}. Write one per output.")
    columns |= {each.name if table.has_header else "output_0": table.numbers(each) for each in outputs}
    return pd.DataFrame(columns)
