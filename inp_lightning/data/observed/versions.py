"""Versions of the data: which rows were current on a date, and how complete a value is at each age."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

SETTLED_DAYS, SETTLED_PERIODS = 42, 6  # a value that is older than both is taken as final
OLDEST_SHARE = 0.25  # of the ages in a short file, which stand in for settled ones
HALF_LIFE = 56.0  # days, of the weight of a version
LARGEST_SURPRISE = 1.0  # in the logarithm of one revision
SHARES = (0.02, 2.0)


def latest(slots: np.ndarray, versions: np.ndarray) -> np.ndarray:
    """The position of the newest row of each slot, in the rows' order."""
    order = np.lexsort((versions, slots))
    return np.sort(order[np.diff(slots[order], append=-1) != 0])


class _Revisions(NamedTuple):
    """What a value was in one version and in the next, and its age in each."""

    curve: np.ndarray
    age: np.ndarray
    next_age: np.ndarray
    before: np.ndarray
    after: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class History:
    """Every row that was published of one series. `days` are calendar days, like the `versions`."""

    curve: np.ndarray
    days: np.ndarray
    versions: np.ndarray
    values: np.ndarray

    def completeness(self, gap: float, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some current rows: the share of its final value that each holds, and the log error of that share.

        This is the chain ladder of insurers. The growth from each age to the next is a ratio of sums, in which
        recent versions weigh more and each region is shrunk towards all. `gap` is the days between values.
        """
        dates = np.unique(self.versions)
        ages = (dates[-1] - self.days)[rows]
        if len(dates) < 2:
            return np.ones(len(rows)), np.zeros(len(rows))
        youngest, width = (self.versions - self.days).min(), max(min(gap, np.median(np.diff(dates))), 1)
        oldest = (dates[-2] - self.days.min() - youngest) * (1 - OLDEST_SHARE)
        settled = max(round(min(max(SETTLED_DAYS, SETTLED_PERIODS * gap), oldest) / width), 1)
        revisions = self._revisions(dates, youngest, width, settled)
        shares = np.ones((self.curve.max() + 1, settled + 1))
        variances = np.zeros((self.curve.max() + 1, settled + 1))
        for age in reversed(range(settled)):
            shares[:, age], variances[:, age] = shares[:, age + 1], variances[:, age + 1]
            own = _Revisions(*(each[revisions.age == age] for each in revisions))
            if own.after.any():
                expected = own.after * shares[own.curve, age + 1] / shares[own.curve, own.next_age]
                growth = _shrunk(own.curve, own.weight * expected, own.weight * own.before, len(shares))
                shares[:, age] = (shares[:, age] * growth).clip(*SHARES)
                unit = 0.01 * expected.mean() if (own.after % 1).any() else 1.0
                misses = np.log((own.before + unit) / (growth[own.curve] * expected + unit))
                squares = np.minimum(misses**2, LARGEST_SURPRISE**2) + variances[own.curve, own.next_age]
                variances[:, age] = _shrunk(own.curve, own.weight, own.weight * squares, len(shares))
        cells = self.curve[rows], ((ages - youngest) / width).round().clip(0, settled).astype(int)
        return shares[cells], np.sqrt(variances[cells])

    def _revisions(self, dates: np.ndarray, youngest: float, width: float, settled: int) -> _Revisions:
        cell, distinct = pd.MultiIndex.from_arrays([self.curve, self.days]).factorize()
        curve, days = (distinct.get_level_values(level).to_numpy() for level in (0, 1))
        order, known, found = np.argsort(self.versions), np.full(len(days), np.nan), []
        for at, rows in enumerate(np.split(order, np.searchsorted(self.versions[order], dates[1:]))):
            before, known = known, known.copy()
            known[cell[rows]] = self.values[rows]
            age, next_age = (
                ((date - days - youngest) / width).round().clip(0, settled).astype(int)
                for date in (dates[at - 1], dates[at])
            )
            # A revision that moves the old values too is a new way of counting, and no late report.
            is_old = (age == settled) & (before > 0) & (known > 0)
            is_young = (age < settled) & (before >= 0) & (known >= 0)
            recount = np.median(known[is_old] / before[is_old]) if is_old.any() else 1.0
            weight = np.full(len(days), 0.5 ** min((dates[-1] - dates[at - 1]) / HALF_LIFE, 50))
            parts = (curve, age, np.maximum(next_age, age + 1), before * recount, known, weight)
            found.append([each[is_young] for each in parts])
        return _Revisions(*map(np.concatenate, zip(*found, strict=True)))


def _shrunk(curve: np.ndarray, weights: np.ndarray, weighted: np.ndarray, count: int) -> np.ndarray:
    """Each curve's weighted mean, drawn towards that of all as far as the curves agree (empirical Bayes)."""
    total, squares, sums = (np.bincount(curve, each, count) for each in (weights, weights**2, weighted))
    pooled, has_values = weighted.sum() / weights.sum(), squares > 0
    own = np.divide(sums, total, np.full(count, pooled), where=has_values)
    counts = np.divide(total**2, squares, np.zeros(count), where=has_values)
    is_used = weights > 0
    misses = weighted[is_used] / weights[is_used] - own[curve[is_used]]
    spreads = np.bincount(curve[is_used], weights[is_used] * misses**2, count)[has_values] / total[has_values]
    freedom = (counts[has_values] - 1).sum()
    if freedom < 1:
        return np.full(count, pooled)
    within = (spreads * counts[has_values]).sum() / freedom
    between = max(np.mean((own - pooled)[has_values] ** 2 - within / counts[has_values]), 0)
    return pooled + counts * between / (counts * between + within + 1e-30) * (own - pooled)
