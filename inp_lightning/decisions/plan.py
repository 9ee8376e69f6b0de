"""The result of a policy search: the best policies, the check of the winner on real runs, and any findings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import binom, binomtest

from inp_lightning.calibration.checks.truths import real_runs
from inp_lightning.decisions.background import combined, thinned
from inp_lightning.decisions.goal import Goal
from inp_lightning.decisions.search import Search, Trials
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.execution.runner import Runner

SHOWN_RUNS = (200, 2)  # draws of the other parameters, and runs of each
SURPRISE = 0.05  # the chance under which real runs count as contradicting the surrogate
EDGE = 0.01  # of a control's range
NEAR_CHANCE, LARGE_EPISTEMIC_SHARE = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class RealCheck:
    """The winner's (run, day, output) `runs` in the simulator, their `objectives`, and whether each `met` all."""

    runs: np.ndarray
    objectives: np.ndarray
    met: np.ndarray
    failed: int

    @property
    def interval(self) -> tuple[float, float]:
        """An exact 90% interval for the real chance."""
        low, high = binomtest(int(self.met.sum()), len(self.met)).proportion_ci(0.9)
        return low, high

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"In the simulator, {self.met.sum()} of {len(self.met)} runs of this policy met the conditions, which "
            f"puts its chance at {low:.0%} to {high:.0%}. Their mean objective is {self.objectives.mean():.4g}."
            + (f" Another {self.failed} failed." if self.failed else "")
        )


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of `Study.optimize`: the chosen `policy`, the `best` ones as a table, a `verdict` and `findings`.

    `runs` are the surrogate's (run, day, output) runs of the chosen policy. `setting` describes the other parameters.
    """

    goal: Goal
    setting: str
    tried: Trials
    finalists: Trials
    runs: np.ndarray
    check: RealCheck | None = None

    def __repr__(self) -> str:
        return f"<Plan: {self.verdict}>"

    @cached_property
    def best(self) -> pd.DataFrame:
        """A row per policy, the best first: the controls, `objective`, `chance` and `feasible`."""
        return self.table(self.finalists).iloc[self.finalists.ranked(self.goal.chance)].reset_index(drop=True)

    def table(self, trials: Trials) -> pd.DataFrame:
        controls = self.goal.controls
        return pd.DataFrame(controls.native_columns(controls.from_quantiles(trials.quantiles))).assign(
            objective=self.goal.sign * trials.cost,
            chance=trials.chance,
            feasible=trials.margin(self.goal.chance) >= 0,
        )

    @property
    def feasible(self) -> bool:
        return bool(self.best["feasible"].iloc[0])

    @property
    def policy(self) -> dict[str, object]:
        """The best policy's controls or, where none is feasible, those that come nearest."""
        return {
            str(name): value
            for name, value in self.best[self.goal.controls.names].to_dict("records")[0].items()
        }

    @property
    def is_contradicted(self) -> bool:
        """Whether the real runs met the conditions too seldom for the chance that was asked."""
        met = self.check.met if self.check and self.feasible else None
        return met is not None and bool(binom.cdf(met.sum(), len(met), self.goal.chance) < SURPRISE)

    @property
    def verdict(self) -> str:
        first = self.best.iloc[0]
        policy = ", ".join(
            f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in self.policy.items()
        )
        if not self.feasible:
            return (
                f"No policy is feasible: none that was found has a chance of {100 * self.goal.chance:g}%. The "
                f"nearest is {policy}, with {first['chance']:.0%}. Loosen subject_to, lower chance, or add controls."
            )
        chance = f" and its chance {first['chance']:.0%}" if self.goal.conditions else ""
        return f"The best policy is {policy}. Its objective is {first['objective']:.4g}{chance}."

    @property
    def findings(self) -> list[str]:
        """Reasons for caution about the chosen policy."""
        found = []
        if self.is_contradicted:
            found.append(
                "The real runs contradict the surrogate, so do not rely on this policy. Train on more runs, "
                "and optimise again."
            )
        first = self.finalists.ranked(self.goal.chance)[0]
        is_near = not self.feasible and self.finalists.chance[first] >= NEAR_CHANCE
        if is_near and self.finalists.epistemic_shares[first] > LARGE_EPISTEMIC_SHARE:
            found.append(
                "Most of the uncertainty about that policy is the surrogate's own error, so it may be feasible after "
                "all. Train on more runs, or check it on real ones."
            )
        position = self.finalists.quantiles[first]
        at_edge = [
            each.name
            for each, place in zip(self.goal.controls, position, strict=True)
            if not (each.is_discrete or each.is_fixed or EDGE < place < 1 - EDGE)
        ]
        if at_edge and self.feasible:
            found.append(
                f"At the edge of the range, so a better policy may lie outside it: {', '.join(at_edge)}."
            )
        return found


def find_plan(search: Search, setting: str, runner: Runner | None = None, runs: int = 0) -> Plan:
    """With a `runner`, the winner is simulated `runs` times."""
    tried, finalists = search.run()
    winner = search.goal.policies(finalists.quantiles[finalists.ranked(search.goal.chance)[:1]])
    shown = search.sample(winner, min(SHOWN_RUNS, search.effort.fine))[1]
    check = _check(search, winner, runner, runs) if runner else None
    plan = Plan(search.goal, setting, tried, finalists, shown.reshape(-1, *shown.shape[-2:]), check)
    for finding in [plan.verdict] * (not plan.feasible) + plan.findings:
        notify(finding)
    return plan


def _check(search: Search, winner: np.ndarray, runner: Runner, count: int) -> RealCheck | None:
    problem, values = search.goal.problem, combined(winner, search.background)[0]
    if not len(values := values[search.can_run(values) & runner.simulator.space.allows(values)]):
        return None
    values = thinned(values, count)
    curves = real_runs(runner, problem, values)
    if not (ran := ~np.isnan(curves).all((1, 2))).any():
        raise UserError(f"Every run of the best policy failed. See failures.csv in {runner.folder}.")
    objectives, slacks = search.goal.judge(values[ran], curves[ran])
    return RealCheck(curves[ran], objectives, np.asarray((slacks >= 0).all(-1)), int((~ran).sum()))
