"""How many runs each scenario gets, and how many a study may spend."""

from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

COST_DECIMALS = 6  # so that ten tenths make a whole run


@dataclass(frozen=True, eq=False)
class Allocation:
    """Distinct (scenario, parameter) `values` in order of arrival, and the `counts` of their runs.

    It is a multiset of runs: `+`, `-` and `|` (the larger count) are those of `collections.Counter`.
    """

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, each: int = 1) -> "Allocation":
        """`each` runs for every row, so a row that is given twice gets twice as many."""
        counts = Counter(map(tuple, rows.tolist()))
        return cls._from_counter(Counter({row: each * count for row, count in counts.items()}), rows.shape[1])

    @classmethod
    def spread(cls, values: np.ndarray, total: int, most: np.ndarray | None = None) -> "Allocation":
        """Deal `total` runs to the scenarios in turn, passing over those that have their `most`."""
        total = max(total, 0)
        most = np.full(len(values), total) if most is None else most
        level = bisect_right(range(total + 1), total, key=lambda level: np.minimum(most, level).sum()) - 1
        counts = np.minimum(most, level).astype(np.int64)
        counts[np.flatnonzero(most > level)[: total - counts.sum()]] += 1
        return cls(values, counts)[counts > 0]

    @classmethod
    def _from_counter(cls, counter: Counter[tuple[float, ...]], dimension: int) -> "Allocation":
        values = np.array(list(counter), dtype=float).reshape(-1, dimension)
        return cls(values, np.array(list(counter.values()), dtype=np.int64))

    @cached_property
    def _counter(self) -> Counter[tuple[float, ...]]:
        return Counter(dict(zip(map(tuple, self.values.tolist()), self.counts.tolist(), strict=True)))

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def rows(self) -> np.ndarray:
        """The values, once for each run."""
        return np.repeat(self.values, self.counts, axis=0)

    def count_of(self, values: np.ndarray) -> np.ndarray:
        return np.array([self._counter[tuple(row)] for row in values.tolist()], dtype=np.int64)

    def without(self, other: "Allocation") -> "Allocation":
        """The scenarios that `other` does not hold at all."""
        return self[other.count_of(self.values) == 0]

    def on_top_of(self, earlier: "Allocation") -> "Allocation":
        """The runs that these scenarios have in all, counting those in `earlier`."""
        return Allocation(self.values, self.counts + earlier.count_of(self.values))

    def capped(self, most: np.ndarray | None) -> "Allocation":
        return self if most is None else Allocation(self.values, np.minimum(self.counts, most))[most > 0]

    def of_fidelity(self, index: int) -> "Allocation":
        """The rows that end in this index, without it."""
        own = self[self.values[:, -1] == index]
        return Allocation(own.values[:, :-1], own.counts)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: np.ndarray | slice) -> "Allocation":
        return Allocation(self.values[index], self.counts[index])

    def __add__(self, other: "Allocation") -> "Allocation":
        return self._from_counter(self._counter + other._counter, self.values.shape[1])

    def __sub__(self, other: "Allocation") -> "Allocation":
        return self._from_counter(self._counter - other._counter, self.values.shape[1])

    def __or__(self, other: "Allocation") -> "Allocation":
        return self._from_counter(self._counter | other._counter, self.values.shape[1])


@dataclass(frozen=True)
class Budget:
    """The most `scenarios` with a good run, and the most `runs`, failed ones included.

    With `costs`, each row ends in the index of its fidelity, and a run counts by that one's cost.
    """

    scenarios: int
    runs: int | None = None
    costs: tuple[float, ...] = ()

    def cost(self, runs: Allocation) -> float:
        return (
            round(float(self._each(runs.values) @ runs.counts), COST_DECIMALS) if self.costs else runs.total
        )

    def _each(self, values: np.ndarray) -> np.ndarray:
        return np.array(self.costs)[values[:, -1].astype(int)]

    def room(self, known: Allocation, failed: Allocation) -> float:
        """What is left: runs where they are capped, and otherwise scenarios."""
        if self.runs is None:
            return self.scenarios - len(known)
        return round(self.runs - self.cost(known) - self.cost(failed), COST_DECIMALS)

    def affordable(self, more: Allocation, known: Allocation, failed: Allocation) -> Allocation:
        """As much of `more` as can be paid for."""
        is_new = known.count_of(more.values) == 0
        more = more[~is_new | (is_new.cumsum() <= self.scenarios - len(known))]
        if self.runs is None:
            return more
        if self.costs:
            spent = self._each(more.rows).cumsum().round(COST_DECIMALS)
            return Allocation.of(more.rows[spent <= self.room(known, failed)])
        return Allocation.spread(more.values, int(self.room(known, failed)), more.counts)
