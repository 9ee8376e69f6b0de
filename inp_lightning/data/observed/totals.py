"""Running totals: whether a column or its output holds them, and where their count starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.quantities import Course, Name
from inp_lightning.errors import UserError, notify

LEAST_RISES = 14  # before values alone suggest a running total
LEAST_RISES_FROM_ZERO = 4  # where the first value is also no more than a rise
LOW_START = 1.5
SUSPICIOUS_START = 10


class Relation(Enum):
    """How a column stands to its output, in words about the output."""

    SAME = "{!r}"
    BOTH_TOTALS = "{!r}, both being running totals"
    COLUMN_TOTAL = "the running total of {!r}"
    OUTPUT_TOTAL = "the rise in the running total {!r}"

    @property
    def has_totals(self) -> bool:
        return self in (Relation.COLUMN_TOTAL, Relation.BOTH_TOTALS)


@dataclass(frozen=True)
class Side:
    """A column or an output. `is_total` is the user's setting, and `course` is None where no values are known."""

    name: str
    course: Course | None
    is_total: bool | None

    @property
    def named(self) -> Name:
        return Name.of(self.name)


def relate(path: Path, column: Side, output: Side, is_named: bool, has_baseline: bool) -> Relation:
    """How a column stands to its output. A total is assumed only where name and values agree.

    `is_named` is false for a file with one column per date, and `has_baseline` says that the column has values
    from before the simulation starts.
    """
    course = column.course
    assert course is not None
    if _output_is_total(output):
        if _is_total_like_output(path, column, output, is_named):
            return Relation.BOTH_TOTALS
        return Relation.OUTPUT_TOTAL
    may_be_total = (
        output.is_total is None
        and output.course is not None
        and output.course.never_falls
        and not (output.course.starts_high or output.named.new or output.named.census)
    )
    is_total = column.is_total
    if is_total is None and is_named and name_key(column.name) == name_key(output.name):
        is_total = False
    elif is_total is None:
        is_total = _column_is_total(path, column, output, is_named, has_baseline)
    if may_be_total and (is_total or (column.named.new and not column.named.census)):
        raise UserError(
            f"{path}: {column.name!r} holds {'running totals' if is_total else 'new counts'}, but it is unclear "
            f"what the output {output.name!r} holds, since it never falls in any run. If it is a running total, "
            f"set cumulative_outputs=[{output.name}], and if not, cumulative_outputs=[]."
        )
    if may_be_total and course.clearly_falls:
        notify(
            f"{path}: {column.name!r} falls, and the output {output.name!r} never does. If only the output is a "
            f"running total, set cumulative_outputs=[{output.name}]."
        )
    elif (
        not (is_total or may_be_total or column.named.says_total)
        and column.is_total is None
        and _suggests_total(course)
    ):
        notify(
            f"{path}: {column.name!r} is not read as a running total, though it hardly ever falls. If it is one "
            f"and the output {output.name!r} is not, set cumulative=true."
        )
    return Relation.COLUMN_TOTAL if is_total else Relation.SAME


def _output_is_total(output: Side) -> bool:
    if output.is_total is not None:
        return output.is_total
    named, course = output.named, output.course
    if named.running:
        return course is None or not course.clearly_falls
    return named.total and not named.census and (course is None or course.never_falls)


def _is_total_like_output(path: Path, column: Side, output: Side, is_named: bool) -> bool:
    """Whether a column holds running totals, given that its output does."""
    course, named = column.course, column.named
    assert course is not None
    if column.is_total or (is_named and named.says_total and not course.clearly_falls):
        return True
    if column.is_total is False or course.clearly_falls or (is_named and named.new):
        return False
    if not (_suggests_total(course) or name_key(column.name) == name_key(output.name)):
        raise UserError(
            f"{path}: the output {output.name!r} is a running total, and it is unclear whether {column.name!r} "
            "is one. Set cumulative=true if it is, or cumulative=false for new counts."
        )
    if name_key(column.name) != name_key(output.name):
        notify(
            f"{path}: {column.name!r} hardly ever falls, so is read as a running total, like the output "
            f"{output.name!r}. For new counts, set cumulative=false."
        )
    return True


def _column_is_total(path: Path, column: Side, output: Side, is_named: bool, has_baseline: bool) -> bool:
    """Whether a column holds running totals, given that its output is not known to."""
    course, named = column.course, column.named
    assert course is not None
    if not is_named:
        if is_total := course.only_rises and course.rises >= LEAST_RISES:
            notify(
                f"{path}: the values hardly ever fall, so are read as running totals. "
                "If not, set cumulative=false."
            )
        return is_total
    if not named.says_total:
        return False
    is_census = named.census or output.named.census
    starts_high = course.starts_high and not has_baseline
    if not named.running and (course.clearly_falls or (is_census and starts_high)):
        reason = "falls too often" if course.clearly_falls else "is named as a census, and starts too high"
        notify(
            f"{path}: {column.name!r} {reason} for a running total, so is read as it stands. "
            "If it is one, set cumulative=true."
        )
        return False
    doubt = None
    if course.clearly_falls:
        doubt = "it often falls"
    elif is_census:
        doubt = f"{(column if named.census else output).name!r} is named as a census"
    elif starts_high and not (named.running or named.events):
        doubt = "it starts far above its rises"
    if doubt:
        raise UserError(
            f"{path}: {column.name!r} is named as a total, but {doubt}. Set cumulative=true if it adds up the "
            f"output {output.name!r} over days, or cumulative=false if it holds that output's own values."
        )
    return True


def _suggests_total(course: Course) -> bool:
    least = LEAST_RISES_FROM_ZERO if course.start_ratio < LOW_START else LEAST_RISES
    return course.only_rises and course.rises >= least


def since_first_day(
    table: Table,
    name: str,
    totals: np.ndarray,
    days: np.ndarray,
    curves: Sequence[np.ndarray],
    horizon: Sequence[float],
) -> np.ndarray:
    """`totals` less each region's total on the eve of the `horizon`. A curve is a region's rows, by day."""
    eve = horizon[0] - (horizon[1] - horizon[0] if len(horizon) > 1 else 1)
    counted = totals.copy()
    notes: dict[str, int] = {}
    for rows in curves:
        day, total = days[rows], totals[rows]
        within = (day > eve) & (day <= horizon[-1])
        if not within.any():
            continue
        if day[0] <= eve:
            counted[rows] -= np.interp(eve, day, total)
            if eve not in day:
                note = f"has no total on day {eve:g}, from which cases are counted, so one is interpolated"
                notes.setdefault(note, rows[within][0])
        elif _starts_too_high(day - eve, total):
            note = (
                f"starts high, and is counted from 0 on day {eve:g}. If it includes earlier cases, "
                "add a row with the total on that day"
            )
            notes.setdefault(note, rows[0])
        if (falls := within & (np.diff(total, prepend=total[0]) < 0)).any():
            notes.setdefault(
                "is a running total that falls. Such corrections are kept as reported", rows[falls][0]
            )
    for note, row in notes.items():
        notify(f"{table.path}, row {table.rows[row]}: {name!r} {note}.")
    return counted


def _starts_too_high(elapsed: np.ndarray, total: np.ndarray) -> bool:
    """Whether the first total grew much faster than those of the week after it."""
    last = min(len(total) - 1, 7)
    span = elapsed[last] - elapsed[0]
    return bool(total[0] * span > SUSPICIOUS_START * (total[last] - total[0]) * elapsed[0])
