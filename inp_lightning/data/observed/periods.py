"""Observations against the simulator's steps: how long a step is, and how many days each value covers."""

import datetime
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from inp_lightning.data.observed.quantities import Name, words
from inp_lightning.data.observed.times import Times, day_of_month
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, notify

MONTH = 30.4375  # days, on average. As a period it stands for the calendar month
FAR_PAST = 3  # times the horizon
USUAL_PERIODS = (7, 14, 28, MONTH)


@dataclass(frozen=True, eq=False)
class Steps:
    """The simulator's days. `unit_days` is the number of calendar days in one unit of their numbering.

    `are_periods` is true where a step is said to last several days, and is not just a sample of them.
    """

    days: np.ndarray
    unit_days: float = 1.0
    are_periods: bool = False

    @classmethod
    def of(cls, problem: Problem, step_days: float | None) -> "Steps":
        steps = cls(np.array(problem.days, dtype=float), are_periods=(step_days or 1) > 1)
        # Rows that are numbered 0, 7, 14 and said to be 7 days long are numbered in days already.
        return (
            steps if step_days is None or steps.length == step_days else replace(steps, unit_days=step_days)
        )

    @property
    def length(self) -> float:
        """The days in the longest step."""
        return float(np.diff(self.days).max()) * self.unit_days if len(self.days) > 1 else self.unit_days

    @property
    def are_even(self) -> bool:
        return bool(np.allclose(np.diff(self.days) * self.unit_days, self.length))

    def slots(self, days: np.ndarray) -> np.ndarray:
        """The index of each day among the simulator's, or -1."""
        places = {round(day, 6): index for index, day in enumerate(self.days.tolist())}
        return np.array([places.get(round(day, 6), -1) for day in days.tolist()], dtype=int)


@dataclass(frozen=True, eq=False)
class Alignment:
    """The rows of a file among the simulator's steps. `origin` is the date of day 0."""

    times: Times
    steps: Steps
    origin: datetime.date | None

    @classmethod
    def from_first_row(cls, times: Times, steps: Steps, period: float | None = None) -> "Alignment":
        """The simulation starts on the first date, or on the first day of the period that ends then."""
        if not times.dated:
            return cls(times, steps, None)
        first = times.numbers.min(keepdims=True)
        lead = period_lengths(period, first)[0] - steps.length if period else 0
        return cls(
            times, steps, datetime.date.fromordinal(round(first[0] - lead - steps.days[0] * steps.unit_days))
        )

    @cached_property
    def elapsed(self) -> np.ndarray:
        """Each row's calendar days since the simulator's first."""
        times, steps = self.times, self.steps
        if times.dated and self.origin:
            return times.numbers - self.origin.toordinal() - steps.days[0] * steps.unit_days
        return (times.numbers - steps.days[0]) * steps.unit_days

    @cached_property
    def into_step(self) -> np.ndarray:
        """The days by which each date lies inside a step that lasts several."""
        if not (self.steps.are_periods and self.times.dated):
            return np.zeros(len(self.elapsed))
        # Months differ in length, so the start of one may come a little before its step does.
        slack = 3 if self.steps.length % 1 else 0
        return (self.elapsed + slack) % self.steps.length - slack

    @cached_property
    def days(self) -> np.ndarray:
        """Each row's day in the simulator's numbering."""
        return (self.steps.days[0] + (self.elapsed - self.into_step) / self.steps.unit_days).round(6)

    @cached_property
    def slots(self) -> np.ndarray:
        return self.steps.slots(self.days)

    def gap(self, rows: np.ndarray) -> float | None:
        """The even distance between some rows, in calendar days."""
        gap = spacing(self.times.numbers[rows], self.times.dated)
        named = {"week": 7.0, "month": MONTH}.get(self.times.period or "")
        return named or (gap if gap is None or self.times.dated else gap * self.steps.unit_days)

    def date_of(self, day: float) -> datetime.date | None:
        return self.origin and self.origin + datetime.timedelta(round(day * self.steps.unit_days))


def spacing(numbers: np.ndarray, dated: bool) -> float | None:
    """The even distance between some times, of which a few may be missing. None if they have none."""
    times = np.unique(numbers)
    gaps = np.diff(times)
    if not len(gaps) or (len(gaps) == 1 and gaps[0] != 7):
        return None
    if dated and gaps.min() >= 28 and any((day_of_month(times + ahead) == 1).all() for ahead in (0, 1)):
        return MONTH if np.median(gaps) <= 31 else None
    multiples = gaps / gaps.min()
    is_even = np.allclose(multiples, multiples.round()) and np.isclose(multiples, 1).mean() >= 0.5
    return float(gaps.min()) if is_even else None


def period_lengths(period: float, ends: np.ndarray) -> np.ndarray:
    """The days in each period, given the ordinals of their last days."""
    return day_of_month(ends) if period == MONTH else np.full(len(ends), period)


def period_words(period: float) -> str:
    return {MONTH: "a month", 1: "a day"}.get(period, f"{period:g} days")


def align(
    path: Path,
    problem: Problem,
    times: Times,
    origin: datetime.date | None,
    step_days: float | None,
    outputs: Collection[str],
) -> Alignment:
    """The rows among the simulator's steps, given the date of day 0 if it is known, and the observed outputs."""
    steps = _find_steps(path, problem, times, origin, step_days)
    times = _in_days(_calendar_days(path, times, steps, origin), steps)
    alignment = Alignment(times, steps, origin) if origin else Alignment.from_first_row(times, steps)
    return alignment if step_days else replace(alignment, steps=_as_periods(path, alignment, outputs))


def _find_steps(
    path: Path, problem: Problem, times: Times, origin: datetime.date | None, step_days: float | None
) -> Steps:
    """Where nothing says how long a step is, spaced dates may show that it is more than a day."""
    steps, count = Steps.of(problem, step_days), len(problem.days)
    if problem.start_date and steps.unit_days != 1:
        raise UserError(
            f"step_days is {step_days:g}, but the simulator's rows have dates, which are not all that far apart. "
            "Leave it out."
        )
    if step_days is not None or problem.start_date or steps.length != 1 or count == 1:
        return steps
    if times.dated:
        gap = spacing(times.numbers, dated=True)
        elapsed = times.numbers - (origin.toordinal() + steps.days[0] if origin else times.numbers.min())
        if (
            gap is None
            or gap == 1
            or np.mean(np.unique(elapsed) >= count) < 0.5
            or elapsed.max() / gap >= count
        ):
            return steps
    elif times.period == "week":
        gap = 7.0
    else:
        return steps
    if len(np.unique(times.numbers)) != count:
        raise UserError(
            f"{path} has a row every {period_words(gap).removeprefix('a ')}, and it is unclear whether the "
            f"simulator's {count} steps are that long. If so, set step_days={gap:g}. If they are days, set "
            "step_days=1."
        )
    notify(
        f"{path} has {count} dates, {period_words(gap)} apart, and the simulator has {count} steps. So a step "
        f"is taken to be {period_words(gap)}. If it is one day, set step_days=1."
    )
    return Steps.of(problem, gap)


def _as_periods(path: Path, alignment: Alignment, outputs: Collection[str]) -> Steps:
    """Steps of several days are periods where an output counts what is new in each, and dates divide or end them."""
    steps, elapsed = alignment.steps, alignment.elapsed
    counts = [name for name in outputs if Name.of(name).new and "daily" not in words(name)]
    is_long = steps.length > 1 and steps.are_even and not steps.are_periods
    if not (counts and is_long and alignment.times.dated):
        return steps
    is_finer = (spacing(elapsed, dated=False) or steps.length) < steps.length
    if not (is_finer or ((elapsed + 1) % steps.length == 0).all()):
        return steps
    notify(
        f"{path}: the simulator's rows are {period_words(steps.length)} apart, so {counts[0]!r} is read as the sum "
        f"over {period_words(steps.length)} from each row's date on. If it is that day's alone, set step_days=1."
    )
    return replace(steps, are_periods=True)


def _calendar_days(path: Path, times: Times, steps: Steps, origin: datetime.date | None) -> Times:
    """Numbers are the simulator's own, unless they run far past its steps and just fill them as days."""
    last, horizon = times.numbers.max(), (steps.days[-1] + 1) * steps.unit_days
    if (
        times.dated
        or times.period
        or steps.unit_days < FAR_PAST
        or not FAR_PAST * (steps.days[-1] + 1) <= last <= horizon
    ):
        return times
    start = f"{path} is numbered up to {last:g}, and the simulator's longer steps up to {steps.days[-1]:g}"
    if (origin := origin or times.origin) is None:
        raise UserError(
            f"{start}. If the file counts days, give start_date, and if it counts steps, step_days=1."
        )
    notify(f"{start}. So the file is taken to count days. If it counts steps, set step_days=1.")
    return Times(times.numbers + origin.toordinal(), dated=True)


def _in_days(times: Times, steps: Steps) -> Times:
    """Numbered weeks as the last of each week's days, unless the simulator counts weeks too."""
    if times.dated or times.period != "week":
        return times
    if steps.unit_days == 7:
        return Times(times.numbers + (steps.days[0] if times.marks == "first" else 0))
    if steps.length == 7:
        return Times(steps.days[0] + 7 * (times.numbers - min(times.numbers.min(), 1)))
    ends = 7 * (times.numbers - min(times.numbers.min(), 1)) + 6
    return Times(steps.days[0] + ends / steps.unit_days, period="week", marks="end")


def at_period_ends(times: Times, marks: str | None, period: float | None, steps: Steps) -> Times:
    """Times that mark the first day of their periods, moved to the last."""
    gap = spacing(times.numbers, times.dated)
    if marks == "middle":
        shift = ((period or 1) - 1) // 2 / (1 if times.dated else steps.unit_days)
        return replace(times, numbers=times.numbers + shift, marks=marks)
    marks = "end" if times.period else marks or times.marks
    if marks is None and gap == MONTH and period and (day_of_month(times.numbers) == 1).all():
        marks = "start"
    period = period or (gap if times.dated else None)  # totals and censuses stand at the end too
    if marks != "start" or period is None or period <= steps.length:
        return replace(times, marks=marks)
    if period == MONTH:
        ahead = times.numbers + 31
        return replace(times, numbers=ahead - day_of_month(ahead), marks=marks)
    shift = period - 1 if times.dated else (period - steps.length) / steps.unit_days
    return replace(times, numbers=times.numbers + shift, marks=marks)


def find_period(
    path: Path, names: tuple[str, str], gap: float | None, steps: Steps, given: float | None, as_rises: bool
) -> float | None:
    """The days that each value of a column is the sum of, or None where it is the value of one step.

    `names` are the column's and its output's, and `gap` is the days between its values.
    """
    (column, output), meanings = names, [Name.of(name) for name in names]
    is_finer = gap is not None and gap < 0.9 * steps.length
    if given is not None:
        if given == 1 and not (is_finer and steps.are_periods):
            return None
        return _checked_period(path, MONTH if gap == MONTH and 28 <= given <= 31 else given, steps)
    if gap is None or np.isclose(gap, steps.length, rtol=0.03) or steps.length < gap <= 1:
        return None
    is_census = any(each.census for each in meanings) and not as_rises
    if is_census and not any(each.new and each.events for each in meanings):
        return None
    is_sum = as_rises or any(each.events for each in meanings)
    is_sum = is_sum and not (is_census or any(each.average for each in meanings))
    if is_finer and not steps.are_periods:
        if is_sum:
            notify(
                f"{path}: {column!r} is compared with {output!r} on the simulator's own days alone. If "
                f"{output!r} is a sum over {steps.length:g} days, set step_days={steps.length:g}."
            )
        return None
    if is_finer and not is_sum:
        raise UserError(
            f"{path}: {column!r} has several values in each {steps.length:g}-day step of the simulator. If "
            f"{output!r} is a sum over its step, set period_days={gap:g} to add them up. If it is a census, "
            "keep one row a step."
        )
    if not is_finer:
        if not is_sum or "daily" in words(column) or gap not in USUAL_PERIODS or steps.length < 1:
            raise UserError(
                f"{path}: the values of {column!r} are {period_words(gap)} apart, and it is unclear what each "
                f"covers. Set period_days={round(gap)} if each is the sum of the days up to its date, or "
                "period_days=1 if it is the value on that day alone, as a census is."
            )
        notify(
            f"{path}: the values of {column!r} are {period_words(gap)} apart, so each is read as a sum over "
            f"{period_words(gap)}. For values of single days, set period_days=1."
        )
    return _checked_period(path, gap, steps)


def _checked_period(path: Path, period: float, steps: Steps) -> float | None:
    if np.isclose(period, steps.length, rtol=0.03):
        return None
    ratio = (1 if period == MONTH else period) / steps.length
    ratio = 1 / ratio if steps.are_periods and period < steps.length else ratio
    if not steps.are_even or not np.isclose(ratio, round(ratio)):
        raise UserError(
            f"{path}: sums over {period_words(period)} do not line up with the simulator's steps, which are up "
            f"to {steps.length:g} days long. Give one value a step, or set period_days=1 for single days."
        )
    return period
