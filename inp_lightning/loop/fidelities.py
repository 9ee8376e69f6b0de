"""A budget spread over several fidelities. A row of the loop then ends in its fidelity's index, 0 for the target's."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from inp_lightning.acquisition.geometry import likely_to_run
from inp_lightning.acquisition.search import greedy_for_cost
from inp_lightning.acquisition.selectors import JointGain
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.allocation import Allocation, Budget
from inp_lightning.loop.candidates import Batch, fresh_values, unseen
from inp_lightning.loop.plans import ActivePlan
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.base import Surrogate

TIMED_RUNS = 3  # of each fidelity. The median passes over a first run that also imports and compiles
FEWEST_TIMED = 2
LEAST_COST = 1e-3
TARGET_SHARE = 0.5  # of the first round's cost
LEAST_TARGET_SHARE = 0.4  # of the cost so far, since its runs alone set the weights and the intervals
MOST_CHEAP_RUNS = 256  # in a round, however little they cost


@dataclass(frozen=True, eq=False)
class FidelityPlan(ActivePlan):
    """`initial` and `batch_size` are costs, in runs of the target."""

    timed: int = 0
    """The first so many runs of each fidelity have measured its cost."""

    def propose(self, surrogate: Surrogate | None, known: Allocation, failed: Allocation) -> Batch:
        if surrogate is not None:
            return self.choose_runs(surrogate, self.batch_size, known, failed, known[:0])
        costs = self.budget.costs[1:]
        # Even the smallest first round tries each fidelity, or nothing would show what that one is worth.
        share = max(self.initial - max(TARGET_SHARE * self.initial, TIMED_RUNS), 1) / len(costs)
        cheap = [max(min(int(share / cost), MOST_CHEAP_RUNS), self.timed, 1) for cost in costs]
        own = max(int(self.initial - np.dot(cheap, costs) + 1e-9), self.timed, 2)
        return Batch((self._dealt([own, *cheap], len(failed.of_fidelity(0))) - known).without(failed))

    @property
    def timed_runs(self) -> Allocation:
        return self._dealt([self.timed] * len(self.budget.costs))

    def _dealt(self, counts: list[int], spare: int = 0) -> Allocation:
        """One design, shared out among the fidelities, and `spare` more for the target. Only the timed scenarios run
        at each, since a scenario that runs twice leaves the space emptier.
        """
        indices = np.append(np.repeat(np.arange(len(counts)), np.array(counts) - self.timed), np.zeros(spare))
        size = self.timed + len(indices)
        design = self._design(max(size, 1), derive_seed(self.chooser.seed, "start", 0))
        timed = [at_fidelity(design[: self.timed], index) for index in range(len(counts))]
        # A small pool or a discrete space is gone through again.
        rest = np.resize(design, (size, design.shape[1]))[self.timed :]
        return Allocation.of(np.concatenate([*timed, np.column_stack([rest, indices])]))

    def choose_runs(
        self, surrogate: Surrogate, count: int, known: Allocation, failed: Allocation, running: Allocation
    ) -> Batch:
        chooser, costs, taken = self.chooser, np.array(self.budget.costs), known + running
        if unused := (self.timed_runs - taken).without(failed):  # they were timed in a study that had begun
            return Batch(unused)
        room = self.budget.room(taken, failed)
        room = room if room < count + 1 else count  # a remainder would buy no run of the target
        if not isinstance(chooser.acquisition, JointGain):
            own, lost, begun_runs = (each.of_fidelity(0) for each in (known, failed, running))
            batch = (
                chooser.choose_runs(surrogate, int(room), own, lost, begun_runs)
                if room >= 1
                else Batch(own[:0])
            )
            return replace(batch, runs=Allocation(at_fidelity(batch.values, 0), batch.runs.counts))
        seed = derive_seed(chooser.seed, "choice", taken.total + failed.total)
        seen = unseen(np.concatenate([taken.values, failed.values])[:, :-1])
        values = fresh_values(self.space, chooser.pool, seen, chooser.candidate_count, seed)
        values = unseen(np.concatenate([values, known.values[: chooser.candidate_count, :-1]]))
        rows = np.concatenate([*(at_fidelity(values, index) for index in range(len(costs))), running.rows])
        sources = rows[:, -1].astype(int)
        allowed = np.concatenate(
            [
                *(
                    likely_to_run(self.space, values, seen, failed.of_fidelity(index).values)
                    for index in range(len(costs))
                ),
                np.zeros(running.total, bool),
            ]
        )
        scenarios = (
            chooser.simulator.scenarios(rows[:, :-1]) if chooser.simulator else Scenarios(rows[:, :-1])
        )
        with surrogate.predicting(seed):
            gain = surrogate.gain(surrogate.inputs(replace(scenarios, source=sources)), 1)
            begun = list(range(len(rows) - running.total, len(rows)))
            owed = int(LEAST_TARGET_SHARE * (self.budget.cost(taken) + room) - taken.of_fidelity(0).total)
            chosen = greedy_for_cost(
                gain, allowed & (sources == 0), costs[sources], min(owed, room), begun, 0
            )
            chosen += greedy_for_cost(
                gain, allowed, costs[sources], room - len(chosen), begun + chosen, MOST_CHEAP_RUNS
            )
            scores = gain.added_to(begun).cpu().numpy()[: len(values)]
        return Batch(Allocation.of(rows[chosen]), values, scores)


def at_fidelity(values: np.ndarray, index: int) -> np.ndarray:
    return np.column_stack([values, np.full(len(values), float(index))])


def known_costs(runner: Runner) -> tuple[float, ...] | None:
    fidelity = runner.simulator.sources.fidelities
    stored = runner.lineage.store.read_manifest().get("costs") or {}
    assert fidelity is not None
    costs = tuple(stored[name] for name in map(str, fidelity.values) if name in stored)
    return fidelity.costs or (costs if len(costs) == len(fidelity.values) and costs[0] == 1 else None)


def over_fidelities(plan: ActivePlan, runner: Runner) -> FidelityPlan:
    assert plan.budget.runs is not None
    budget = Budget(sys.maxsize, plan.budget.runs, (1.0,) * runner.fidelities)
    over = FidelityPlan(**vars(plan) | {"budget": budget})
    room = plan.budget.runs - len(runner.lineage.kept_rows(len(runner.space)))
    costs, timed = settled_costs(runner, room, lambda count: replace(over, timed=count).timed_runs.values)
    return replace(over, budget=replace(budget, costs=costs), timed=timed)


def settled_costs(
    runner: Runner, room: int, timed_rows: Callable[[int], np.ndarray]
) -> tuple[tuple[float, ...], int]:
    """Each fidelity's cost as it is given, stored or now measured, and how many of its runs were timed for that.

    Timing takes at most `room` runs. `timed_rows` gives so many at each fidelity.
    """
    fidelity, store = runner.simulator.sources.fidelities, runner.lineage.store
    assert fidelity is not None
    manifest, costs = store.read_manifest(), known_costs(runner)
    timed = manifest.get("timed_runs", 0) if costs else min(TIMED_RUNS, room // runner.fidelities)
    if costs is None and timed < FEWEST_TIMED:
        raise UserError(
            f"Measuring the costs of simulator.fidelity takes {FEWEST_TIMED * runner.fidelities} more runs. Raise "
            "loop.runs, or give the costs."
        )
    costs = costs or _measured(runner, timed_rows(timed))
    if manifest.get("costs") != (noted := dict(zip(map(str, fidelity.values), costs, strict=True))):
        store.update_manifest(costs=noted, timed_runs=timed)
    return costs, timed


def _measured(runner: Runner, timed: np.ndarray) -> tuple[float, ...]:
    fidelity = runner.simulator.sources.fidelities
    assert fidelity is not None
    runner.simulate(timed, replicates=1, spare_calls=0)
    seconds = []
    for index, value in enumerate(fidelity.values):
        times = [runner.seconds(row) for row in timed[timed[:, -1] == index]]
        if not (known := [each for each in times if each is not None]):
            raise UserError(
                f"No run at {fidelity.name}={value} succeeded, so its cost is unknown. See failures.csv in "
                f"{runner.folder}. Mend that, or give the costs in simulator.fidelity."
            )
        seconds.append(max(float(np.median(known)), math.ulp(1.0)))
    costs = tuple(float(f"{np.clip(each / seconds[0], LEAST_COST, 1):.3g}") for each in seconds)
    listed = ", ".join(
        f"{cost:g} at {value}" for value, cost in zip(fidelity.values[1:], costs[1:], strict=True)
    )
    notify(
        f"By their times, a run at {fidelity.name}={fidelity.values[0]} costs 1, and {listed}. The study keeps these "
        "costs, unless simulator.fidelity gives others."
    )
    return costs
