"""Numbered weeks, in the ISO and the MMWR calendar, and across the turn of a year."""

import calendar
import datetime
import re

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.observed.quantities import words
from inp_lightning.errors import UserError, notify

WEEK_SYSTEMS = {"iso": calendar.MONDAY, "mmwr": calendar.SUNDAY}  # the day on which a week starts
HALF_YEAR = 26  # weeks
LONGEST_PAUSE = 8  # weeks with no row, around the turn of a year


def first_week(year: int, system: str) -> int:
    """The ordinal of the day on which week 1 starts. In both systems that week holds 4 January."""
    fourth = datetime.date(year, 1, 4)
    return fourth.toordinal() - (fourth.weekday() - WEEK_SYSTEMS[system]) % 7


def week_of(dates: np.ndarray, system: str) -> tuple[np.ndarray, np.ndarray]:
    """For date ordinals, the number and the last day of their weeks."""
    ends = dates + (WEEK_SYSTEMS[system] - dates) % 7  # the ordinal 1 is a Monday
    distinct, codes = np.unique(ends, return_inverse=True)
    middles = (datetime.date.fromordinal(int(end) - 3).timetuple().tm_yday for end in distinct)
    return np.array([(day - 1) // 7 + 1 for day in middles])[codes], ends


def named_system(week: Column, year: Column | None) -> str | None:
    names = "".join(words(week.name) + words(year.name if year else ""))
    return ("iso" if "iso" in names else "mmwr") if re.search("iso|mmwr|cdc|epi", names) else None


def after_new_year(numbers: np.ndarray, by_gap: bool = True) -> np.ndarray:
    """Which of some weeks with no year follow the turn of a year: by the rows' order, or `by_gap` in the numbers."""
    order = numbers[np.sort(np.unique(numbers, return_index=True)[1])]
    if order.min() >= 0 and order.max() <= 53 and np.ptp(order) >= 52 - LONGEST_PAUSE:
        for run in (order, order[::-1]):
            if len(run) > 2 and (np.diff(run) < 0).sum() == 1 and run[-1] < run[0]:
                return numbers < run[0]
        gaps = np.diff(distinct := np.sort(order))
        if by_gap and gaps.max() > 2 * LONGEST_PAUSE:
            return numbers <= distinct[gaps.argmax()]
    return np.zeros(len(numbers), bool)


def own_years(
    week: Column, years: np.ndarray, numbers: np.ndarray, first_date: datetime.date | None
) -> np.ndarray:
    """The year that each week belongs to, where some bear that of their first day, last day or season."""
    mended, has = years.copy(), set(zip(years.tolist(), numbers.tolist(), strict=True))
    for year in np.unique(years).tolist():
        rows = np.flatnonzero(years == year)
        is_after = after_new_year(numbers[rows])
        before, after = (set(numbers[rows][each].tolist()) for each in (~is_after, is_after))
        starts_then = first_date is not None and first_date.year == year and first_date.month > 6
        is_january = len(before) == 1 and min(before) >= 52 and not starts_then
        if is_january and (len(after) > 1 or (year - 1, min(before) - 1) in has):
            mended[rows[~is_after]] -= 1
        else:
            mended[rows[is_after]] += 1
    # A whole year may hold its week 1, or its last week, at both ends. Then the neighbouring rows tell.
    for near in (np.roll(np.arange(len(years)), side) for side in (1, -1)):
        far = np.argsort(near)
        is_between = (mended == years) & (years[near] == years)
        mended += (
            is_between & (numbers == 1) & (numbers[near] >= 52) & _is(years + 1, 2, years[far], numbers[far])
        )
        mended -= (
            is_between
            & (numbers >= 52)
            & (numbers[near] == 1)
            & _is(years - 1, numbers - 1, years[far], numbers[far])
        )
    if (is_moved := mended != years).any():
        notify(
            f"{week.describe(is_moved)} lies at the turn of the year, so is read as a week of "
            f"{mended[is_moved][0]}, and not of {years[is_moved][0]}. If that is wrong, give dates."
        )
    return mended


def _is(year: np.ndarray, number: np.ndarray | int, years: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return (years == year) & (numbers == number)


def week_ends(
    week: Column,
    year: Column | None,
    pairs: np.ndarray,
    first_date: datetime.date | None,
    system: str | None,
) -> np.ndarray:
    """The ordinal of the last day of each of the (row, 2) years and weeks."""
    (distinct, codes), numbers = np.unique(pairs[:, 0], return_inverse=True), pairs[:, 1]
    ends, exists = {}, {}
    for each in WEEK_SYSTEMS:
        first, following = (
            np.array([first_week(y + ahead, each) for y in distinct.tolist()])[codes] for ahead in (0, 1)
        )
        ends[each] = first + 7.0 * numbers - 1
        exists[each] = (numbers >= 1) & (ends[each] < following)
    system = system or named_system(week, year)
    if system is None and exists["iso"].all() != exists["mmwr"].all():
        system = "iso" if exists["iso"].all() else "mmwr"
    if system is None and re.search(r"\d-?W\d", week[0], re.IGNORECASE):
        system = "iso"
    if system is None:
        starting = [each for each, day in WEEK_SYSTEMS.items() if first_date and first_date.weekday() == day]
        shifts = ends["iso"] - ends["mmwr"]
        if not starting and (np.ptp(shifts) or (first_date and np.abs(shifts).max() > 1)):
            raise UserError(
                f"{week.path}: in these years ISO and MMWR weeks are numbered a week apart. Say which "
                f"{week.name!r} holds: weeks=iso or weeks=mmwr."
            )
        system = starting[0] if starting else "mmwr"
        other, first_day = "mmwr" if system == "iso" else "iso", calendar.day_name[WEEK_SYSTEMS[system]]
        notify(
            f"{week.path}: {week.name!r} is read as {system.upper()} weeks, which start on {first_day}. "
            f"If not, set weeks={other}."
        )
    week.refuse(
        ~exists[system], f"is not among the {system.upper()} weeks of its year. Mend it, or set weeks"
    )
    return ends[system]
