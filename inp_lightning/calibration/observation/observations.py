"""Observed curves as sums over a run's days, in the simulator's units."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from inp_lightning.data.observed.options import is_number
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.places import by_field
from inp_lightning.data.runs import Problem
from inp_lightning.data.understanding import describe_problem
from inp_lightning.errors import UserError, notify

MOST_READINGS = 256  # of one region; past this a covariance between them cannot be told from the draws
FEWEST_TO_DOUBT = 6
MOST_SINGLE_READINGS = 1500  # where they cannot be summed
# The arrays of `Observed` that say more of each value, with what a plain value has in them.
DETAILS = dict.fromkeys(("lower", "upper", "standard_errors", "sample_sizes"), np.nan) | {
    "completeness": 1.0,
    "completeness_sd": 0.0,
}


def unit_factors(
    problem: Problem, observed: Observed, infections_per_case: float | Mapping[str, float]
) -> np.ndarray:
    """The (region, 1, output) factors that take reported values to the simulator's units."""
    given = infections_per_case
    by_output = (
        by_field(given, problem.outputs)
        if isinstance(given, Mapping)
        else dict.fromkeys(problem.outputs, given)
    )
    if not by_output.keys() <= set(problem.outputs) or not all(
        is_number(factor) and factor > 0 for factor in by_output.values()
    ):
        raise UserError(
            f"infections_per_case is {given!r}. Give a number above 0, or one for any of the outputs "
            f"{list(problem.totalled.outputs)}, as in {{{problem.totalled.outputs[0]}: 3}}."
        )
    by_region = np.ones(len(observed.regions))
    if observed.population is not None and problem.population:
        by_region = problem.population / np.asarray(observed.population, dtype=float)
    elif observed.population is not None:
        notify(
            "The observed population is not used, since the simulator states none of its own. "
            "Observed values are compared with its outputs as they stand."
        )
    return by_region[:, None, None] * np.array([by_output.get(name, 1.0) for name in problem.outputs])


def in_simulator_units(observed: Observed, factors: np.ndarray) -> Observed:
    """The values that are expected once all reports are in, times the `unit_factors`."""
    factors = factors / (1 if observed.completeness is None else observed.completeness)
    scaled: dict[str, Any] = {
        key: each * factors
        for key in ("values", "lower", "upper", "standard_errors")
        if (each := getattr(observed, key)) is not None
    }
    return replace(observed, population=None, **scaled)


@dataclass(frozen=True, eq=False)
class Readings:
    """One region's observations, by output and then by day. Each is the sum of one output over some days.

    `cells` is (reading, day x output), and is 1 where a cell of a run counts towards a reading. The other arrays
    are those of `Observed`, for each reading.
    """

    values: np.ndarray
    outputs: np.ndarray
    cells: csr_array
    lower: np.ndarray
    upper: np.ndarray
    standard_errors: np.ndarray
    sample_sizes: np.ndarray
    completeness: np.ndarray
    completeness_sd: np.ndarray

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        cumulative: tuple[bool, ...],
        spans: np.ndarray | None = None,
        first_days: np.ndarray | None = None,
        details: Mapping[str, np.ndarray] | None = None,
    ) -> "Readings":
        """`observed`, `spans` and the `details` are (day, output), as a region's in `Observed`. Gaps give no reading,
        and nor does a value that takes in any of its output's `first_days`.
        """
        spans = np.ones(observed.shape, dtype=int) if spans is None else spans
        given = {key: np.full(observed.shape, plain) for key, plain in DETAILS.items()} | dict(details or {})
        by_output = [
            list(_increments(series) if is_total else _sums(series, lengths))
            for series, is_total, lengths in zip(observed.T, cumulative, spans.T, strict=True)
        ]
        if first_days is not None:
            pairs = zip(by_output, first_days, strict=True)
            by_output = [[each for each in sums if each[0].start >= first] for sums, first in pairs]
        size = max(math.ceil(sum(map(len, by_output)) / MOST_READINGS), 1)
        stands_alone = np.isfinite(given["upper"]).any(0) | (given["completeness"] != 1)
        stands_alone |= ~np.isnan([given[key] for key in ("lower", "standard_errors", "sample_sizes")]).all(0)
        groups = [
            (output, group)
            for output, sums in enumerate(by_output)
            for group in _grouped(sums, size, stands_alone[:, output])
        ]
        if len(groups) > MOST_SINGLE_READINGS:
            raise UserError(
                f"A region has {len(groups):,} values with bounds or errors of their own, and the limit is "
                f"{MOST_SINGLE_READINGS:,}. Sum them by week, or keep fewer days."
            )
        places = [
            (row, day * len(cumulative) + output)
            for row, (output, group) in enumerate(groups)
            for days, _ in group
            for day in days
        ]
        rows, columns = np.array(places, dtype=int).reshape(-1, 2).T
        ends, outputs = (
            np.array([(group[-1][0][-1], output) for output, group in groups], int).reshape(-1, 2).T
        )
        return cls(
            np.array([sum(value for _, value in group) for _, group in groups]),
            outputs,
            csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(groups), observed.size)),
            **{key: each[ends, outputs] for key, each in given.items()},
        )

    @property
    def is_bounded(self) -> np.ndarray:
        return ~np.isnan(self.lower)

    @property
    def has_own_error(self) -> np.ndarray:
        """Whether the file states the reading's precision, and has too few to show that they stray further."""
        is_few = np.bincount(self.outputs)[self.outputs] < FEWEST_TO_DOUBT
        return is_few & ((self.standard_errors > 0) | (self.sample_sizes > 0))

    def __len__(self) -> int:
        return len(self.values)

    def taken_from(self, runs: np.ndarray) -> np.ndarray:
        """Map (..., day, output) runs to the (..., reading) values that they would have given."""
        flat = runs.reshape(-1, runs.shape[-2] * runs.shape[-1])
        return (self.cells @ flat.T).T.reshape(*runs.shape[:-2], len(self))

    def output_means(self, values: np.ndarray) -> np.ndarray:
        """For each reading, the mean of the (reading,) values that share its output."""
        return np.bincount(self.outputs, values)[self.outputs] / np.bincount(self.outputs)[self.outputs]


def _sums(series: np.ndarray, spans: np.ndarray) -> Iterator[tuple[range, float]]:
    """Of moving sums, only those that do not overlap, back from the last. Each day's error then counts once."""
    kept, start = [], len(series)
    for day in np.flatnonzero(~np.isnan(series))[::-1]:
        if day < start:
            kept.append((range(start := day + 1 - spans[day], day + 1), series[day]))
    return reversed(kept)


def _grouped(
    sums: list[tuple[range, float]], size: int, stands_alone: np.ndarray
) -> Iterator[list[tuple[range, float]]]:
    for is_alone, run in groupby(sums, lambda each: stands_alone[each[0][-1]]):
        members, step = list(run), 1 if is_alone else size
        yield from (members[start : start + step] for start in range(0, len(members), step))


def _increments(totals: np.ndarray) -> Iterator[tuple[range, float]]:
    """The rise from each known total to the next.

    A total that stands still and then rises may be a day with no report, so it joins the rise. A fall is a
    correction, perhaps of the rise before it or undone by the rise after it, so all three are left out.
    """
    days = np.flatnonzero(~np.isnan(totals))
    rises = np.diff(totals[days], prepend=0.0)
    falls = np.pad(rises < 0, 1)
    doubtful = falls[:-2] | falls[1:-1] | falls[2:]
    start = 0
    for index, day in enumerate(days.tolist()):
        if rises[index] == 0 and rises[index:].any():
            continue
        if not doubtful[index]:
            yield range(start, day + 1), rises[index]
        start = day + 1


def daily_values(observed: Observed) -> np.ndarray:
    """The observations as (region, day, output) daily values, NaN where a total follows a gap.

    A sum over several days is spread evenly over them. Where sums overlap, a day has the one that ends first.
    """
    daily = np.where(observed.cumulative, np.diff(observed.values, axis=1, prepend=0.0), observed.values)
    if observed.spans is not None:
        for region, day, output in np.argwhere(observed.spans > 1)[::-1]:
            span = observed.spans[region, day, output]
            daily[region, day + 1 - span : day + 1, output] = observed.values[region, day, output] / span
    return daily


def understood(problem: Problem, observed: Observed) -> list[str]:
    """What a calibration takes the simulator and the observations to be, a line each."""
    lines = describe_problem(problem)
    return [*lines, f"Observations: {observed.understood}"] if observed.understood else lines
