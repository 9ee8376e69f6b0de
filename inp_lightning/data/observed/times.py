"""When each row of an observed file was seen: by day number, date, week or month."""

import calendar
import datetime
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.weeks import HALF_YEAR, after_new_year, own_years, week_ends
from inp_lightning.errors import notify

YEAR_AND_PART = re.compile(r"((?:19|20)\d\d)[-/_ ]?(?:e?w|m)?[-_ ]?(\d\d?)(?:\.0)?", re.IGNORECASE)
SEASON = re.compile(r"((?:19|20)\d\d) ?[-/_] ?(?:19|20)?\d\d")
EPOCH = datetime.date(1970, 1, 1).toordinal()


@dataclass(frozen=True, eq=False)
class Times:
    """`numbers` are date ordinals where `dated`, and otherwise the file's own numbers.

    `period` is "week" or "month" where rows are named as such, and their dates are then the last days.
    `marks` is "start" or "end" where the file says which day of a period its dates are, and "first" where weeks
    are counted from the simulator's first. `ends` are the last days
    of the dates' weeks, where another column names those. `window` is the days from a column of first days to one
    of last days, where they overlap. `origin` is the date of day 0, where the file has both numbers and dates.
    """

    numbers: np.ndarray
    dated: bool = False
    period: str | None = None
    marks: str | None = None
    origin: datetime.date | None = None
    ends: np.ndarray | None = None
    window: float | None = None

    def take(self, rows: np.ndarray) -> "Times":
        return replace(self, numbers=self.numbers[rows], ends=None if self.ends is None else self.ends[rows])

    def moved(self, by: np.ndarray) -> "Times":
        return replace(self, numbers=self.numbers + by, ends=None if self.ends is None else self.ends + by)


def dates_of(start_date: str, days: np.ndarray) -> pd.DatetimeIndex:
    """The dates that lie these calendar days after day 0."""
    return pd.Timestamp(start_date) + pd.to_timedelta(days, unit="D")


def day_of_month(ordinals: np.ndarray) -> np.ndarray:
    dates = (ordinals - EPOCH).astype("int64").astype("datetime64[D]")
    return (dates - dates.astype("datetime64[M]")).astype(int) + 1


def has_year(part: Column) -> bool:
    return bool(YEAR_AND_PART.fullmatch(part[0]))


def part_numbers(table: Table, part: Column) -> np.ndarray:
    """The number of each week or month, without its year."""
    texts, codes = part.labels()
    found = [YEAR_AND_PART.fullmatch(text) for text in texts]
    if all(found):
        return np.array([int(each[2]) for each in found if each])[codes]
    if number_share(part) == 1:
        return table.numbers(part, required=True)
    names = {name[:3].lower(): index for index, name in enumerate(calendar.month_name) if name}
    plain = [re.fullmatch(r"(?:(?:e?w(?:eek|k)?|kw|se?)[ -]?)?(\d\d?)", text.lower()) for text in texts]
    numbers = np.array(
        [
            int(each[1]) if each else names.get(text[:3].lower(), -1)
            for each, text in zip(plain, texts, strict=True)
        ]
    )
    part.refuse(numbers[codes] < 0, "is no week or month. Write its number")
    return numbers[codes]


def _years_and_parts(table: Table, year: Column | None, part: Column) -> np.ndarray:
    """(row, 2) years, and weeks or months in them."""
    texts, codes = part.labels()
    found = [YEAR_AND_PART.fullmatch(text) for text in texts]
    if year is None or all(found):
        is_unread = np.array([each is None for each in found])
        part.refuse(is_unread[codes], "has no year and number. Write it as 2024-W02, or 2024-01 for a month")
        return np.array([[int(each[1]), int(each[2])] for each in found if each])[codes]
    years = table.numbers(year, required=True)
    year.refuse((years % 1 != 0) | (years < 1000) | (years > 9000), "is not a year. Write it in four digits")
    return np.column_stack([years, part_numbers(table, part)]).astype(int)


def read_months(table: Table, year: Column | None, month: Column, day: Column | None) -> Times:
    pairs = _years_and_parts(table, year, month)
    month.refuse((pairs[:, 1] < 1) | (pairs[:, 1] > 12), "is not a month. Number months from 1 to 12")
    firsts = np.array([float(datetime.date(y, m, 1).toordinal()) for y, m in pairs.tolist()])
    lengths = np.array([calendar.monthrange(*pair)[1] for pair in pairs.tolist()])
    if day is None:
        return Times(firsts + lengths - 1, True, "month", "end")
    days = table.numbers(day, required=True)
    day.refuse((days < 1) | (days > lengths), "is not a day of its month. Mend it, or remove year and month")
    return Times(firsts + days - 1, True)


def read_weeks(
    table: Table,
    year: Column | None,
    week: Column,
    first_date: datetime.date | None,
    system: str | None,
    own_days: tuple[float, ...],
) -> Times:
    """`year` may name seasons. `first_date` is that of the first of the simulator's `own_days`."""
    if has_year(week) or (year and not SEASON.fullmatch(year[0])):
        pairs = _years_and_parts(table, year, week)
        pairs[:, 0] = own_years(week, pairs[:, 0], pairs[:, 1], first_date)
        return Times(week_ends(week, year, pairs, first_date, system), True, "week", "end")
    numbers = part_numbers(table, week)
    if year:
        years = _years_of_seasons(year, numbers)
    else:
        is_after = after_new_year(numbers, by_gap=numbers.max() > max(own_days) or len(own_days) > 53)
        if not is_after.any():
            return Times(numbers.astype(float), period="week")
        first = numbers[~is_after].min()
        if first_date is None:
            notify(
                f"{table.path}: {week.name!r} passes the turn of the year, so its weeks are read in a row from week "
                f"{first:g}, which starts the simulation. Set start_date, or add a column 'year', to change that."
            )
            running = numbers + is_after * max(numbers.max(), 52) - first
            return Times(running.astype(float), period="week", marks="first")
        week_then = first_date.timetuple().tm_yday / 7
        years = first_date.year + round((week_then - first) / 52) + is_after
        notify(
            f"{table.path}: {week.name!r} passes the turn of the year, and is read from week {first:g} of "
            f"{years.min()} on. Add a column 'year' to change that."
        )
    pairs = np.column_stack([years, numbers]).astype(int)
    return Times(week_ends(week, year, pairs, first_date, system), True, "week", "end")


def _years_of_seasons(season: Column, numbers: np.ndarray) -> np.ndarray:
    texts, codes = season.labels()
    found = [SEASON.fullmatch(text) for text in texts]
    season.refuse(np.array([each is None for each in found])[codes], "is no season. Write it as 2024/25")
    years = np.array([int(each[1]) for each in found if each])[codes]
    for code in range(len(texts)):
        rows = codes == code
        is_after = after_new_year(numbers[rows])
        if not is_after.any() and numbers[rows].min() <= HALF_YEAR:
            season.refuse(
                rows & (numbers[rows].max() >= 52),
                "is a season whose first week is unclear. Give the year of each week in a column 'year'",
            )
            is_after[:] = True
        years[rows] += is_after
    return years
