"""Which column is time (the clock), by one rule for tables, programs and functions."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inp_lightning.data.reading.names import (
    calendar_part,
    holds_names,
    is_agent,
    is_stamp,
    is_step,
    is_stratum,
    is_surely_run,
    run_rank,
    time_rank,
)
from inp_lightning.errors import UserError

DATE_RANK, MOMENT_RANK = 2, 4
MOST = 0.75
FEWEST_STEPS = 4
SAME_MOMENT = 1e-6  # days
CALENDAR_STEPS = (28, 29, 30, 31, 90, 91, 92, 365, 366)  # the days in a month, a quarter or a year
# Neighbouring days resemble each other, and neighbouring replicates do not.
LEAST_AUTOCORRELATION, LEAST_Z_SCORE = 0.4, 2.5


@dataclass(frozen=True, eq=False)
class Evidence:
    """The rows by which columns are judged. Nothing is computed unless a name is ambiguous.

    `names` are the columns of numbers or dates that may be time, and `outputs` those that the user has named
    as outputs. `groups` gives each row's scenario, and its run where runs are told apart already.
    """

    names: Sequence[str]
    outputs: Sequence[str]
    dated: Collection[str]
    values: Callable[[str], np.ndarray]
    groups: Callable[[str], tuple[np.ndarray, np.ndarray | None]]


@dataclass(frozen=True)
class Clock:
    """The column of time, if any, and one that gives its `dates`. `is_guess` where only its values say so."""

    name: str | None = None
    dates: str | None = None
    is_guess: bool = False
    notes: tuple[str, ...] = ()


class Behaviour:
    """How one column moves within groups of rows."""

    def __init__(self, values: np.ndarray, groups: np.ndarray) -> None:
        filled = np.flatnonzero(np.isfinite(values))
        self.rows = filled[np.argsort(groups[filled], kind="stable")]
        self.values, self.groups = values[self.rows], np.unique(groups[self.rows], return_inverse=True)[1]
        self.distinct, self.codes = np.unique(self.values.round(9), return_inverse=True)
        self.changes = np.diff(self.values)[np.diff(self.groups) == 0]

    @property
    def varies(self) -> bool:
        return bool(self.changes.any())

    @property
    def recurs(self) -> bool:
        return 2 * len(self.distinct) <= len(self.values)

    @property
    def is_whole(self) -> bool:
        return not (self.distinct % 1).any()

    @property
    def is_even(self) -> bool:
        steps = np.diff(self.distinct)
        return len(steps) > 0 and bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))

    @cached_property
    def fills_a_grid(self) -> bool:
        """Whether groups hold the first values in turn, and no later value more often than an earlier."""
        cells, counts = np.unique(self.groups * len(self.distinct) + self.codes, return_counts=True)
        group, code = np.divmod(cells, len(self.distinct))
        follows = np.append(False, (np.diff(group) == 0) & (np.diff(code) == 1) & (np.diff(counts) <= 0))
        return self.varies and np.mean(follows | (code == 0)) >= 0.95

    @property
    def covers_most_times(self) -> bool:
        """Whether groups hold most of the values, and each about equally often."""
        counts = np.unique(self.groups * len(self.distinct) + self.codes, return_counts=True)[1]
        is_full = len(counts) >= MOST * len(self.distinct) * (self.groups.max() + 1)
        return bool(is_full and np.mean(counts == counts.max()) >= MOST)

    @cached_property
    def rises(self) -> bool:
        """Whether values go up from row to row, from about the same start in each group."""
        starts = np.flatnonzero(np.append(True, np.diff(self.groups)))
        low, high = (
            each.reduceat(self.values, starts) - self.distinct[0] for each in (np.minimum, np.maximum)
        )
        moves = self.changes[self.changes != 0]
        # A fall to near the start begins another run.
        falls = np.diff(self.values) < 0
        stray = (
            falls
            & (np.diff(self.groups) == 0)
            & (self.values[1:] > (low + high / 4)[self.groups[1:]] + self.distinct[0])
        )
        return (
            self.varies
            and np.mean(moves > 0) >= MOST
            and stray.mean() <= 0.02
            and np.mean(4 * low <= high) >= MOST
        )

    @property
    def starts_low(self) -> bool:
        """Whether most groups begin with their least value."""
        starts = np.flatnonzero(np.append(True, np.diff(self.groups)))
        return bool(np.mean(self.values[starts] == np.minimum.reduceat(self.values, starts)) >= MOST)

    @property
    def steps_alike(self) -> bool:
        """Whether several groups take the same even steps, or the several series of one group."""
        is_repeated = self.groups.any() or (self.recurs and not np.ptp(np.bincount(self.codes)))
        return self.is_even and bool(is_repeated) and self.fills_a_grid

    @property
    def counts(self) -> bool:
        """Whether every group counts up evenly from 0 or from its first step."""
        if not (self.groups.any() and self.steps_alike):
            return False
        first, step = self.distinct[0], self.distinct[1] - self.distinct[0]
        return first == 0 or (self.is_whole and first in (1, step))

    def orders(self, output: np.ndarray) -> bool:
        """Whether `output` is a curve along this column, by its lag-one autocorrelation within groups."""
        order = np.lexsort((self.values, self.groups))
        order = order[np.isfinite(output[self.rows][order])]
        values, groups = output[self.rows][order], self.groups[order]
        sizes = np.bincount(groups)
        centred = values - (np.bincount(groups, values) / np.maximum(sizes, 1))[groups]
        pairs = np.diff(groups) == 0
        if not pairs.any() or np.allclose(centred, 0, atol=1e-9 * np.abs(values).max()):
            return False
        bias = np.count_nonzero(sizes) / len(values)
        correlation = (centred[1:] * centred[:-1])[pairs].sum() / np.square(centred).sum() + bias
        return correlation > max(LEAST_AUTOCORRELATION, LEAST_Z_SCORE / np.sqrt(pairs.sum()))


def counts_rows(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..., in any order."""
    if len(values) <= FEWEST_STEPS or values.min() not in (0, 1) or np.ptp(values) != len(values) - 1:
        return False
    return bool((np.diff(np.sort(values)) == 1).all())


def find_time(evidence: Evidence) -> Clock:
    """Names propose, and values decide. Raises where two columns of time contradict each other."""
    ranks = {name: rank for name in evidence.names if (rank := _rank(name, evidence)) is not None}
    if not evidence.outputs and len(evidence.names) == 1 and ranks.get(evidence.names[0]):
        return Clock()  # the only result, whatever its name
    named = sorted(ranks, key=lambda name: (ranks[name], name in evidence.dated))
    clocks = [name for name in named if _is_clock(name, ranks[name], evidence)]
    plain = [name for name in named if time_rank(name) == 0]
    if clocks:
        name = _choose(clocks, ranks[clocks[0]], evidence)
        for other in clocks:
            name = _unwrapped(name, other, evidence) if ranks[other] != MOMENT_RANK else name
        return compared(name, evidence)
    if plain and plain[0] not in evidence.dated:
        return compared(plain[0], evidence)
    # Other columns are judged within the runs that `iteration` would number, so it is judged first.
    for name in sorted(evidence.names, key=lambda each: run_rank(each) is None):
        is_label = is_surely_run(name) or is_agent(name) or is_stratum(name) or holds_names(name, surely=True)
        if name not in evidence.dated and not is_label and _acts_as_clock(name, evidence):
            note = (
                f"{name!r} counts up evenly in every run, so it is read as time. If it is something else, set "
                f"simulator.time_column to the right column or to false."
            )
            return Clock(name, is_guess=True, notes=(note,))
    # Every run is reported at one time, such as its last step.
    steps = (name for name in named if is_step(name) and len(evidence.values(name)) > 1)
    return Clock(
        next(iter(plain), None) or next((name for name in steps if not np.ptp(evidence.values(name))), None)
    )


def _rank(name: str, evidence: Evidence) -> int | None:
    rank = time_rank(name)
    if name not in evidence.dated:
        return rank
    # Dates with a time of day may only say when a row was written.
    has_hours = len(np.unique(evidence.values(name) % 1)) > 1
    if rank == 0:
        return MOMENT_RANK if has_hours and not behaviour(name, evidence)[0].is_even else 0
    return MOMENT_RANK if has_hours or is_stamp(name) else DATE_RANK


def _paired(first: Behaviour, second: Behaviour) -> tuple[bool, bool]:
    """Whether the value of each column tells that of the other."""
    if not np.array_equal(first.rows, second.rows):
        return False, False
    pairs = len(np.unique(first.codes * len(second.distinct) + second.codes))
    return pairs == len(first.distinct), pairs == len(second.distinct)


def _side_by_side(name: str, other: str, evidence: Evidence) -> tuple[Behaviour, Behaviour]:
    scenario, run = evidence.groups(name)
    groups = scenario if run is None else run
    return Behaviour(evidence.values(name), groups), Behaviour(evidence.values(other), groups)


def _unwrapped(name: str, other: str, evidence: Evidence) -> str:
    """Where two columns put the rows in different orders, one may start again, as the day of the month does."""
    first, second = _side_by_side(name, other, evidence)
    if name == other or not any(tells := _paired(first, second)):
        return name
    if (np.diff(second.codes[np.lexsort((second.codes, first.codes))]) >= 0).all():
        return name
    merits = {
        each: (each in evidence.dated, column.starts_low, column.is_even)
        for each, column, is_finer in zip((name, other), (first, second), tells, strict=True)
        if is_finer
    }
    best = max(merits, key=merits.__getitem__)
    if not any(merits[best]) or len(set(merits.values())) < len(merits):
        raise UserError(
            f"{name!r} and {other!r} may both be time, but put the rows in different orders. Name the one that "
            f"rises through a run, as in simulator.time_column={quoted(other)}, or add such a column."
        )
    return best


def compared(name: str, evidence: Evidence, is_stated: bool = False) -> Clock:
    """The clock `name`, with the dates that agree with it, and a note of any column that tells another time."""
    dates, notes = None, []
    for other in evidence.names:
        is_dated, rank = other in evidence.dated, _rank(other, evidence)
        if other == name or rank is None or (is_dated and is_stamp(other)):
            continue
        own, its = evidence.values(name), evidence.values(other)
        if is_dated and name not in evidence.dated and np.ptp(its - own) < SAME_MOMENT:
            dates = dates or other
            continue
        first, second = _side_by_side(name, other, evidence)
        # Dates may leave out the time of day.
        agrees = (
            not np.ptp(its - np.floor(own)) if is_dated and name not in evidence.dated else (its == own).all()
        )
        if is_stated or agrees or not second.varies or rank == MOMENT_RANK:
            continue
        is_twin = all(_paired(first, second))
        if is_dated and is_twin and name not in evidence.dated and calendar_part(name) == "day":
            raise UserError(
                f"{name!r} and {other!r} disagree: the one spans {np.ptp(first.values):g} days, and the other "
                f"{np.ptp(second.values):g}. Say which is time, as in simulator.time_column={quoted(other)}."
            )
        is_irregular = not first.is_even and not np.isin(np.diff(first.distinct), CALENDAR_STEPS).all()
        if is_dated or time_rank(other) == 0 or (is_twin and second.is_even and is_irregular):
            notes.append(
                f"{name!r} is read as time, and {other!r}, which tells other times, is not used. To read that, "
                f"set simulator.time_column={quoted(other)}."
            )
    return Clock(name, dates, notes=tuple(notes))


def behaviour(name: str, evidence: Evidence) -> tuple[Behaviour, bool]:
    """How the column moves within runs, and whether runs are known. If not, scenarios stand in for them."""
    scenario, run = evidence.groups(name)
    return Behaviour(evidence.values(name), scenario if run is None else run), run is not None


def _is_clock(name: str, rank: int, evidence: Evidence) -> bool:
    column, knows_runs = behaviour(name, evidence)
    if not column.varies:
        return False
    if rank == 0 or (column.recurs and rank in (1, DATE_RANK)):
        return True
    if knows_runs:
        is_shared = column.groups.any() and (column.recurs or column.is_even or not column.is_whole)
        never_repeats = column.is_even and column.changes.all()
        return bool(column.rises or (is_shared and column.fills_a_grid) or never_repeats)
    enough = int(np.count_nonzero(column.changes)) >= FEWEST_STEPS
    return (column.fills_a_grid and column.recurs) or (column.rises and enough and rank != MOMENT_RANK)


def _choose(clocks: list[str], rank: int, evidence: Evidence) -> str:
    for name in clocks[1:]:
        first, other = _side_by_side(clocks[0], name, evidence)
        if not other.is_even or len(other.values) != len(first.values):
            continue
        if rank and not (first.is_whole or first.is_even or first.recurs):
            raise UserError(
                f"Both {clocks[0]!r} and {name!r} may be time: the one is uneven, as event times or a stopwatch "
                f"are, and the other counts steps. Say which, as in simulator.time_column={quoted(name)}."
            )
        if _paired(first, other) == (False, True):
            return name  # the steps within each day, say
    return clocks[0]


def _acts_as_clock(name: str, evidence: Evidence) -> bool:
    column, knows_runs = behaviour(name, evidence)
    results = [
        each for each in (*evidence.names, *evidence.outputs) if each != name and run_rank(each) is None
    ]
    if not results or not column.steps_alike or len(column.distinct) < FEWEST_STEPS - knows_runs:
        return False
    if knows_runs and run_rank(name) is None:
        return True
    if not column.groups.any():
        return False
    if not knows_runs and run_rank(name) is not None and "iter" not in name.lower():
        return False
    return any(column.orders(values) for values in map(evidence.values, results) if not counts_rows(values))


def quoted(name: str) -> str:
    """A column's name as a command line needs it."""
    return name if name.replace("_", "a").replace("-", "a").replace(".", "a").isalnum() else f"'\"{name}\"'"
