"""Finding the separator and the header in the first lines of a text file."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from inp_lightning.data.formats.spelling import clean, looks_numeric, name_key

# In order of preference: a comma or a space may also stand inside a number.
SEPARATORS = "\t;|, "
_UNIT = re.compile(r"-*|\(.*\)|\[.*\]")
_FAILED_NUMBER = re.compile(r"-?(n/?an?|inf|null)", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")
_REMARK = re.compile(r"#(?![A-Z/0]+[!?]?$)|```|sep=")  # but not a spreadsheet error, such as #N/A


@dataclass(frozen=True)
class Dialect:
    """The data begin after `rows_above` rows, in `lines_above` lines. With no header, `names` is None."""

    separator: str
    names: list[str] | None
    width: int
    rows_above: int
    lines_above: int


def split_rows(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    """A `csv` reader, whose type has no public name."""
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def is_remark(cells: list[str]) -> bool:
    return bool(cells and _REMARK.match(cells[0]))


def find_dialect(lines: list[str], expected: Collection[str], has_header: bool) -> Dialect | None:
    """The reading that finds most of the `expected` names, and rows as wide as their header."""
    keys = {name_key(name) for name in expected}
    readings = []
    for separator in SEPARATORS:
        rows = list(_rows(lines, separator))
        if reading := _read(rows, separator, keys if has_header else None, lines):
            readings.append(reading)
    best = max(readings, key=lambda reading: reading[0])[1] if readings else None
    return _block_of_numbers(lines, has_header) or best if best and best.width == 1 else best


def _block_of_numbers(lines: list[str], has_header: bool) -> Dialect | None:
    """Numbers between spaces, below a preamble of any kind. The line above is their header if it is as wide."""
    rows = list(_rows(lines, " "))
    width = len(rows[-1].cells) if rows else 0
    block = list(
        takewhile(lambda row: len(row.cells) == width and all(map(looks_numeric, row.cells)), rows[::-1])
    )
    has_thousands = all(re.fullmatch(r"-?\d{1,3}( \d{3})+([.,]\d+)?", " ".join(row.cells)) for row in block)
    if width < 2 or len(block) < 2 or len(block) == len(rows) or has_thousands:
        return None
    first, above = block[-1], rows[-len(block) - 1]
    names = above.cells[above.cells[0] == "#" :]
    is_header = has_header and len(names) == width and names[0] != "@"
    if not is_header and not above.cells[0].startswith(("#", "@")):
        return None
    return Dialect(" ", names if is_header else None, width, first.number - 1, first.lines_above)


@dataclass(frozen=True)
class _Row:
    cells: list[str]
    number: int
    lines_above: int
    last_line: int

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_number(self) -> bool:
        is_gap = all(_FAILED_NUMBER.fullmatch(cell) for cell in self.filled)
        return is_gap or (not is_remark(self.cells) and any(map(looks_numeric, self.cells)))

    @property
    def is_units(self) -> bool:
        return all(_UNIT.fullmatch(cell) for cell in self.cells)


def _rows(lines: list[str], separator: str) -> Iterator[_Row]:
    reader, lines_above = split_rows(lines, separator), 0
    try:
        for number, cells in enumerate(reader, 1):
            row = _Row([clean(cell) for cell in cells], number, lines_above, reader.line_num)
            lines_above = reader.line_num
            if row.filled:
                yield row
    except csv.Error:
        return  # a quote that is never closed, which reading the cells reports with its row


def _read(
    rows: list[_Row], separator: str, keys: set[str] | None, lines: list[str]
) -> tuple[tuple[int, ...], Dialect] | None:
    header, found = (None, 0) if keys is None else _header(rows, keys)
    if header is None:
        first = next((row for row in rows if row.has_number and not _is_title(row)), None)
        if first is None:
            return None
        dialect = Dialect(separator, None, len(first.cells), first.number - 1, first.lines_above)
        numbers = sum(map(looks_numeric, first.cells))
        return (0, numbers == len(first.filled) > 1 and separator != ",", numbers > 1, 0), dialect

    names = [re.sub(r"^#\s+", "", header.cells[0]), *header.cells[1:]]
    if separator == " " and names[0] == "#":
        del names[0]
    below = [row for row in rows if row.number > header.number and not is_remark(row.cells)]
    # Alone in its row, a dash is a missing value.
    last = below.pop(0) if below and below[0].is_units and below[0].cells != ["-"] else header
    if below and len(below[0].cells) == len(names) + 1 and below[0].cells[-1]:
        # R's write.table quotes its row names, and leaves their column out of the header.
        names = ["", *names] if lines[below[0].lines_above].startswith('"') else names
    fits = not below or len(below[0].filled) <= len(names) <= len(below[0].cells)
    dialect = Dialect(separator, names, len(names), last.number, last.last_line)
    if separator == " " and not fits:
        found = 0  # words of a title
    return (found, fits and len(names) > 1, fits, len(header.filled)), dialect


def _is_title(row: _Row) -> bool:
    return 0 < 2 * sum(map(looks_numeric, row.cells)) < len(row.filled)


def _has_date_below(rows: list[_Row], row: _Row) -> bool:
    return any(_DATE.fullmatch(cell) for each in rows if each.number > row.number for cell in each.cells)


def _header(rows: list[_Row], keys: set[str]) -> tuple[_Row | None, int]:
    """The header, and how many of the `keys` it names."""

    def rank(row: _Row) -> tuple[int, int, int]:
        found = len(keys.intersection(name_key(cell) for cell in row.cells if not cell[:1].isdigit()))
        return found, len(row.filled), -sum(cell[0].isdigit() for cell in row.filled)

    best = max(rows, key=rank, default=None)
    if best and rank(best)[0]:
        # In a long table an expected name is also a cell, in a row that has a date where the header has a name.
        first = rows[0]
        is_plain = len(set(first.filled)) == len(first.cells) == len(best.cells) > 2 and not is_remark(
            first.cells
        )
        is_data = any(map(_DATE.fullmatch, best.cells)) and not any(
            cell[:1].isdigit() for cell in first.cells
        )
        return first if is_plain and is_data and _has_date_below(rows, best) else best, rank(best)[0]
    data = next((index for index, row in enumerate(rows) if row.has_number), 1)
    above = [row for row in rows[:data] if not row.is_units]
    above = [row for row in above if not is_remark(row.cells)] or [
        row for row in above[-1:] if len(row.cells) > 1 or len(row.cells[0].split()) == 2
    ]
    # In a single column, only an empty row tells a title from a header with a bad value below it.
    while len(above) > 1 and len(above[-1].cells) == 1 and above[-1].number == above[-2].number + 1:
        above.pop()
    return max(reversed(above), key=lambda row: len(row.filled), default=None), 0
