"""The one reader of users' tables, in CSV, Parquet, Excel or NetCDF."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.formats.netcdf import NETCDF_MARKS, netcdf_frame
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import clean, looks_numeric, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.formats.text_file import read_text_file
from inp_lightning.data.formats.workbook import WORKBOOK_MARK, read_workbook, split_sheet
from inp_lightning.errors import UserError, notify

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | Path | pd.DataFrame"

_NO_NAME = re.compile(r"|Unnamed: \d+|\.\.\.\d+|__index_level_\d+__")
BATCH_ROWS, FEW_ROWS = 1 << 18, 256
TOTAL_LABELS = ("total", "totals", "grand_total", "sum")


def read_table(path: TableSource, expected: Collection[str] = (), *, has_header: bool = True) -> Table:
    """A file's rows of data. The `expected` column names, where it has them, tell its header from a title.

    Without a header, the columns are named 1, 2, ... and `Table.has_header` is false.
    """
    if isinstance(path, str | os.PathLike):
        table = _read_file(*split_sheet(os.fspath(path)), expected, has_header)
    else:
        table = _from_frame(path)
    table = table.take(_holds_data(table))
    if not len(table):
        raise UserError(f"{table.path} has no rows of data below its header. Save it again, with its rows.")
    return _without_total(_named(table, expected))


def _read_file(path: Path, sheet: str | None, expected: Collection[str], has_header: bool) -> Table:
    try:
        check_size(path, bytes=path.stat().st_size)
        with path.open("rb") as file:
            mark = file.read(4)
        if mark == b"PAR1":
            return _read_parquet(path)
        if mark in NETCDF_MARKS:
            return _from_frame(netcdf_frame(path), path)
        if mark == WORKBOOK_MARK:
            return read_workbook(path, sheet, expected, has_header)
        return read_text_file(path, expected, has_header)
    except FileNotFoundError as error:
        raise UserError(
            f"There is no file {path}. Check the path, which starts from {Path.cwd()}."
        ) from error
    except (OSError, EOFError, zlib.error, pa.ArrowException) as error:
        raise UserError(f"Cannot read {path}: {error}. Give an intact CSV, Parquet or Excel file.") from error


def _from_frame(frame: "pd.DataFrame", path: Path = Path("DataFrame")) -> Table:
    import pandas as pd  # slow to import, and simulator workers seldom need it

    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise UserError(
            f"Cannot read this {type(frame).__name__}. Give a file's path, or a DataFrame with rows."
        )
    rows = np.arange(1, len(frame) + 1, dtype=np.int32)
    check_size(path, rows=len(frame), columns=frame.shape[1], cells=frame.size)
    # An unnamed index of numbers is only what a filter left.
    is_data = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
    frame = frame.reset_index(drop=not is_data or frame.index.name in frame.columns)
    texts = (
        (name, pa.array(cells.astype("string").tolist(), pa.string(), from_pandas=True))
        for name, cells in frame.items()
    )
    return Table(
        path,
        tuple(Column.from_parts(path, clean(str(name)), [_as_texts(cells)], rows) for name, cells in texts),
    )


def _read_parquet(path: Path) -> Table:
    import pyarrow.parquet  # slow to import, and simulator workers seldom need it

    metadata = pyarrow.parquet.read_metadata(path)
    count, groups = metadata.num_rows, [*map(metadata.row_group, range(metadata.num_row_groups))]
    fields = [field for field in metadata.schema.to_arrow_schema() if not pa.types.is_nested(field.type)]
    check_size(path, rows=count, columns=len(fields), cells=count * len(fields))
    if not fields:
        raise UserError(f"{path} has no column of plain values. Save one value in each cell.")
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    check_size(path, bytes=sum(chunk.total_uncompressed_size for chunk in chunks))
    # A text that is stored once may stand in millions of cells, so texts are measured before they are spelled out.
    texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type.endswith("BYTE_ARRAY")}
    piecemeal = {
        chunk.path_in_schema
        for chunk in chunks
        if chunk.physical_type.startswith("FIXED") or any("BYTE_ARRAY" in each for each in chunk.encodings)
    }
    rows, columns, size = np.arange(1, count + 1, dtype=np.int32), [], 0
    with pyarrow.parquet.ParquetFile(path, read_dictionary=list(texts - piecemeal)) as file:
        for field in fields:
            batch_rows, parts = FEW_ROWS if field.name in piecemeal else BATCH_ROWS, []
            for batch in file.iter_batches(batch_rows, columns=[field.name], use_threads=False):
                parts.append(part := _as_texts(batch.column(0)))
                if field.name in texts:
                    size += pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() or 0
                    check_size(path, "Leave out its longest texts", bytes=size)
            columns.append(Column.from_parts(path, clean(field.name), parts, rows))
    columns.sort(key=lambda column: not _NO_NAME.fullmatch(column.name))  # pandas puts its index last
    return Table(path, tuple(columns))


def _as_texts(cells: pa.Array) -> pa.DictionaryArray:
    if pa.types.is_dictionary(cells.type):
        used = cells.indices.dictionary_encode(null_encoding="encode")
        texts = _as_texts(cells.dictionary.take(used.dictionary))
        return pa.DictionaryArray.from_arrays(texts.indices.take(used.indices), texts.dictionary)
    if pa.types.is_duration(cells.type):
        cells = pa.array(cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "D"))
    encoded = cells.dictionary_encode(null_encoding="encode")
    return pa.DictionaryArray.from_arrays(encoded.indices, encoded.dictionary.cast(pa.string()))


def _holds_data(table: Table) -> np.ndarray:
    """False for blank rows, and for the header where joining files has repeated it."""
    blank, header = np.ones(len(table), bool), np.ones(len(table), bool)
    for column in table.columns:
        if blank.any():
            blank &= column.equals("")
        if header.any():
            header &= column.equals(column.name)
    return ~(blank | header)


def _named(table: Table, expected: Collection[str]) -> Table:
    """The table with a distinct name for each column, and its row names set apart."""
    filled = [column for column in table.columns if column.name or not column.equals("").all()]
    if not any(table.names):
        numbered = (replace(column, name=str(index)) for index, column in enumerate(filled, 1))
        return replace(table, columns=tuple(numbered), has_header=False)
    first = table.columns[0]
    # R calls the row names X once it has read them back.
    is_counter = first.name == "X" and "x" not in map(name_key, expected) and _counts_rows(first)
    row_names = first if first in filled and (is_counter or _NO_NAME.fullmatch(first.name)) else None
    columns = []
    for column in filled:
        if column is not row_names and not _NO_NAME.fullmatch(column.name):
            columns.append(column)
        elif not column.name and column is not row_names:
            column.refuse(
                ~column.equals(""), "stands in a column with no name. Name the column, or remove it"
            )
    if not columns:
        raise UserError(f"{table.path} has no named column. Put the names of the columns in its first row.")
    name, count = Counter(column.name for column in columns).most_common(1)[0]
    if count > 1:
        raise UserError(f"{table.path} has {count} columns named {name!r}. Remove or rename all but one.")
    return replace(table, columns=tuple(columns), row_names=row_names)


def _counts_rows(column: Column) -> bool:
    return all(column[cell] == str(cell + 1) for cell in range(min(len(column), 1000)))


def _without_total(table: Table) -> Table:
    """Drop a last row of totals. The label is not proof enough, since "total" may also be a category."""
    last = len(table) - 1
    label = next((each for each in (table.row_names, *table.columns) if each and each[last]), None)
    if not last or label is None or name_key(label[last]) not in TOTAL_LABELS:
        return table
    above = table.take(np.arange(last))
    heads_numbers = label.equals(label[last]).sum() == 1 and looks_numeric(label[0])
    if heads_numbers or (last > 1 and any(_ends_in_sum(table, column) for column in table.columns)):
        notify(f"{table.path}, row {table.rows[last]}: this row of totals is left out.")
        return above
    return table


def _ends_in_sum(table: Table, column: Column) -> bool:
    if number_share(column) < 1:
        return False
    values = table.numbers(column)
    return bool(values[-1] and np.isclose(np.nansum(values[:-1]), values[-1]))
