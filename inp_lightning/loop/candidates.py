"""The scenarios that an acquisition may choose among, and its choice."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.loop.allocation import Allocation
from inp_lightning.simulators.base import Simulator

if TYPE_CHECKING:
    from inp_lightning.acquisition.selectors import Acquisition, Selection
    from inp_lightning.surrogates.base import Surrogate


def among(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each row of `values`, whether it is a row of `others`."""
    rows = set(map(tuple, others.tolist()))
    return np.array([tuple(row) in rows for row in values.tolist()], dtype=bool)


def unseen(values: np.ndarray, *seen: np.ndarray) -> np.ndarray:
    """The distinct rows of `values` that are in none of `seen`, in their order."""
    distinct = np.array(list(dict.fromkeys(map(tuple, values.tolist())))).reshape(-1, values.shape[1])
    return distinct[~among(distinct, np.concatenate([values[:0], *seen]))]


def scenario_count(space: ParameterSpace) -> float:
    """How many distinct scenarios a space holds."""
    spans = [(parameter, parameter.bounds[1] - parameter.bounds[0]) for parameter in space]
    return math.prod(span + 1 if parameter.is_discrete or not span else math.inf for parameter, span in spans)


def fresh_values(
    space: ParameterSpace, pool: np.ndarray | None, seen: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Up to `count` scenarios that are not in `seen`: from the pool, or else spread over the space."""
    if pool is None and scenario_count(space) <= 4 * (count + len(seen)):
        # Sobol points would repeat in so small a space, and could miss the last unseen scenarios.
        pool = np.array(list(product(*(np.arange(p.bounds[0], p.bounds[1] + 0.5) for p in space))))
    if pool is None:
        return unseen(space.design(2 * (count + len(seen)), seed), seen)[:count]
    remaining = unseen(pool[space.allows(pool)], seen)
    return remaining[np.sort(np.random.default_rng(seed).permutation(len(remaining))[:count])]


@dataclass(frozen=True, eq=False)
class Batch:
    """Further runs to make and, where an acquisition chose them, its score for each candidate."""

    runs: Allocation
    candidates: np.ndarray | None = None
    scores: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        return self.runs.values


@dataclass(frozen=True, eq=False)
class Chooser:
    """Picks batches for a surrogate. `simulator` attaches covariates, and is never run."""

    acquisition: "Acquisition"
    simulator: Simulator | None
    pool: np.ndarray | None
    candidate_count: int
    replicates: int
    seed: int

    def choose(self, surrogate: "Surrogate", count: int, known: np.ndarray, failed: np.ndarray) -> Batch:
        """New scenarios of `replicates` runs each: `count`, unless the pool or a discrete space runs out."""
        seen = np.concatenate([known, failed])
        seed = derive_seed(self.seed, "choice", len(seen))
        values = self._fresh(surrogate, self.pool, seen, count, seed)
        if not len(values):
            return Batch(Allocation.of(values))
        selection = self._select(surrogate, values, min(count, len(values)), known, failed, seed)
        # Refinement can push two scenarios into one corner. The best-scored candidates then fill the gap.
        ranked = values[np.argsort(-selection.scores, kind="stable")]
        chosen = unseen(np.concatenate([selection.values, ranked]), seen)[:count]
        return Batch(Allocation.of(chosen, self.replicates), values, selection.scores)

    def choose_runs(
        self,
        surrogate: "Surrogate",
        count: int,
        known: Allocation,
        failed: Allocation,
        running: Allocation | None = None,
        only_replicates: bool = False,
    ) -> Batch:
        """`count` single runs, each of a new scenario or a replicate, given those still `running`.

        Fewer come back only when a table runs out.
        """
        taken = known + running if running else known
        seen = np.concatenate([taken.values, failed.values])
        seed = derive_seed(self.seed, "choice", taken.total + failed.total)
        left = self._runs_left(known.values, taken)
        replicable = known.values if left is None else known.values[left > 0]
        values = self._fresh(surrogate, replicable, seen[:0], count, seed)
        if not only_replicates:
            values = np.concatenate([self._fresh(surrogate, self.pool, seen, count, seed), values])
        if not len(values):
            return Batch(Allocation.of(values))
        in_flight: dict[str, Any] = {"pending": self._scenarios(running.rows)} if running else {}
        selection = self._select(
            surrogate,
            values,
            count,
            known.values,
            failed.values,
            seed,
            only_replicates,
            repeatable=True,
            **in_flight,
        )
        chosen = Allocation.of(selection.values[:count]).without(failed)
        chosen = chosen.capped(self._runs_left(chosen.values, taken))
        # A few candidates, or a table with few runs left, leave a gap. The best-scored ones fill it.
        ranked = values[np.argsort(-selection.scores, kind="stable")]
        chosen += Allocation.spread(ranked, count - chosen.total, self._runs_left(ranked, taken + chosen))
        return Batch(chosen, values, selection.scores)

    def runs_held(self, values: np.ndarray) -> np.ndarray | None:
        return self.simulator.runs_held(values) if self.simulator else None

    def _scenarios(self, values: np.ndarray) -> Scenarios:
        return self.simulator.scenarios(values) if self.simulator else Scenarios(values)

    def _runs_left(self, values: np.ndarray, taken: Allocation) -> np.ndarray | None:
        held = self.runs_held(values)
        return None if held is None else held - taken.count_of(values)

    def _fresh(
        self, surrogate: "Surrogate", pool: np.ndarray | None, seen: np.ndarray, count: int, seed: int
    ) -> np.ndarray:
        return fresh_values(surrogate.problem.space, pool, seen, max(self.candidate_count, 2 * count), seed)

    def _select(
        self,
        surrogate: "Surrogate",
        values: np.ndarray,
        count: int,
        known: np.ndarray,
        failed: np.ndarray,
        seed: int,
        exactly: bool = False,
        **options: Any,
    ) -> "Selection":
        """Unless the choice must be `exactly` among the candidates, it may lie between them."""
        problem = surrogate.problem
        is_continuous = self.pool is None and problem.is_static and math.isinf(scenario_count(problem.space))
        return self.acquisition.select(
            surrogate,
            self._scenarios(values),
            count,
            known=known,
            failed=failed,
            replicates=self.replicates,
            seed=seed,
            refine=is_continuous and not exactly,
            **options,
        )
