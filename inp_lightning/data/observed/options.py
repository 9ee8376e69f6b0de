"""How a file of observations is read. See docs/observations.md."""

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, TypedDict

from inp_lightning.errors import UserError

Date = str | datetime.date | None
ColumnName = str | Literal[False] | None
Precision = str | Mapping[str, str] | Literal[False] | None


@dataclass(frozen=True)
class ObservedOptions:
    """How a file of observations is read. What is left at None is found from the file.

    Args:
        start_date: The date of day 0.
        columns: {column in the file: output}, where their names differ.
        cumulative: Whether the columns are running totals. Also by column.
        cumulative_outputs: The simulator's outputs that are running totals.
        period_days: Each value is the sum of this many days, ending on its date; 1 for single days. Also by column.
        period_dated: start, middle or end: which day of its period a date is.
        average_days: Each value is the mean of this many days; 1 for single days. Also by column.
        step_days: The days in one step of the simulator, if training did not say.
        weeks: iso or mmwr, for weeks given by number.
        time_column: The column of time, or several, such as [year, week].
        region_column: The column that names the regions, or false for none.
        population_column: The column of the regions' populations, or false for none.
        group_column: The column that says which age, group or output a row holds, or false for none.
        version_column: The column of dates on which values were published, or false for none.
        where: {column: a value or a list}: use these rows alone.
        as_of: Use only what was known on this date.
        completeness: The shares of their final values that the last ones hold, oldest first; false for all.
        incomplete_days: Values of this many last days are still rising, and count as lower bounds.
        absent_days: zero or gap: what a day without a row is.
        hidden_below: Empty or starred cells hide a count below this; 0 if they are gaps.
        missing_values: The numbers that stand for a gap, such as [-99].
        percent: Whether the values are percentages of an output that is a share. Also by column.
        sample_size: {column of shares: the column with each one's sample size}, or false for none.
        standard_error: {column: the column with each value's standard error}, or false for none.
    """

    start_date: Date = None
    columns: Mapping[str, str] | None = None
    cumulative: bool | Mapping[str, bool] | None = None
    cumulative_outputs: Sequence[str] | None = None
    period_days: float | Mapping[str, float] | None = None
    period_dated: str | None = None
    average_days: float | Mapping[str, float] | None = None
    step_days: float | None = None
    weeks: str | None = None
    time_column: str | Sequence[str] | None = None
    region_column: ColumnName = None
    population_column: ColumnName = None
    group_column: ColumnName = None
    version_column: ColumnName = None
    where: Mapping[str, Any] | None = None
    as_of: Date = None
    completeness: Sequence[float] | Literal[False] | None = None
    incomplete_days: float | None = None
    absent_days: str | None = None
    hidden_below: float | None = None
    missing_values: Sequence[float] | None = None
    percent: bool | Mapping[str, bool] | None = None
    sample_size: Precision = None
    standard_error: Precision = None

    def __post_init__(self) -> None:
        for key, (holds, remedy) in _CHECKS.items():
            if (given := getattr(self, key)) is not None and not holds(given):
                raise UserError(f"{key} is {given!r}. Give {remedy}.")
        for key in ("start_date", "as_of"):
            as_date(getattr(self, key), key)
        if self.completeness and self.incomplete_days:
            raise UserError("completeness and incomplete_days both describe the last values. Give one.")

    @property
    def time_columns(self) -> list[str]:
        given = self.time_column
        return [] if given is None else [str(each) for each in (given if _is_list(given) else [given])]


class ObservedKeywords(TypedDict, total=False):
    """The fields of `ObservedOptions` as keywords."""

    start_date: Date
    columns: Mapping[str, str] | None
    cumulative: bool | Mapping[str, bool] | None
    cumulative_outputs: Sequence[str] | None
    period_days: float | Mapping[str, float] | None
    period_dated: str | None
    average_days: float | Mapping[str, float] | None
    step_days: float | None
    weeks: str | None
    time_column: str | Sequence[str] | None
    region_column: ColumnName
    population_column: ColumnName
    group_column: ColumnName
    version_column: ColumnName
    where: Mapping[str, Any] | None
    as_of: Date
    completeness: Sequence[float] | Literal[False] | None
    incomplete_days: float | None
    absent_days: str | None
    hidden_below: float | None
    missing_values: Sequence[float] | None
    percent: bool | Mapping[str, bool] | None
    sample_size: Precision
    standard_error: Precision


FILE_KEYS = tuple(each.name for each in fields(ObservedOptions))


def as_date(given: Date, key: str = "start_date") -> datetime.date | None:
    try:
        return None if given is None else datetime.datetime.fromisoformat(str(given)).date()
    except ValueError as error:
        raise UserError(f"{key} is {given!r}, which is not a date. Write dates as 2020-06-22.") from error


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_list(value: Any, holds: Callable[[Any], bool] = lambda _: True) -> bool:
    return isinstance(value, list | tuple) and all(map(holds, value))


def _by_column(holds: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda given: all(map(holds, given.values() if isinstance(given, Mapping) else [given]))


def _is_name(value: Any) -> bool:
    return isinstance(value, str) or is_number(value)


_FLAGS = (_by_column(lambda each: each in (True, False)), "true or false, or one for each column by name")
_DAYS = (
    _by_column(lambda each: is_number(each) and each >= 1),
    "a number of days, or one for each column by name",
)
_COLUMN = (lambda given: given is False or _is_name(given), "a column's name, or false")
_PRECISION = (
    lambda given: given is False or _by_column(_is_name)(given),
    "the column that holds it, as in {seroprevalence: tested}",
)
_CHECKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "columns": (lambda given: isinstance(given, Mapping), "{column: output}"),
    "cumulative": _FLAGS,
    "cumulative_outputs": (_is_list, "a list of outputs"),
    "period_days": _DAYS,
    "period_dated": (lambda given: given in ("start", "middle", "end"), "start, middle or end"),
    "average_days": _DAYS,
    "step_days": (
        lambda given: is_number(given) and given > 0,
        "the days in a step of the simulator, such as 7",
    ),
    "weeks": (lambda given: given in ("iso", "mmwr"), "iso or mmwr"),
    "time_column": (
        lambda given: _is_name(given) or _is_list(given, _is_name),
        "a column's name, or a list such as [year, week]",
    ),
    **dict.fromkeys(("region_column", "population_column", "group_column", "version_column"), _COLUMN),
    "where": (lambda given: isinstance(given, Mapping), "{column: a value or a list of values}"),
    "completeness": (
        lambda given: given is False or _is_list(given, lambda each: is_number(each) and 0 < each <= 1),
        "shares above 0 and up to 1, the newest value's last, as in [0.9, 0.7, 0.4]",
    ),
    "incomplete_days": (lambda given: is_number(given) and given >= 0, "a number of days"),
    "absent_days": (lambda given: given in ("zero", "gap"), "zero or gap"),
    "hidden_below": (lambda given: is_number(given) and given >= 0, "the least count that is shown, or 0"),
    "missing_values": (lambda given: _is_list(given, is_number), "a list of numbers, such as [-99]"),
    "percent": _FLAGS,
    "sample_size": _PRECISION,
    "standard_error": _PRECISION,
}
