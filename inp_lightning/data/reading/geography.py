"""Counties, commuting flows, and plain matrices such as contact rates."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.grouping import check_repeats, refine
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.table import Table
from inp_lightning.errors import UserError

FIPS_NAMES = ("fips", "geoid", "county_fips", "fips_code")


def read_counties(path: str | Path) -> pd.DataFrame:
    """`fips`, `name` and `population`, in order of FIPS code. A county with no name is called by its code."""
    table = read_table(path, (*FIPS_NAMES, "name", "population"))
    fips = read_fips(table, table.require(*FIPS_NAMES))
    population = _people(table, table.require("population", "pop"))
    check_repeats(table, pd.factorize(fips)[0], [population], "county", "Keep one row per county")
    names = fips
    if column := table.find("name", "county", "county_name"):
        labels, codes = column.labels()
        names = np.where(column.equals(""), fips, np.array(labels)[codes])
    return _in_order({"fips": fips, "name": names, "population": population}, ["fips"])


def read_commuting(path: str | Path) -> pd.DataFrame:
    """`origin`, `destination` and `workers`, in order of the two FIPS codes."""
    table = read_table(path, ("origin", "destination", "workers"))
    ends = {name: read_fips(table, table.require(name)) for name in ("origin", "destination")}
    workers = _people(table, table.require("workers", "commuters", "flow"))
    pairs = refine(pd.factorize(ends["origin"])[0], ends["destination"])
    check_repeats(table, pairs, [workers], "origin and destination", "Add them up in one row")
    return _in_order(ends | {"workers": workers}, list(ends))


def read_matrix(path: str | Path) -> np.ndarray:
    """The (row, column) numbers of a file with no header. Lines of text above them are passed over."""
    table = read_table(path, has_header=False)
    matrix = np.column_stack([table.numbers(column, required=True) for column in table.columns])
    # Labels that are numbers would shift every entry by one place.
    if matrix.shape[1] > 2 and any(
        (matrix[0] == np.arange(matrix.shape[1]) + start).all() for start in (0, 1)
    ):
        raise UserError(f"{path}, row {table.rows[0]}: this row numbers the columns. Save the values alone.")
    return matrix


def read_fips(table: Table, column: Column) -> np.ndarray:
    """Five-digit county codes, with the leading zero that a spreadsheet drops."""
    # The Census Bureau's downloads put the kind of area before its code.
    bare = pc.replace_substring_regex(column.texts, "^0500000US", "")
    numbers = table.numbers(replace(column, texts=bare), required=True)
    column.refuse(
        (numbers % 1 != 0) | (numbers < 1000) | (numbers > 99999),
        "is not a county's FIPS code. Write its five digits, such as 06001",
    )
    return np.char.zfill(numbers.astype(int).astype("U5"), 5)


def _people(table: Table, column: Column) -> np.ndarray:
    counts = table.numbers(column, required=True)
    column.refuse(counts < 0, "is a negative number of people. Mend it")
    return counts


def _in_order(columns: dict[str, np.ndarray], keys: list[str]) -> pd.DataFrame:
    return pd.DataFrame(columns).drop_duplicates(keys).sort_values(keys, ignore_index=True)
