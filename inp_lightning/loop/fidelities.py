"""A budget spread over several fidelities. A row of the loop then ends in its fidelity's index, 0 for the target's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from inp_lightning.acquisition.geometry import likely_to_run
from inp_lightning.acquisition.search import greedy_for_cost
from inp_lightning.acquisition.selectors import JointGain
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.allocation import Allocation
from inp_lightning.loop.candidates import Batch, fresh_values, unseen
from inp_lightning.loop.plans import ActivePlan
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.base import Surrogate

TIMED_RUNS, FEWEST_TIMED = (
    3,
    2,
)  # of each fidelity. The median passes over a first run that also imports and compiles
LEAST_COST = 1e-3
TARGET_SHARE = 0.5  # of the first round's cost
LEAST_TARGET_SHARE = 0.4  # of the cost so far, since its runs alone set the weights and the intervals
MOST_CHEAP_RUNS = 256  # in a round, however little they cost


@dataclass(frozen=True, eq=False)
class FidelityPlan(ActivePlan):
    """`initial` and `batch_size` are costs, in runs of the target."""

    def propose(self, surrogate: Surrogate | None, known: Allocation, failed: Allocation) -> Batch:
        if surrogate is not None:
            return self.choose_runs(surrogate, self.batch_size, known, failed, known[:0])
        costs = self.budget.costs[1:]
        least = min(TIMED_RUNS, self.initial)
        cheap = [
            min(
                int((self.initial - max(TARGET_SHARE * self.initial, least)) / len(costs) / cost),
                MOST_CHEAP_RUNS,
            )
            for cost in costs
        ]
        own = int(self.initial - np.dot(cheap, costs) + 1e-9) + len(failed.of_fidelity(0))
        return Batch((self.first_runs([own, *cheap]) - known).without(failed))

    def first_runs(self, counts: list[int]) -> Allocation:
        """The start of one design at each fidelity, so that pairs of runs show how they differ."""
        design = self._design(max(counts), derive_seed(self.chooser.seed, "start", 0))
        return Allocation.of(
            np.concatenate([_at(design[:count], index) for index, count in enumerate(counts)])
        )

    def choose_runs(
        self, surrogate: Surrogate, count: int, known: Allocation, failed: Allocation, running: Allocation
    ) -> Batch:
        chooser, costs, taken = self.chooser, np.array(self.budget.costs), known + running
        room = self.budget.room(taken, failed)
        room = room if room < count + 1 else count  # a remainder would buy no run of the target
        if not isinstance(chooser.acquisition, JointGain):
            own, lost, begun_runs = (each.of_fidelity(0) for each in (known, failed, running))
            batch = (
                chooser.choose_runs(surrogate, int(room), own, lost, begun_runs)
                if room >= 1
                else Batch(own[:0])
            )
            return replace(batch, runs=Allocation(_at(batch.values, 0), batch.runs.counts))
        seed = derive_seed(chooser.seed, "choice", taken.total + failed.total)
        seen = unseen(np.concatenate([taken.values, failed.values])[:, :-1])
        values = fresh_values(self.space, chooser.pool, seen, chooser.candidate_count, seed)
        values = unseen(np.concatenate([values, known.values[: chooser.candidate_count, :-1]]))
        rows = np.concatenate([*(_at(values, index) for index in range(len(costs))), running.rows])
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


def _at(values: np.ndarray, index: int) -> np.ndarray:
    return np.column_stack([values, np.full(len(values), float(index))])


def known_costs(runner: Runner) -> tuple[float, ...] | None:
    fidelity, stored = (
        runner.simulator.sources.fidelities,
        runner.lineage.store.read_manifest().get("costs") or {},
    )
    assert fidelity is not None
    costs = tuple(stored[name] for name in map(str, fidelity.values) if name in stored)
    return fidelity.costs or (costs if len(costs) == len(fidelity.values) and costs[0] == 1 else None)


def costs_of(runner: Runner, plan: ActivePlan) -> tuple[tuple[float, ...], Allocation]:
    """Each fidelity's cost as it is given, stored or now measured, and the runs that went on measuring it."""
    fidelity, store = runner.simulator.sources.fidelities, runner.lineage.store
    assert fidelity is not None and plan.budget.runs is not None
    names, timed = list(map(str, fidelity.values)), Allocation.of(np.empty((0, len(runner.space))))
    if (costs := known_costs(runner)) is None:
        if (count := min(TIMED_RUNS, plan.budget.runs // len(names))) < FEWEST_TIMED:
            raise UserError(
                f"Measuring the costs of simulator.fidelity takes {FEWEST_TIMED * len(names)} runs. Raise loop.runs, "
                "or give the costs."
            )
        timed = FidelityPlan(**vars(plan)).first_runs([count] * len(names))
        costs = _measured(runner, timed)
    if store.read_manifest().get("costs") != dict(zip(names, costs, strict=True)):
        store.update_manifest(costs=dict(zip(names, costs, strict=True)))
    return costs, timed


def _measured(runner: Runner, timed: Allocation) -> tuple[float, ...]:
    fidelity = runner.simulator.sources.fidelities
    assert fidelity is not None
    runner.simulate(timed.values, replicates=1, spare_calls=0)
    seconds = []
    for index, value in enumerate(fidelity.values):
        times = [runner.seconds(row) for row in timed.values[timed.values[:, -1] == index]]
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
