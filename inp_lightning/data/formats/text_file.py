"""The cells of a CSV file. Arrow reads regular files fast. `csv` reads the rest, and explains faults."""

import csv
import re
import tempfile
from array import array
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from inp_lightning.data.formats.column import NUMERALS, Column, made_of, matches
from inp_lightning.data.formats.dialect import Dialect, find_dialect, is_remark, split_rows
from inp_lightning.data.formats.encoding import BLOCK_BYTES, detect_encoding, open_bytes, open_text
from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.formats.spelling import clean
from inp_lightning.data.formats.table import Table
from inp_lightning.errors import UserError, notify

SAMPLE_LINES = 100
LONGEST_LINE = 1_000_000
BATCH_CELLS = 500_000
_ONE_CELL = re.compile(r'"((?:[^"]|"")*)"[;,\t]*')
_NETLOGO_SPREADSHEET = re.compile(r'"?\[(all run data|final value|initial & final values)\]')

# For each column its parts, and for each row its number in the file.
Cells = tuple[list[list[pa.DictionaryArray]], np.ndarray]


def read_text_file(path: Path, expected: Collection[str], has_header: bool) -> Table:
    encoding = detect_encoding(path)
    try:
        with open_text(path, encoding) as file:
            lines = list(islice(iter(lambda: file.readline(LONGEST_LINE), ""), SAMPLE_LINES))
        if any(len(line) == LONGEST_LINE for line in lines):
            raise UserError(f"{path} has a line past the limit of {LONGEST_LINE:,} characters. Give a table.")
        dialect = find_dialect(lines, expected, has_header)
        if dialect is None:
            raise UserError(f"{path} is empty or holds no table. Save it again, with its rows.")
        if _is_quoted_whole(lines, dialect, expected, has_header):
            notify(
                f"{path}: each row is a single cell, as when a spreadsheet with another list separator saves a "
                "CSV file. The cells are split again."
            )
            with open_text(path, encoding) as file:
                return read_lines(path, map(_unquoted, file), expected, has_header)
        if any(_NETLOGO_SPREADSHEET.match(line) for line in lines):
            raise UserError(
                f"{path} is BehaviorSpace's spreadsheet output, with a column for each run. Run the experiment "
                "with its table output."
            )
        check_size(path, columns=dialect.width)
        parts, rows = _regular_cells(path, encoding, dialect) or _any_cells(path, encoding, dialect)
    except UnicodeError as error:
        raise UserError(f"{path} is not {encoding} throughout ({error}). Save it as UTF-8.") from error
    names = dialect.names or [""] * dialect.width
    columns = tuple(Column.from_parts(path, name, parts.pop(0), rows) for name in names)
    # Spreadsheets write semicolons, and tabs in UTF-16, in locales of either decimal mark.
    is_local = dialect.separator == ";" or (
        dialect.separator == "\t" and dialect.width > 1 and "16" in encoding
    )
    return Table(path, columns, None if is_local else ".", rows_above=dialect.rows_above)


def read_lines(path: Path, lines: Iterable[str], expected: Collection[str], has_header: bool) -> Table:
    """The table in lines of CSV that were made from the file at `path`."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "table.csv"
        with copy.open("w", encoding="utf-8", newline="") as file:
            file.writelines(lines)
        try:
            table = read_text_file(copy, expected, has_header)
        except UserError as error:
            raise UserError(str(error).replace(str(copy), str(path))) from error
    return replace(table, path=path, columns=tuple(replace(each, path=path) for each in table.columns))


def _unquoted(line: str) -> str:
    found = _ONE_CELL.fullmatch(line.strip())
    return found[1].replace('""', '"') + "\n" if found else line


def _is_quoted_whole(lines: list[str], dialect: Dialect, expected: Collection[str], has_header: bool) -> bool:
    last = [line.strip() for line in lines if line.strip()][-2:]
    if sum(map(bool, dialect.names or [])) > 1 or not all(map(_ONE_CELL.fullmatch, last)):
        return False
    inner = find_dialect([_unquoted(line) for line in lines], expected, has_header)
    if inner is None or inner.separator == " " or sum(map(bool, inner.names or [])) < 2:
        return False
    return len(next(split_rows([_unquoted(last[-1])], inner.separator))) == inner.width


def _regular_cells(path: Path, encoding: str, dialect: Dialect) -> Cells | None:
    if dialect.separator == " " or dialect.width == 1:
        return None
    names = [str(index) for index in range(dialect.width)]
    parts: list[list[pa.DictionaryArray]] = [[] for _ in names]
    count = 0
    try:
        with open_bytes(path) as file:
            for batch in pyarrow.csv.open_csv(
                file,
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=BLOCK_BYTES,
                    skip_rows=dialect.lines_above,
                    column_names=names,
                    encoding=encoding,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.separator, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
                ),
            ):
                count += len(batch)
                check_size(path, cells=count * dialect.width)
                for column, part in zip(parts, batch.columns, strict=True):
                    # Arrow lets a quote stay open to the end, and misses one that follows a space.
                    texts = part.dictionary
                    if not made_of(texts, NUMERALS) and matches(texts, '[\r\n]|^ +"|^#|^```').any():
                        return None
                    column.append(part)
    except pa.ArrowInvalid:
        return None
    return parts, np.arange(count, dtype=np.int32) + dialect.rows_above + 1


def _any_cells(path: Path, encoding: str, dialect: Dialect) -> Cells:
    parts: list[list[pa.DictionaryArray]] = [[] for _ in range(dialect.width)]
    numbers = array("i")
    rows = _full_rows(path, encoding, dialect, numbers)
    while batch := list(islice(rows, BATCH_CELLS // dialect.width)):
        check_size(path, cells=len(numbers) * dialect.width)
        for column, cells in zip(parts, zip(*batch, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()).dictionary_encode())
    return parts, np.array(numbers)


def _full_rows(path: Path, encoding: str, dialect: Dialect, numbers: "array[int]") -> Iterator[list[str]]:
    """The rows of data, each as wide as the header. Their places in the file are added to `numbers`."""
    width, number = dialect.width, dialect.rows_above
    named = max((index + 1 for index, name in enumerate(dialect.names or []) if name), default=width)
    with open_text(path, encoding) as file:
        reader = split_rows(islice(file, dialect.lines_above, None), dialect.separator, strict=True)
        try:
            for number, cells in enumerate(reader, dialect.rows_above + 1):
                # A full row that starts with # may hold a name.
                is_alone = not any(cells[1:]) and "".join(cells).startswith(("# ", "```"))
                if is_alone or (len(cells) != width and is_remark(cells)):
                    continue
                if len(cells) != width:
                    if not any(map(clean, cells)):
                        continue
                    if len(cells) < named or any(map(clean, cells[width:])):
                        raise UserError(
                            f"{path}, row {number}: expected {width} cells and found {len(cells)}, in "
                            f"{dialect.separator.join(cells)[:60]!r}. Complete or remove the row, and put "
                            f"quotes around a cell that holds {dialect.separator!r}."
                        )
                    cells = (cells + [""] * width)[:width]
                numbers.append(number)
                yield cells
        except csv.Error as error:
            raise UserError(
                f"{path}, row {number + 1}: a quote is not closed at the end of its cell ({error}). Mend it."
            ) from error
