"""Observed curves as sums over a run's days, in the simulator's units."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from inp_lightning.data.observed.options import is_number
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.places import by_field
from inp_lightning.data.runs import Problem
from inp_lightning.data.understanding import describe_problem
from inp_lightning.errors import UserError, notify

MOST_READINGS = 256  # of one region; past this a covariance between them cannot be told from the draws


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


@dataclass(frozen=True, eq=False)
class Readings:
    """One region's observations, by output and then by day. Each is the sum of one output over some days.

    `cells` is (reading, day x output), and is 1 where a cell of a run counts towards a reading.
    """

    values: np.ndarray
    outputs: np.ndarray
    cells: csr_array

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        cumulative: tuple[bool, ...],
        spans: np.ndarray | None = None,
        first_days: np.ndarray | None = None,
    ) -> "Readings":
        """`observed` and `spans` are (day, output), as a region's in `Observed`. Gaps give no reading, and nor does a
        value that takes in any of its output's `first_days`.
        """
        spans = np.ones(observed.shape, dtype=int) if spans is None else spans
        by_output = [
            list(_increments(series) if is_total else _sums(series, lengths))
            for series, is_total, lengths in zip(observed.T, cumulative, spans.T, strict=True)
        ]
        if first_days is not None:
            pairs = zip(by_output, first_days, strict=True)
            by_output = [[each for each in sums if each[0].start >= first] for sums, first in pairs]
        size = max(math.ceil(sum(map(len, by_output)) / MOST_READINGS), 1)
        groups = [
            (output, sums[start : start + size])
            for output, sums in enumerate(by_output)
            for start in range(0, len(sums), size)
        ]
        places = [
            (row, day * len(cumulative) + output)
            for row, (output, group) in enumerate(groups)
            for days, _ in group
            for day in days
        ]
        rows, columns = np.array(places, dtype=int).reshape(-1, 2).T
        return cls(
            np.array([sum(value for _, value in group) for _, group in groups]),
            np.array([output for output, _ in groups], dtype=int),
            csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(groups), observed.size)),
        )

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
    for day in np.flatnonzero(~np.isnan(series)):
        yield range(day + 1 - spans[day], day + 1), series[day]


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

    A sum over several days is spread evenly over them.
    """
    daily = np.where(observed.cumulative, np.diff(observed.values, axis=1, prepend=0.0), observed.values)
    if observed.spans is not None:
        for region, day, output in np.argwhere(observed.spans > 1):
            span = observed.spans[region, day, output]
            daily[region, day + 1 - span : day + 1, output] = observed.values[region, day, output] / span
    return daily


def understood(problem: Problem, observed: Observed) -> list[str]:
    """What a calibration takes the simulator and the observations to be, a line each."""
    lines = describe_problem(problem)
    return [*lines, f"Observations: {observed.understood}"] if observed.understood else lines
