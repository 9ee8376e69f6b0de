"""Which columns tell the time. Where several do, they are checked against each other, and settle each other."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from inp_lightning.data.formats.column import Column, matches
from inp_lightning.data.formats.grouping import first_rows, refine
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.options import ObservedOptions
from inp_lightning.data.observed.periods import Steps
from inp_lightning.data.observed.quantities import words
from inp_lightning.data.observed.roles import Roles
from inp_lightning.data.observed.times import (
    SEASON,
    Times,
    day_of_month,
    has_year,
    part_numbers,
    read_months,
    read_weeks,
)
from inp_lightning.data.observed.weeks import WEEK_SYSTEMS, named_system, week_of
from inp_lightning.data.reading.clocks import Evidence, find_time, quoted
from inp_lightning.data.reading.days import day_columns, holds_dates, read_dates, read_moments, without_unit
from inp_lightning.data.reading.names import calendar_part, is_span, is_stamp, time_rank
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, notify, silenced

UNEVENNESS = 0.1  # of the days in a step, as between months
_SYSTEM = r"(?:iso|mmwr|cdc|epi|epidemiological|calendar|report|reporting)?"
_WEEK = re.compile(_SYSTEM + r"(?:year|yr)?(?:week|wk)s?(?:no|nr|num|number|ofyear)?")
_YEAR = re.compile(_SYSTEM + r"(?:year|yr)")
_MONTH = re.compile(r"(?:year)?month")
_PERIOD_DATE = re.compile(r"(?:week|period|month)(?:start|end|begin|commenc|of$)\w*")
_START = re.compile(r"start|begin|commenc|^weekof$|^wc$|^(date)?from(date)?$")
_END = re.compile(r"(?<!cal)end|^(date)?(to|until|through)(date)?$")
_SERIAL_DATE = r"^[3-5]\d{4}$"  # as a spreadsheet numbers them
_COMPACT_DATE = r"^(19|20)\d\d(0\d|1[0-2])[0-3]\d$"


def time_columns(table: Table, problem: Problem, taken: list[Column]) -> list[Column]:
    """Every column, of those not `taken`, that may tell the time or a version, and so is no output."""
    besides = [*taken, *(table.find(name) for name in problem.outputs)]
    free = [column for column in table.columns if column not in besides]
    found = day_columns(table, besides) or [each for each in free if time_rank(each.name) == 1][:1]
    found += [each for each in free if each not in found and (_is_dated(each) or _calendar_part(each))]
    if all(is_stamp(each.name) for each in found):
        found += [each for each in free if time_rank(each.name) and not is_span(each.name)][:1]
    return list(dict.fromkeys(found))


def _name(column: Column) -> str:
    return "".join(words(column.name))


def _is_dated(column: Column) -> bool:
    if holds_dates(column) or _PERIOD_DATE.fullmatch(_name(column)):
        return True
    if is_stamp(column.name) and matches(column.texts, _SERIAL_DATE).all():
        return True
    says_time = is_stamp(column.name) or any(time_rank(word) is not None for word in words(column.name))
    return says_time and bool(matches(column.texts, _COMPACT_DATE).all())


def _calendar_part(column: Column) -> str | None:
    if _is_dated(column):
        return None
    if _name(column) == "season" and SEASON.fullmatch(column[0]):
        return "season"
    kinds = {"week": _WEEK, "year": _YEAR, "month": _MONTH}
    named = next((kind for kind, pattern in kinds.items() if pattern.fullmatch(_name(column))), None)
    named = named or (part if (part := calendar_part(column.name)) != "day" else None)
    return named or ("week" if re.fullmatch(r"\d{4}-?W\d\d?", column[0]) else None)


def _marks(column: Column) -> str | None:
    name = _name(column)
    return "start" if _START.search(name) else "end" if _END.search(name) else None


@dataclass(frozen=True, eq=False)
class TimeFinder:
    """`curve` numbers each row's region. `first_date` is that of the simulator's first day, where it is known."""

    table: Table
    problem: Problem
    options: ObservedOptions
    roles: Roles
    curve: np.ndarray
    first_date: datetime.date | None

    def find(self, candidates: list[Column]) -> tuple[Times, np.ndarray | None]:
        """Each row's time, and the ordinal of the date on which it was published, if the file says."""
        table, options = self.table, self.options
        chosen = [table.require(name) for name in options.time_columns]
        if sum(not (_is_dated(each) or _calendar_part(each)) for each in chosen) > 1:
            raise UserError(
                f"time_column names {listed(options.time_columns)}, and it is unclear which part of a date each is. "
                "Name the columns year, month, week or day."
            )
        published = self._publication(candidates, chosen)
        others = [each for each in candidates if each not in published]
        columns = (
            chosen + self._companions(chosen, others)
            if chosen
            else self._clock(others) or self._varying(others)
        )
        if not columns and len(self.problem.days) > 1:
            raise UserError(
                f"{table.path} has no column 'day' or 'date' among {listed(table.names)}. Add one, or name it in "
                "time_column."
            )
        times = self._read(columns) if columns else Times(np.full(len(table), float(self.problem.days[0])))
        if options.version_column is not None:
            named = options.version_column and table.require(str(options.version_column))
            return times, _version_dates(named, columns) if named else None
        return times, self._versions(published, columns, times)

    def _clock(self, candidates: list[Column]) -> list[Column]:
        """Where only plain numbers move, and no column is of a calendar, the rule for runs chooses among them."""
        named = (each for each in self.roles.free(self.table) if time_rank(each.name) is not None)
        numbered = {
            each.name: each
            for each in named
            if not (is_span(each.name) or _is_dated(each) or _calendar_part(each)) and number_share(each) == 1
        }
        moving = [name for name, each in numbered.items() if self._varies(each)]
        others = [each for each in candidates if each.name not in numbered]
        if not moving or any(_calendar_part(each) or self._varies(each) for each in others):
            return []
        values = {name: self.table.numbers(numbered[name]) for name in moving}
        evidence = Evidence(
            moving, self.problem.outputs, (), values.__getitem__, lambda _: (self.curve, self.curve)
        )
        try:
            name = find_time(evidence).name
        except UserError:  # which names a simulator's key
            one, other = moving[0], moving[-1]
            raise self._disagreement(numbered[one], numbered[other], values[one] != values[other]) from None
        return [numbered[name]] if name else []

    def _varies(self, column: Column) -> bool:
        return bool(refine(self.curve, column.labels()[1]).max() >= len(np.unique(self.curve)))

    def _varying(self, columns: list[Column]) -> list[Column]:
        """Beside a column that moves within a region, one that stands still is no time, whatever its name."""
        moving = [each for each in columns if _calendar_part(each) not in ("year", "season", "month")]
        still = [each for each in moving if not self._varies(each)]
        is_one_week = all(_calendar_part(each) for each in still)
        return columns if still == moving or is_one_week else [each for each in columns if each not in still]

    def _publication(self, candidates: list[Column], chosen: list[Column]) -> list[Column]:
        """Those named as dates of publication, provided that another column is left to tell the time."""
        dated = [each for each in candidates if _is_dated(each)]
        published = [each for each in dated if is_stamp(each.name)]
        # A date of report is often the only time, or a day of its week.
        reported = [each for each in dated if "report" in _name(each) and each not in published]
        if chosen or len(dated) > len(published + reported):
            published += reported
        elif week := next((each for each in candidates if _calendar_part(each) == "week"), None):
            published += [each for each in reported if not self._weeks_that_hold(read_dates(each), week)]
        rest = [each for each in candidates if each not in published and _calendar_part(each) != "year"]
        is_left = any(map(self._varies, rest)) or (rest and not any(map(self._varies, published)))
        return published if chosen or is_left else []

    def _companions(self, chosen: list[Column], others: list[Column]) -> list[Column]:
        """What completes the columns that the user chose: a week's year, or the week that a date lies in."""
        kinds = {_calendar_part(each) for each in chosen}
        if kinds & {"week", "month"}:
            return [each for each in others if _calendar_part(each) in {"year", "season"} - kinds]
        weeks = [each for each in others if _calendar_part(each) == "week" and _is_dated(chosen[0])]
        return [each for each in weeks if self._weeks_that_hold(read_dates(chosen[0]), each)]

    def _read(self, columns: list[Column]) -> Times:
        table, parts = self.table, {_calendar_part(each): each for each in reversed(columns)}
        week, month, year = parts.get("week"), parts.get("month"), parts.get("year")
        dated = [each for each in columns if _is_dated(each)]
        numbered = [each for each in columns if each not in dated and not _calendar_part(each)]
        # Weekday names beside the dates are no day numbers.
        day = next((each for each in numbered if not dated or number_share(each)), None)
        if dated and not (year and month and day and len(dated) == 1 and not _is_readable(dated[0])):
            times = self._from_dates(dated)
            if week:
                times = self._within_weeks(times, dated[0], week, year or parts.get("season"))
            return self._beside_numbers(times, dated[0], day) if day else times
        used: list[Column | None]
        if month and (year or has_year(month)) and (day or not week):
            used, times = [year, month, day], read_months(table, year, month, day)
        elif week and not (day and self._varies(day) and number_share(day)):
            used = [week, year := year or parts.get("season")]
            times = read_weeks(table, year, week, self.first_date, self.options.weeks, self.problem.days)
        else:
            used = [day := day or month or columns[0]]
            times = Times(table.numbers(without_unit(day), required=True))
        self.roles.give("the time", used)
        return times

    def _from_dates(self, columns: list[Column]) -> Times:
        """Dates that agree, or that are the first and the last days of periods, or the days within periods."""
        columns = sorted(columns, key=lambda each: (_marks(each) != "end", _marks(each) != "start"))
        first, dates = columns[0], read_dates(columns[0]).astype(float)
        times = Times(dates, True, marks=_marks(first))
        for other in columns[1:]:
            if other.missing_texts().any() and time_rank(other.name) is None:
                continue
            own = read_dates(other).astype(float)
            lead, gaps = times.numbers - own, np.diff(np.unique(times.numbers))
            gap, is_paired = gaps.min(initial=np.inf), len(np.unique(own)) == len(gaps) + 1
            if is_paired and (times.marks, _marks(other)) == ("end", "start") and (lead >= 0).all():
                if (lead == gap).all() and gap > 1:  # each period ends where the next starts
                    times = Times(own, True, marks="start")
                elif not np.ptp(lead) and lead[0] > gap:
                    times = replace(times, window=lead[0] + 1)
            elif np.abs(lead).max() >= min(gap, 31) or (lead.min() < 0 < lead.max()):
                if not (is_paired and gap == 1) and _is_coarser(own, times.numbers):
                    continue
                raise self._disagreement(first, other, lead != 0)
            elif len(np.unique(own)) > len(gaps) + 1:
                first, times = other, Times(own, True)
            elif times.marks is None and lead.any():
                raise self._disagreement(first, other, lead != 0)
            self.roles.give("the time", [other])
        self.roles.give("the time", columns[:1])
        return times

    def _weeks_that_hold(self, dates: np.ndarray, week: Column) -> dict[str, np.ndarray]:
        """For each system in which every date lies in its row's week, the weeks' last days."""
        try:
            numbers = part_numbers(self.table, week)
        except UserError:
            return {}
        found = {system: week_of(dates, system) for system in WEEK_SYSTEMS}
        return {system: ends for system, (own, ends) in found.items() if (own == numbers).all()}

    def _within_weeks(self, times: Times, date: Column, week: Column, year: Column | None) -> Times:
        dates, holding = times.numbers, self._weeks_that_hold(times.numbers, week)
        is_weekly = len(gaps := np.diff(np.unique(dates))) and not (gaps % 7).any()
        # In some years a date a few days after its week bears that week's number in the other system.
        named = self.options.weeks or named_system(week, year)
        starting = [
            each for each, day in WEEK_SYSTEMS.items() if self.first_date and self.first_date.weekday() == day
        ]
        likely = named or next(iter(starting), None)
        is_doubtful = not holding or (likely and likely not in holding and not self.options.time_column)
        if (
            is_doubtful
            and is_weekly
            and times.marks is None
            and (year or has_year(week) or self._nearly_agree(dates, week))
        ):
            raise self._disagreement(date, week, np.ones(len(dates), bool))
        if not holding:
            return times  # the weeks of a study, say
        self.roles.give("the time", [week, year])
        if times.marks or not is_weekly:
            return times
        at_edge = {system: ends for system, ends in holding.items() if (ends - dates)[0] in (0, 6)}
        holding = at_edge or holding
        if len(at_edge) > 1 and named is None and self.options.period_dated is None:
            raise UserError(
                f"{self.table.path}: {date.name!r} is the last day of {week.name!r} in ISO weeks, and the first in "
                "MMWR weeks. Say which they are: weeks=iso or weeks=mmwr."
            )
        return replace(times, ends=holding.get(likely or "mmwr", next(iter(holding.values()))))

    def _nearly_agree(self, dates: np.ndarray, week: Column) -> bool:
        """Whether weeks with no year just miss their dates, as weeks of the calendar or of the simulation."""
        if number_share(week) < 1:
            return False
        numbers = self.table.numbers(week)
        if self.first_date and numbers.min() <= 1:
            late = (dates - self.first_date.toordinal()) // 7 - (numbers - numbers.min())
            if np.isin(late, (1, 2)).all():
                return True
        return bool(np.median((week_of(dates, "iso")[0] - numbers + 2) % 52) <= 4)

    def _beside_numbers(self, times: Times, date: Column, day: Column) -> Times:
        numbers, dates = self.table.numbers(without_unit(day), required=True), times.numbers
        origins = dates - numbers
        if not np.ptp(origins) and origins[0] >= 1:
            self.roles.give("the time", [day])
            return (
                times
                if self.first_date
                else Times(numbers, origin=datetime.date.fromordinal(int(origins[0])))
            )
        is_weekday = not np.ptp(origins % 7) and numbers.max() <= 7
        is_day_of_year = np.ptp(origins) and (day_of_month(origins + 1) == 1).all()
        if is_weekday or is_day_of_year:  # or of the month
            return times
        steps = np.diff(np.unique(np.column_stack([numbers, dates]), axis=0), axis=0)
        if not (steps > 0).all() or np.ptp(lengths := steps[:, 1] / steps[:, 0]) > UNEVENNESS * lengths.max():
            raise self._disagreement(day, date, origins != origins[0])
        unit_days = Steps.of(self.problem, self.options.step_days or self.problem.step_days).unit_days
        if self.problem.start_date and len(lengths) and abs(lengths.mean() / unit_days - 1) > UNEVENNESS:
            return times  # the numbers count other steps than a simulator with dates does
        self.roles.give("the time", [day])
        self.roles.of.pop(date.name, None)
        return Times(numbers)

    def _versions(self, published: list[Column], columns: list[Column], times: Times) -> np.ndarray | None:
        found = {}
        slots = refine(self.curve, times.numbers)
        for column in published:
            try:
                dates = _version_dates(column, columns)
            except UserError:
                if self.options.as_of:
                    raise
                continue
            # A week may be published before it ends.
            is_early = times.dated & (dates < times.numbers - (31 if times.period else 6 * bool(times.marks)))
            if is_early.mean() > 0.5 and np.ptp(dates) and not self.options.time_column:
                raise self._disagreement(columns[0], column, is_early)
            # Counts by two dates may be parts that add up, and not versions.
            has_parts = not is_stamp(column.name) and (dates != dates[first_rows(slots)][slots]).any()
            if is_early.mean() <= 0.5 and not has_parts:
                found[column] = dates
        if not found:
            return None
        column = max(found, key=lambda each: refine(slots, found[each]).max())
        self.roles.give("the version", [column])
        if np.ptp(found[column]) and refine(slots, found[column]).max() == slots.max():
            notify(
                f"{self.table.path}: {columns[0].name!r} is read as the time, and {column.name!r} as the date of "
                f"publication. If that is the time, set time_column={quoted(column.name)}."
            )
        return found[column]

    def _disagreement(self, one: Column, other: Column, rows: np.ndarray) -> UserError:
        row = int(rows.argmax())
        return UserError(
            f"{self.table.path}, row {self.table.rows[row]}: both {one.name!r} and {other.name!r} may be the time, "
            f"and they disagree ({one[row]!r} and {other[row]!r}). Say which is, as in time_column="
            f"{quoted(one.name)} or time_column={quoted(other.name)}. A date of publication is version_column."
        )


def _is_coarser(periods: np.ndarray, dates: np.ndarray) -> bool:
    """Whether `periods` date the weeks or months that several of the `dates` share."""
    gaps = np.diff(np.unique(periods))
    return (
        0 < len(gaps) < len(np.unique(dates)) - 1 and np.abs(periods - dates).max() < min(gaps.min(), 28) + 3
    )


def _is_readable(column: Column) -> bool:
    """Not so where the day or the month may come first."""
    try:
        with silenced():
            read_dates(column)
    except UserError:
        return False
    return True


def _version_dates(column: Column, times: list[Column]) -> np.ndarray:
    """Ordinals, with the time of day as a fraction. The columns of time may show whether the day comes first."""
    if matches(column.texts, ":").all() and not np.isnan(moments := read_moments(column)).any():
        return moments
    if not _is_readable(column):
        texts = [each.texts for each in (column, *filter(_is_dated, times))]
        column = replace(column, texts=pa.concat_arrays(texts))
    return read_dates(column).astype(float)
