"""Days, given by number or by date, in a column or as one column each."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inp_lightning.data.formats.column import Column, matches
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading.names import DAY_NAMES
from inp_lightning.errors import notify

SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
MONTHS = "january february march april may june july august september october november december"
CACHED_DATES = 20_000
ISO_REMEDY = "Write dates as 2020-06-22"

_CLOCK = re.compile(r"[T ]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)(?:[-/.](\d{4})|[/.](\d\d))")
_MONTH_NAME = re.compile(r"(?:(\d\d?)[-. ]*([a-z]{3,})|([a-z]{3,})[-. ]+(\d\d?))[-., ]+(\d{4}|\d\d)")
_DAY_HEADER = re.compile(r"(?:day[ _.]?)?(-?\d+)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"([A-Za-z]+[ _]?)?\d+(?:\.\d+)?( ?[A-Za-z]+)?")


@dataclass(frozen=True, eq=False)
class Days:
    """Each row's day number. `origin` is the date of day 0, where the file has dates."""

    numbers: np.ndarray
    origin: datetime.date | None = None
    only_dates: bool = False


def day_columns(table: Table, besides: Iterable[Column | None] = ()) -> list[Column]:
    """The columns that tell the day, the one to trust first. Row names count if they are dates."""
    taken = list(besides)
    found = [column for name in DAY_NAMES if (column := table.find(name, besides=taken))]
    if not found and table.row_names and _is_date(table.row_names[0]):
        return [replace(table.row_names, name="date")]
    return found


def read_days(table: Table, columns: list[Column]) -> Days:
    dated = [each for each in columns if _is_date(each[0]) or _is_named_date(each)]
    numbered = [each for each in columns if each not in dated]
    # Weekday names beside the dates are no day numbers.
    numbered = [each for each in numbered if len(numbered) == len(columns) or number_share(each)]
    if not numbered:
        ordinals = read_dates(dated[0])
        return Days(
            (ordinals - ordinals.min()).astype(float), datetime.date.fromordinal(ordinals.min()), True
        )
    numbers = table.numbers(without_unit(numbered[0]), required=True)
    if dated:
        origins = read_dates(dated[0]) - numbers
        if np.ptp(origins) == 0 and origins[0] >= 1:
            return Days(numbers, datetime.date.fromordinal(int(origins[0])))
    return Days(numbers)


def holds_dates(column: Column) -> bool:
    return _is_date(column[0]) or (name_key(column.name) in DAY_NAMES and _is_named_date(column))


def _is_named_date(column: Column) -> bool:
    """Some tools call their step numbers `date`. No date is written with fewer than five digits."""
    return "date" in column.name.lower() and not matches(column.texts, r"^-?\d{1,4}([.,]\d+)?$").all()


def without_unit(column: Column) -> Column:
    """Times such as `3 days` or `t3` as bare numbers, where every cell has the same word."""
    if not (found := _WITH_UNIT.fullmatch(column[0])) or not any(found.groups()):
        return column
    pattern = rf"^{found[1] or ''}(\d+(?:\.\d+)?){(found[2] or '').removesuffix('s')}s?$"
    if not matches(column.texts, pattern).all():
        return column
    return replace(column, texts=pc.replace_substring_regex(column.texts, pattern, r"\1"))


def read_moments(column: Column) -> np.ndarray:
    """Each cell's date as its ordinal, with the time of day as a fraction. NaN for a cell that is no date."""
    texts, codes = column.labels()
    ordinals = max(
        ([_ordinal(text, order) for text in texts] for order in (True, False)), key=np.count_nonzero
    )
    moments = [
        day + _share_of_day(text) if day else np.nan for day, text in zip(ordinals, texts, strict=True)
    ]
    return np.array(moments)[codes]


def _share_of_day(text: str) -> float:
    if not (clock := _CLOCK.search(text)):
        return 0.0
    hours, minutes = map(int, re.findall(r"\d+", clock.group())[:2])
    hours = hours % 12 + 12 * (clock[3] == "PM") if clock[3] else hours
    return (3600 * hours + 60 * minutes + float((clock[1] or ":0")[1:])) / 86_400


def read_dates(column: Column) -> np.ndarray:
    """Each cell's date as its ordinal. Day and month stand in one order throughout a column."""
    texts, codes = column.labels()
    day_first, month_first = (np.array([_ordinal(text, order) for text in texts]) for order in (True, False))
    column.refuse(((day_first == 0) & (month_first == 0))[codes], f"is not a date. {ISO_REMEDY}")
    if not day_first.all() and not month_first.all():
        other = texts[int(day_first.argmin())]
        column.refuse((month_first == 0)[codes], f"has the day first, but {other!r} the month. {ISO_REMEDY}")
    if day_first.all() and month_first.all() and not all("." in text for text in texts):
        column.refuse((day_first != month_first)[codes], f"may have the day or the month first. {ISO_REMEDY}")
    ordinals = day_first if day_first.all() else month_first
    clocks = {
        (day, clock.group())
        for day, text in zip(ordinals, texts, strict=True)
        if (clock := _CLOCK.search(text))
    }
    if len(clocks) > len({day for day, _ in clocks}):
        column.refuse(codes >= 0, "is one of several times a day. Give day numbers, with fractions")
    if _is_serial(texts[0]):
        date = datetime.date.fromordinal(ordinals[0])
        notify(f"{column.describe(codes == 0)} is read as a spreadsheet's number for the date {date}.")
    return ordinals[codes]


def _is_serial(text: str) -> bool:
    return bool(re.fullmatch(r"[2-6]\d{4}([.,]0+)?", text))


def _is_date(text: str) -> bool:
    return not text.isdigit() and not _is_serial(text) and bool(_ordinal(text, True) or _ordinal(text, False))


@lru_cache(maxsize=CACHED_DATES)
def _ordinal(text: str, day_first: bool) -> int:
    """0 for a text that is no date."""
    if _is_serial(text):
        return SPREADSHEET_EPOCH + int(text[:5])
    text = _CLOCK.sub("", text).lower()
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = filter(None, found.groups())
    elif found := _YEAR_LAST.fullmatch(text):
        first, second, year = filter(None, found.groups())
        day, month = (first, second) if day_first else (second, first)
    elif found := _MONTH_NAME.fullmatch(text):
        day, name, year = found[1] or found[4], found[2] or found[3], found[5]
        month = next(
            (str(index) for index, full in enumerate(MONTHS.split(), 1) if full.startswith(name)), "0"
        )
    else:
        return 0
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return 0


def is_day_header(name: str) -> bool:
    return bool(_DAY_HEADER.fullmatch(name)) or _is_date(name.removeprefix("X"))


def stack_days(table: Table, besides: Sequence[Column] = ()) -> tuple[Table, np.ndarray] | None:
    """A table with one column per day as one with a row per day, and its values. None for any other table."""
    free = [column for column in table.columns if column not in besides]
    # R puts an X before a name that starts with a digit.
    days = {each: each.name.removeprefix("X") for each in free if _is_date(each.name.removeprefix("X"))}
    kind = "date"
    if days:
        # A mistyped date must be refused, not passed over.
        days |= {each: each.name for each in free if each.name[0].isdigit()}
    else:
        numbered = {each: _DAY_HEADER.fullmatch(each.name) for each in free}
        days = {each: found[1] for each, found in numbered.items() if found}
        kind = "date" if all(map(_is_serial, days.values())) else "day"
    if len(days) < 2 or not table.has_header:
        return None
    values = np.column_stack([table.numbers(column) for column in days]).ravel()
    others = tuple(column for column in table.columns if column not in days)
    cells = np.repeat(np.arange(len(table), dtype=np.int32), len(days))
    rows = table.rows[cells]
    codes = np.tile(np.arange(len(days), dtype=np.int32), len(table))
    day = Column(table.path, kind, pa.array(days.values(), pa.large_string()), codes, rows)
    row_names = table.row_names and table.row_names.take(cells, rows)
    return replace(
        table, columns=(day, *(each.take(cells, rows) for each in others)), row_names=row_names
    ), values
