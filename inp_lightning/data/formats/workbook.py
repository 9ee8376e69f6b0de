"""A sheet of an Excel workbook, which is then read as its CSV file would be."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.formats.text_file import SAMPLE_LINES, read_lines
from inp_lightning.errors import UserError, notify

WORKBOOK_MARK = b"PK\x03\x04"


def split_sheet(path: str | Path) -> tuple[Path, str | None]:
    """The file and the sheet of `book.xlsx:Sheet`."""
    found = re.fullmatch(r"(.+\.xls[xm]):([^:/]+)", str(path), re.IGNORECASE)
    return Path(found[1] if found else path).expanduser(), found[2] if found else None


def read_workbook(path: Path, sheet: str | None, expected: Collection[str], has_header: bool) -> Table:
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, bytes=sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                chosen = _choose(path, book.worksheets, sheet, expected)
                place = Path(f"{path}:{chosen.title}") if len(book.worksheets) > 1 else path
                return read_lines(place, _lines(place, chosen), expected, has_header)
    except UserError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise UserError(
            f"{path} is a zip archive, but not an intact Excel workbook. Save the table as CSV, Parquet or .xlsx."
        ) from error


def _choose(path: Path, sheets: list[Any], name: str | None, expected: Collection[str]) -> Any:
    titles = listed([sheet.title for sheet in sheets])
    for sheet in sheets:
        sheet.reset_dimensions()  # which some programs state wrongly
    if name is not None:
        if not (found := [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]):
            raise UserError(f"{path} has no sheet {name!r}. Its sheets are {titles}.")
        return found[0]
    keys, scores = set(map(name_key, expected)), {}
    for sheet in sheets:
        rows = [list(filter(None, map(_text, row))) for row in islice(sheet.values, SAMPLE_LINES)]
        if any(rows) and sheet.sheet_state == "visible":
            scores[sheet] = max(len(keys.intersection(map(name_key, row))) for row in rows)
    if not scores:
        raise UserError(f"{path} is empty or holds no table. Save it again, with its rows.")
    best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
    if others and scores[others[0]] == scores[best]:
        raise UserError(f"{path} has the sheets {titles}. Say which to read, as in {path}:{best.title}.")
    if others:
        notify(
            f"{path}: of the sheets {titles}, {best.title!r} is read. Name another as {path}:{others[0].title}."
        )
    return best


def _lines(path: Path, sheet: Any) -> Iterator[str]:
    """Rows as wide as the widest of the first ones: a workbook stores no empty cells at a row's end."""
    width, cells = max(map(len, islice(sheet.values, SAMPLE_LINES)), default=0), 0
    check_size(path, columns=width)
    for row in sheet.values:
        cells += max(len(row), width)
        check_size(path, cells=cells)
        line = io.StringIO()
        csv.writer(line).writerow([*map(_text, row), *[""] * (width - len(row))])
        yield line.getvalue()


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(1)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    # A fourth decimal keeps 1.234 from being read by the decimal mark of some cell of text.
    if isinstance(cell, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", str(cell)):
        return f"{cell}0"
    return "" if cell is None else str(cell)
