"""What to simulate next: by acquisition, or from a fixed list."""

from dataclasses import dataclass

import numpy as np

from inp_lightning.acquisition.initial import initial_design
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.allocation import Allocation, Budget
from inp_lightning.loop.candidates import Batch, Chooser, fresh_values, scenario_count, unseen
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.surrogates.base import Surrogate


@dataclass(frozen=True, eq=False)
class OfflinePlan:
    """All of some runs at once."""

    wanted: Allocation
    budget: Budget

    @property
    def batch_size(self) -> int:
        return self.budget.runs or len(self.wanted)

    def propose(self, surrogate: Surrogate | None, known: Allocation, failed: Allocation) -> Batch:
        return Batch((self.wanted - known).without(failed))


@dataclass(frozen=True, eq=False)
class ActivePlan:
    """A first design that no acquisition has a say in, then batches by acquisition.

    `initial` and `batch_size` count runs where the budget does, and otherwise scenarios.
    """

    space: ParameterSpace
    chooser: Chooser
    start: str
    budget: Budget
    initial: int
    batch_size: int

    def propose(self, surrogate: Surrogate | None, known: Allocation, failed: Allocation) -> Batch:
        if surrogate is None:
            return Batch(self._first_runs(known, failed))
        if self.budget.runs is None:
            count = min(self.batch_size, int(self.budget.room(known, failed)))
            return self.chooser.choose(surrogate, count, known.values, failed.values)
        return self.choose_runs(surrogate, self.batch_size, known, failed, known[:0])

    def choose_runs(
        self, surrogate: Surrogate, count: int, known: Allocation, failed: Allocation, running: Allocation
    ) -> Batch:
        taken = known + running
        count, new = min(count, int(self.budget.room(taken, failed))), self.budget.scenarios - len(taken)
        if new > 0 and self.budget.scenarios < self.available:
            count = min(count, new)  # each run may be of a new scenario
        return self.chooser.choose_runs(surrogate, count, known, failed, running, only_replicates=new <= 0)

    @property
    def available(self) -> float:
        return _available(self.space, self.chooser.pool)

    def _first_runs(self, known: Allocation, failed: Allocation) -> Allocation:
        seen, size = np.concatenate([known.values, failed.values]), min(self.initial, self.budget.scenarios)
        count, seed = max(size - len(known), 1), derive_seed(self.chooser.seed, "start", len(seen))
        design = seen[:0] if len(seen) else unseen(self._design(size, seed))
        # These stand in for scenarios that failed, or that a discrete space made equal.
        spare = fresh_values(self.space, self.chooser.pool, np.concatenate([seen, design]), count, seed)
        values = np.concatenate([design, spare])[:count]
        if self.budget.runs is None:
            return Allocation.of(values, self.chooser.replicates)
        return Allocation.spread(values, max(self.initial - known.total, 1))

    def _design(self, size: int, seed: int) -> np.ndarray:
        pool = self.chooser.pool
        if self.start != "block":
            return initial_design(self.space, pool, size, seed, strategy=self.start)
        if pool is None:
            raise UserError("loop.start=block needs a simulator with a pool. Use space_filling or random.")
        first = size * np.random.default_rng(seed).integers(len(pool) // size)
        return pool[first : first + size]


RunPlan = OfflinePlan | ActivePlan


def make_plan(space: ParameterSpace, chooser: Chooser, settings: LoopSettings, workers: int = 1) -> RunPlan:
    pool, available = chooser.pool, _available(space, chooser.pool)
    if settings.budget and settings.budget > available:
        notify(f"loop.budget is {settings.budget}, but there are only {available:.0f} distinct scenarios.")
    if settings.runs is None:
        scenarios, initial, batch_size = settings.sizes(len(space), available)
        budget = Budget(scenarios)
    else:
        runs, recorded = settings.runs, None if pool is None else chooser.runs_held(pool)
        if recorded is not None and runs > recorded.sum():
            notify(f"loop.runs is {runs}, but the table has only {recorded.sum()} runs.")
            runs = int(recorded.sum())
        budget = Budget(int(min(settings.budget or runs, runs, available)), runs)
        initial, batch_size = settings.sizes_in_runs(len(space), runs, workers)
    if not settings.offline:
        return ActivePlan(space, chooser, settings.start, budget, initial, batch_size)
    if pool is None:
        none = np.empty((0, len(space)))
        values = fresh_values(space, None, none, budget.scenarios, derive_seed(chooser.seed, "start"))
    else:
        # Ordered by content, so that shuffling a table's rows changes nothing.
        values = unseen(np.array(sorted(pool[: settings.budget], key=lambda row: derive_seed(row.tobytes()))))
    if budget.runs is None:
        return OfflinePlan(Allocation.of(values, chooser.replicates), Budget(len(values)))
    wanted = Allocation.spread(values, budget.runs, chooser.runs_held(values))
    return OfflinePlan(wanted, budget)


def _available(space: ParameterSpace, pool: np.ndarray | None) -> float:
    return scenario_count(space) if pool is None else len(pool)
