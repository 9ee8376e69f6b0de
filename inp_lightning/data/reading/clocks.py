"""Which column is time (the clock), by one rule for tables, programs and functions."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.reading.names import (
    is_agent,
    is_numbered_run,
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
    def steps_alike(self) -> bool:
        """Whether several groups take the same even steps."""
        return self.is_even and bool(self.groups.any()) and self.fills_a_grid

    @property
    def counts(self) -> bool:
        """Whether every group counts up evenly from 0 or from its first step."""
        if not self.steps_alike:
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


def find_time(evidence: Evidence) -> tuple[str | None, bool]:
    """The column of time, if any, and whether its behaviour alone says so, which calls for a notice."""
    ranks = {name: rank for name in evidence.names if (rank := _rank(name, evidence)) is not None}
    if not evidence.outputs and len(evidence.names) == 1 and ranks.get(evidence.names[0]):
        return None, False  # the only result, whatever its name
    named = sorted(ranks, key=ranks.__getitem__)
    clocks = [name for name in named if not ranks[name] or _is_clock(name, ranks[name], evidence)]
    if clocks:
        return _choose(clocks, ranks[clocks[0]], evidence), False
    # Other columns are judged within the runs that `iteration` would number, so it is judged first.
    for name in sorted(evidence.names, key=lambda each: run_rank(each) is None):
        is_other = name in evidence.dated or is_surely_run(name) or is_agent(name) or is_stratum(name)
        if not is_other and _acts_as_clock(name, evidence):
            return name, True
    # Every run is reported at one time, such as its last step.
    steps = (name for name in named if is_step(name) and len(evidence.values(name)) > 1)
    return next((name for name in steps if not np.ptp(evidence.values(name))), None), False


def _rank(name: str, evidence: Evidence) -> int | None:
    rank = time_rank(name)
    if name in evidence.dated and rank != 0:
        # Dates with a time of day may only say when a row was written.
        return MOMENT_RANK if len(np.unique(evidence.values(name) % 1)) > 1 else DATE_RANK
    return rank


def behaviour(name: str, evidence: Evidence) -> tuple[Behaviour, bool]:
    """How the column moves within runs, and whether runs are known. If not, scenarios stand in for them."""
    scenario, run = evidence.groups(name)
    return Behaviour(evidence.values(name), scenario if run is None else run), run is not None


def _is_clock(name: str, rank: int, evidence: Evidence) -> bool:
    column, knows_runs = behaviour(name, evidence)
    if not column.varies:
        return False
    if column.recurs and rank in (1, DATE_RANK):
        return True
    if knows_runs:
        is_shared = column.groups.any() and (column.recurs or column.is_even or not column.is_whole)
        never_repeats = column.is_even and column.changes.all()
        return bool(column.rises or (is_shared and column.fills_a_grid) or never_repeats)
    enough = int(np.count_nonzero(column.changes)) >= FEWEST_STEPS
    return (column.fills_a_grid and column.recurs) or (column.rises and enough and rank != MOMENT_RANK)


def _choose(clocks: list[str], rank: int, evidence: Evidence) -> str:
    if len(clocks) == 1:
        return clocks[0]
    first, _ = behaviour(clocks[0], evidence)
    for name in clocks[1:]:
        other, _ = behaviour(name, evidence)
        if not other.is_even or len(other.values) != len(first.values):
            continue
        if rank and not (first.is_whole or first.is_even or first.recurs):
            raise UserError(
                f"Both {clocks[0]!r} and {name!r} may be time: the one is uneven, as event times or a stopwatch "
                f"are, and the other counts steps. Say which, as in simulator.time_column={quoted(name)}."
            )
        pairs = np.unique(first.codes * len(other.distinct) + other.codes)
        if len(first.distinct) < len(other.distinct) == len(pairs):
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
    if not knows_runs and run_rank(name) is not None and "iter" not in name.lower():
        return False
    return any(column.orders(values) for values in map(evidence.values, results) if not counts_rows(values))


def quoted(name: str) -> str:
    """A column's name as a command line needs it."""
    return name if name.replace("_", "a").replace("-", "a").replace(".", "a").isalnum() else f"'\"{name}\"'"


def guessed_time(name: str) -> str:
    return (
        f"{name!r} counts up evenly in every run, so it is read as time. If it is something else, set "
        "simulator.time_column to the right column or to false."
    )


def remarks_on_outputs(names: Sequence[str], outputs: np.ndarray) -> list[str]:
    """What to say of (scenario, replicate, day, output) values that behave like no result."""
    if len(names) < 2:
        return []
    series = dict(zip(names, np.moveaxis(outputs, -1, 0), strict=True))
    remarks = [
        f"{name!r} is read as an output, but {reason}. If it is time, set "
        f"simulator.time_column={quoted(name)}. To leave it out, name the others in simulator.outputs."
        for name, values in series.items()
        if (reason := _likeness_to_time(name, values))
    ]
    if len(runs := [name for name in names if is_numbered_run(name)]) > 1:
        remarks.append(
            f"{listed(runs, 3)} are read as outputs, but are named like runs. If they are, give them rows of "
            "their own under one output, with a column 'replicate'."
        )
    if labels := [name for name in names if run_rank(name) is not None]:
        remarks.append(
            f"{listed(labels, 3)} is read as an output, but is named like a run's number. To leave it out, name "
            "the others in simulator.outputs."
        )
    if flat := [name for name, values in series.items() if _is_flat_in_each_run(values)]:
        remarks.append(
            f"{listed(flat, 6)} is read as an output, but never changes within a run. If it is a parameter, "
            "list it as one. If it numbers the runs, name the outputs in simulator.outputs."
        )
    return remarks


def _likeness_to_time(name: str, values: np.ndarray) -> str | None:
    first = values[0, 0][np.isfinite(values[0, 0])]
    if len(first) >= FEWEST_STEPS and np.ptp(first) and (np.diff(first) >= 0).all() and len(values) > 1:
        low, high = (extreme.reduce(values, axis=(0, 1)) for extreme in (np.fmin, np.fmax))
        if not (low < high).any():
            return "rises alike in every run, as time does"
    return "is named like time" if time_rank(name) is not None else None


def _is_flat_in_each_run(values: np.ndarray) -> bool:
    first = values[0, 0][np.isfinite(values[0, 0])]
    if not len(first) or np.ptp(first):
        return False
    low, high = (extreme.reduce(values, axis=2) for extreme in (np.fmin, np.fmax))
    curves = np.count_nonzero(np.isfinite(values).sum(axis=2) > 1)
    return bool(curves > 1 and not (low < high).any() and np.nanmin(low) < np.nanmax(low))
