"""A sheet of an Excel workbook, which is then read as its CSV file would be."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

from inp_lightning.data.formats.limits import LIMITS, check_size
from inp_lightning.data.formats.sheet_survey import Survey, survey_sheet
from inp_lightning.data.formats.spelling import (
    BARE_FORMULA,
    MERGED_CELL,
    UNREAD_CELLS,
    listed,
    looks_numeric,
    name_key,
)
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
            sheets = [
                name for name in archive.namelist() if re.search(r"sheet[^/]*\.xml$", name, re.IGNORECASE)
            ]
            surveys = {name: survey_sheet(path, archive.open(name)) for name in sheets}
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                chosen = _choose(path, book.worksheets, sheet, expected)
                place = Path(f"{path}:{chosen.title}") if len(book.worksheets) > 1 else path
                rows = _rows(place, chosen, surveys.get(chosen._worksheet_path, Survey()))
                return read_lines(place, _lines(place, rows), expected, has_header)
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


def _rows(path: Path, sheet: Any, survey: Survey) -> Iterator[list[str]]:
    """Each row's texts up to its last. A formula with no value, or a merged cell, must never pass for a gap."""
    from openpyxl.utils import get_column_letter, range_boundaries

    if survey.formulas:
        notify(
            f"{path}, cell {next(iter(survey.formulas))}: the formula has no saved value "
            f"({len(survey.formulas):,} in all). {UNREAD_CELLS[BARE_FORMULA]}."
        )
    formulas: dict[int, list[int]] = {}
    for column, row, _, _ in map(range_boundaries, survey.formulas):
        formulas.setdefault(row, []).append(column)
    merged: dict[int, list[tuple[int, int, int]]] = {}
    for left, top, right, bottom in map(range_boundaries, survey.merged):
        merged.setdefault(top, []).append((left, right, bottom))
    # Labels are merged down the first columns, as pandas saves an index. A merged result may be a sum.
    tall = {left for top, ranges in merged.items() for left, _, bottom in ranges if bottom > top}
    held: dict[int, tuple[str, int]] = {}
    is_told = False
    for number, values in enumerate(sheet.values, 1):
        cells = {at: _text(cell) for at, cell in enumerate(values, 1) if cell is not None}
        cells |= dict.fromkeys(formulas.get(number, ()), BARE_FORMULA)
        held = {at: each for at, each in held.items() if each[1] >= number}
        cells |= {at: text for at, (text, _) in held.items()}
        for left, right, bottom in merged.get(number, ()):
            if not (text := cells.get(left, "")):
                continue
            is_label = not looks_numeric(text) or all(at in tall for at in cells if at < left)
            if right > left and looks_numeric(text):
                cells |= dict.fromkeys(range(left, min(right, LIMITS["columns"]) + 1), MERGED_CELL)
            elif bottom > number:
                held[left] = text if is_label else MERGED_CELL, bottom
                if is_label and not is_told:
                    is_told = True
                    notify(
                        f"{path}, cell {get_column_letter(left)}{number}: it is merged with those below it. Such "
                        "a label is read for each of its rows."
                    )
        width = max((at for at, text in cells.items() if text), default=0)
        check_size(path, columns=width)
        yield [cells.get(at, "") for at in range(1, width + 1)]


def _lines(path: Path, rows: Iterator[list[str]]) -> Iterator[str]:
    """Rows as wide as the widest of the first ones: a workbook stores no empty cells at a row's end."""
    first = list(islice(rows, SAMPLE_LINES))
    width, cells, blanks = max(map(len, first), default=0), 0, 0
    for row in chain(first, rows):
        if not row:
            blanks += 1
            continue
        cells += (blanks + 1) * max(len(row), width)
        check_size(path, cells=cells)
        line = io.StringIO()
        csv.writer(line).writerow([*row, *[""] * (width - len(row))])
        yield ("," * (width - 1) + "\r\n") * blanks + line.getvalue()
        blanks = 0


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(1)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    # A fourth decimal keeps 1.234 from being read by the decimal mark of some cell of text.
    if isinstance(cell, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", str(cell)):
        return f"{cell}0"
    return "" if cell is None else str(cell)
