"""From a study's settings to its plan, in the light of what its folder has paid for."""

from dataclasses import dataclass, replace

import numpy as np

from inp_lightning.errors import UserError, silenced
from inp_lightning.loop.allocation import Allocation, Budget
from inp_lightning.loop.candidates import Chooser
from inp_lightning.loop.fidelities import known_costs, over_fidelities
from inp_lightning.loop.plans import OfflinePlan, RunPlan, make_plan
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.catalogue import model_class

FEWEST_WITH_SOURCES = 3  # runs in a round by default, since each round also trains on all the others


def remaining(settings: LoopSettings, runner: Runner) -> LoopSettings:
    """The budget, less what earlier versions and runs outside the ranges took of it."""
    lineage = runner.lineage
    for key, paid, unit in (
        ("runs", lineage.paid_runs, "runs"),
        ("budget", lineage.paid_scenarios, "scenarios"),
    ):
        if paid and (total := getattr(settings, key)):
            if total - paid < 2:
                raise UserError(
                    f"loop.{key} is {total}, and it counts the {paid} {unit} that {runner.folder} has of earlier "
                    f"versions or outside the ranges. Raise it: loop.{key}={paid + 12} gives 12 more."
                )
            left = total - paid
            settings = replace(
                settings, **{key: left}, initial=settings.initial and min(settings.initial, left)
            )
    return settings


@dataclass(frozen=True, eq=False)
class BySettings:
    chooser: Chooser
    settings: LoopSettings

    def plan(self, runner: Runner, has_others: bool) -> RunPlan:
        settings = remaining(self.settings, runner)
        plan = self._for_target(runner, settings)
        if isinstance(plan, OfflinePlan):
            return plan
        if has_others and settings.runs and not settings.batch_size:
            plan = replace(plan, batch_size=max(plan.batch_size, FEWEST_WITH_SOURCES))
        if runner.fidelities == 1:
            return plan
        plan, none = over_fidelities(plan, runner), Allocation.of(np.empty((0, len(runner.space))))
        if not settings.offline:
            return plan
        whole = replace(plan, initial=plan.budget.runs or plan.initial)
        return OfflinePlan(whole.propose(None, none, none).runs, plan.budget)

    def first_row(self, runner: Runner) -> np.ndarray:
        none = Allocation.of(np.empty((0, len(runner.simulator.space))))
        return self._for_target(runner, remaining(self.settings, runner)).propose(None, none, none).values[0]

    def _for_target(self, runner: Runner, settings: LoopSettings) -> RunPlan:
        settings = replace(settings, offline=False) if runner.fidelities > 1 else settings
        with silenced():  # the settings were checked before the folder was opened
            return make_plan(runner.simulator.space, self.chooser, settings, runner.workers)


@dataclass(frozen=True, eq=False)
class GivenRuns:
    """Runs that the user has listed, all of the target. `scenarios` and `runs` cap the study."""

    wanted: Allocation
    scenarios: int
    runs: int | None
    counts_past: bool = True
    """Whether `runs` includes those of earlier versions."""

    def plan(self, runner: Runner, has_others: bool) -> RunPlan:
        lineage, count = runner.lineage, runner.fidelities
        costs = (known_costs(runner) or (1.0,) * count) if count > 1 else ()
        runs = self.runs and self.runs - (lineage.paid_runs if self.counts_past else 0)
        budget = Budget(self.scenarios + len(lineage.kept), runs, costs)
        return OfflinePlan(Allocation(runner.rows(self.wanted.values), self.wanted.counts), budget)

    def first_row(self, runner: Runner) -> np.ndarray:
        return self.wanted.values[0]


Planner = BySettings | GivenRuns


def check_sources(simulator: Simulator, model: str, settings: LoopSettings) -> None:
    has_fidelities = simulator.makes_runs and simulator.sources.fidelity is not None
    if has_fidelities and (settings.budget or not settings.runs):
        raise UserError(
            "simulator.fidelity needs a total cost. Give loop.runs, in runs of its last value, and no loop.budget."
        )
    if has_fidelities and not model_class(model).takes_sources:
        raise UserError(f"model={model} cannot learn from several fidelities. Use model=auto.")
