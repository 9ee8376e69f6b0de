"""The scenarios that an acquisition may choose among, and its choice."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.simulators.base import Simulator

if TYPE_CHECKING:
    from inp_lightning.acquisition.selectors import Acquisition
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
    remaining = unseen(pool, seen)
    return remaining[np.sort(np.random.default_rng(seed).permutation(len(remaining))[:count])]


@dataclass(frozen=True, eq=False)
class Batch:
    """Values to simulate and, where an acquisition chose them, its score for each candidate."""

    values: np.ndarray
    candidates: np.ndarray | None = None
    scores: np.ndarray | None = None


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
        """Fewer than `count` scenarios come back only when the pool or a discrete space runs out."""
        problem, seen = surrogate.problem, np.concatenate([known, failed])
        seed = derive_seed(self.seed, "choice", len(seen))
        values = fresh_values(problem.space, self.pool, seen, max(self.candidate_count, 2 * count), seed)
        if not len(values):
            return Batch(values)
        selection = self.acquisition.select(
            surrogate,
            self.simulator.scenarios(values) if self.simulator else Scenarios(values),
            min(count, len(values)),
            known=known,
            failed=failed,
            replicates=self.replicates,
            seed=seed,
            refine=self.pool is None and problem.is_static and math.isinf(scenario_count(problem.space)),
        )
        # Refinement can push two scenarios into one corner. The best-scored candidates then fill the gap.
        ranked = values[np.argsort(-selection.scores, kind="stable")]
        return Batch(
            unseen(np.concatenate([selection.values, ranked]), seen)[:count], values, selection.scores
        )
