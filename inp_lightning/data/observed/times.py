"""When each row of an observed file was seen: by day number, date, week or month."""

import calendar
import datetime
import re
from dataclasses import dataclass

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.quantities import words
from inp_lightning.data.reading.days import CLOCK_NAMES, _is_date, day_columns, read_dates, read_days
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, notify

WEEK_SYSTEMS = {"iso": calendar.MONDAY, "mmwr": calendar.SUNDAY}  # the day on which a week starts
_SYSTEM = r"(?:iso|mmwr|cdc|epi|epidemiological|calendar|report|reporting)?"
_WEEK = re.compile(_SYSTEM + r"(?:year|yr)?(?:week|wk)s?(?:no|nr|num|number|ofyear)?")
_YEAR = re.compile(_SYSTEM + r"(?:year|yr)")
_MONTH = re.compile(r"(?:year)?month")
_YEAR_AND_PART = re.compile(r"((?:19|20)\d\d)[-/_ ]?(?:e?w|m)?[-_ ]?(\d\d?)(?:\.0)?", re.IGNORECASE)
_PERIOD_DATE = re.compile(r"(?:week|period|month)(?:start|end|begin|commenc|of$)\w*")
_START = re.compile(r"start|begin|commenc|^weekof$|^wc$")


@dataclass(frozen=True, eq=False)
class Times:
    """`numbers` are date ordinals where `dated`, and otherwise the file's own numbers.

    `period` is "week" or "month" where rows are named as such, and their dates are then the last days.
    `marks` is "start" or "end" where the file says which day of a period its dates are.
    `origin` is the date of day 0, where the file has both numbers and dates.
    """

    numbers: np.ndarray
    dated: bool = False
    period: str | None = None
    marks: str | None = None
    origin: datetime.date | None = None


def time_columns(table: Table, problem: Problem) -> list[Column]:
    """Every column that tells the time, and so is no output."""
    outputs = [table.find(name) for name in problem.outputs]
    clock = table.find(*CLOCK_NAMES, besides=outputs)
    found = day_columns(table, outputs) or ([clock] if clock else [])
    return found + [
        column
        for column in table.columns
        if column not in (*outputs, *found)
        and (_is_dated(column) or any(_is(kind, column) for kind in (_WEEK, _YEAR, _MONTH)))
    ]


def read_times(
    table: Table, problem: Problem, first_date: datetime.date | None, weeks: str | None = None
) -> Times:
    """`first_date` is that of the simulator's first day, where it is known."""
    columns = time_columns(table, problem)
    if not columns and len(problem.days) > 1:
        raise UserError(f"{table.path} has no column 'day' or 'date' among {listed(table.names)}. Add one.")
    if not columns:
        return Times(np.full(len(table), float(problem.days[0])))
    week, year, month = (
        next((each for each in columns if _is(kind, each) and not _is_date(each[0])), None)
        for kind in (_WEEK, _YEAR, _MONTH)
    )
    plain = [each for each in columns if each not in (week, year, month)]
    if plain and not (year and month and not any(_is_date(each[0]) for each in plain)):
        return _read_plain(table, plain, first_date is not None)
    if week and (year or _YEAR_AND_PART.fullmatch(week[0])):
        return Times(_week_ends(table, year, week, first_date, weeks), True, "week", "end")
    if week:
        return Times(table.numbers(week, required=True), period="week")
    if month and (year or _YEAR_AND_PART.fullmatch(month[0])):
        return _read_months(table, year, month, plain[0] if plain else None)
    return Times(table.numbers(columns[0], required=True))


def _is(kind: re.Pattern[str], column: Column) -> bool:
    return bool(kind.fullmatch("".join(words(column.name))))


def _is_dated(column: Column) -> bool:
    return _is_date(column[0]) or (_is(_PERIOD_DATE, column) and not _is(_WEEK, column))


def _marks(column: Column) -> str | None:
    name = "".join(words(column.name))
    return "start" if _START.search(name) else "end" if "end" in name.replace("calendar", "") else None


def _read_plain(table: Table, columns: list[Column], prefers_dates: bool) -> Times:
    dated = [each for each in columns if _is_dated(each) or "date" in each.name.lower()]
    dated.sort(key=lambda column: _marks(column) != "end")
    if len(dated) < len(columns):
        days = read_days(table, [each for each in columns if each not in dated[1:]])
        if not days.only_dates and not (days.origin and prefers_dates):
            return Times(days.numbers, origin=days.origin)
    return Times(read_dates(dated[0]).astype(float), True, marks=_marks(dated[0]))


def _years_and_parts(table: Table, year: Column | None, part: Column) -> np.ndarray:
    """(row, 2) years, and weeks or months in them."""
    texts, codes = part.labels()
    found = [_YEAR_AND_PART.fullmatch(text) for text in texts]
    if year is None or all(found):
        is_unread = np.array([each is None for each in found])
        part.refuse(is_unread[codes], "has no year and number. Write it as 2024-W02, or 2024-01 for a month")
        return np.array([[int(each[1]), int(each[2])] for each in found if each])[codes]
    years = table.numbers(year, required=True)
    year.refuse((years % 1 != 0) | (years < 1000) | (years > 9000), "is not a year. Write it in four digits")
    if number_share(part) == 1:
        return np.column_stack([years, table.numbers(part, required=True)]).astype(int)
    names = {name[:3].lower(): index for index, name in enumerate(calendar.month_name) if name}
    plain = [re.fullmatch(r"(?:e?w(?:eek|k)? ?)?(\d\d?)", text.lower()) for text in texts]
    numbers = [
        int(each[1]) if each else names.get(text[:3].lower(), 0)
        for each, text in zip(plain, texts, strict=True)
    ]
    return np.column_stack([years.astype(int), np.array(numbers)[codes]])


def _read_months(table: Table, year: Column | None, month: Column, day: Column | None) -> Times:
    pairs = _years_and_parts(table, year, month)
    month.refuse((pairs[:, 1] < 1) | (pairs[:, 1] > 12), "is not a month. Number months from 1 to 12")
    firsts = np.array([float(datetime.date(y, m, 1).toordinal()) for y, m in pairs.tolist()])
    lengths = np.array([calendar.monthrange(*pair)[1] for pair in pairs.tolist()])
    if day is None:
        return Times(firsts + lengths - 1, True, "month", "end")
    days = table.numbers(day, required=True)
    day.refuse((days < 1) | (days > lengths), "is not a day of its month. Mend it, or remove year and month")
    return Times(firsts + days - 1, True)


def _first_week(year: int, system: str) -> int:
    """The ordinal of the day on which week 1 starts. In both systems that week holds 4 January."""
    fourth = datetime.date(year, 1, 4)
    return fourth.toordinal() - (fourth.weekday() - WEEK_SYSTEMS[system]) % 7


def _week_ends(
    table: Table, year: Column | None, week: Column, first_date: datetime.date | None, system: str | None
) -> np.ndarray:
    years, numbers = _years_and_parts(table, year, week).T
    ends, exists = {}, {}
    for each in WEEK_SYSTEMS:
        first, following = (
            np.array([_first_week(y + ahead, each) for y in years.tolist()]) for ahead in (0, 1)
        )
        ends[each] = first + 7.0 * numbers - 1
        exists[each] = (numbers >= 1) & (ends[each] < following)
    names = "".join(words(week.name) + words(year.name if year else ""))
    if system is None and re.search("iso|mmwr|cdc|epi", names):
        system = "iso" if "iso" in names else "mmwr"
    if system is None and exists["iso"].all() != exists["mmwr"].all():
        system = "iso" if exists["iso"].all() else "mmwr"
    if system is None and re.search(r"\d-?W\d", week[0], re.IGNORECASE):
        system = "iso"
    if system is None:
        starting = [each for each, day in WEEK_SYSTEMS.items() if first_date and first_date.weekday() == day]
        shifts = ends["iso"] - ends["mmwr"]
        if not starting and (np.ptp(shifts) or (first_date and np.abs(shifts).max() > 1)):
            raise UserError(
                f"{table.path}: in these years ISO and MMWR weeks are numbered a week apart. Say which "
                f"{week.name!r} holds: weeks=iso or weeks=mmwr."
            )
        system = starting[0] if starting else "mmwr"
        other, first_day = "mmwr" if system == "iso" else "iso", calendar.day_name[WEEK_SYSTEMS[system]]
        notify(
            f"{table.path}: {week.name!r} is read as {system.upper()} weeks, which start on {first_day}. "
            f"If not, set weeks={other}."
        )
    week.refuse(
        ~exists[system], f"is not among the {system.upper()} weeks of its year. Mend it, or set weeks"
    )
    return ends[system]
