"""What to simulate next: by acquisition, or from a fixed list."""

import warnings
from dataclasses import dataclass

import numpy as np

from inp_lightning.acquisition.initial import initial_design
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.loop.candidates import Batch, Chooser, fresh_values, scenario_count, unseen
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.surrogates.base import Surrogate


@dataclass(frozen=True, eq=False)
class OfflinePlan:
    """All of some scenarios at once."""

    values: np.ndarray
    budget: int

    @property
    def batch_size(self) -> int:
        return len(self.values)

    def propose(self, surrogate: Surrogate | None, known: np.ndarray, failed: np.ndarray) -> Batch:
        return Batch(unseen(self.values, known, failed)[: self.budget - len(known)])


@dataclass(frozen=True, eq=False)
class ActivePlan:
    """A first design that no acquisition has a say in, then batches by acquisition."""

    space: ParameterSpace
    chooser: Chooser
    start: str
    budget: int
    initial: int
    batch_size: int

    def propose(self, surrogate: Surrogate | None, known: np.ndarray, failed: np.ndarray) -> Batch:
        if surrogate is not None:
            count = min(self.batch_size, self.budget - len(known))
            return self.chooser.choose(surrogate, count, known, failed)
        seen = np.concatenate([known, failed])
        count, seed = max(self.initial - len(known), 1), derive_seed(self.chooser.seed, "start", len(seen))
        design = seen[:0] if len(seen) else unseen(self._design(seed))
        # These stand in for scenarios that failed, or that a discrete space made equal.
        spare = fresh_values(self.space, self.chooser.pool, np.concatenate([seen, design]), count, seed)
        return Batch(np.concatenate([design, spare])[:count])

    def _design(self, seed: int) -> np.ndarray:
        pool = self.chooser.pool
        if self.start != "block":
            return initial_design(self.space, pool, self.initial, seed, strategy=self.start)
        if pool is None:
            raise UserError("loop.start=block needs a simulator with a pool. Use space_filling or random.")
        first = self.initial * np.random.default_rng(seed).integers(len(pool) // self.initial)
        return pool[first : first + self.initial]


Plan = OfflinePlan | ActivePlan


def make_plan(space: ParameterSpace, chooser: Chooser, settings: LoopSettings) -> Plan:
    pool = chooser.pool
    available = scenario_count(space) if pool is None else len(pool)
    if settings.budget and settings.budget > available:
        message = f"loop.budget is {settings.budget}, but there are only {available:.0f} distinct scenarios."
        warnings.warn(message, UserNotice, stacklevel=2)
    budget, initial, batch_size = settings.sizes(len(space), available)
    if not settings.offline:
        return ActivePlan(space, chooser, settings.start, budget, initial, batch_size)
    if pool is None:
        none = np.empty((0, len(space)))
        return OfflinePlan(
            fresh_values(space, None, none, budget, derive_seed(chooser.seed, "start")), budget
        )
    # Ordered by content, so that shuffling a table's rows changes nothing.
    values = np.array(sorted(pool[: settings.budget], key=lambda row: derive_seed(row.tobytes())))
    return OfflinePlan(values, len(values))
