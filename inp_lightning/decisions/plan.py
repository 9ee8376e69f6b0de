"""The result of a policy search: the best policies, the check of the winner on real runs, and any findings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.data.space import ParameterSpace
from inp_lightning.decisions.goal import Goal
from inp_lightning.decisions.refinement import FEWEST_RUNS, RealRuns, Refinement
from inp_lightning.decisions.trials import Judge, Trials
from inp_lightning.errors import UserNotice, notify
from inp_lightning.simulators.execution.runner import Runner

SHOWN_RUNS = (200, 2)  # draws of the other parameters, and runs of each
SURPRISE = 0.05  # the chance under which real runs count as contradicting the surrogate
EDGE = 0.01  # of a control's range
NEAR_CHANCE, LARGE_EPISTEMIC_SHARE = 0.1, 0.5


class NoFeasiblePolicy(UserNotice):
    """No policy that was found has the chance that was asked."""


@dataclass(frozen=True, eq=False)
class RealCheck:
    """The winner's (run, day, output) `runs` in the simulator, their `objectives`, and whether each `met` all.

    Where these runs led to another winner, `replaced` describes the policy that they were of.
    """

    runs: np.ndarray
    objectives: np.ndarray
    met: np.ndarray
    failed: int
    replaced: str | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """An exact 90% interval for the real chance."""
        low, high = scipy.stats.binomtest(int(self.met.sum()), len(self.met)).proportion_ci(0.9)
        return low, high

    def is_below(self, chance: float) -> bool:
        return bool(scipy.stats.binom.cdf(self.met.sum(), len(self.met), chance) < SURPRISE)

    def __str__(self) -> str:
        (low, high), defined = self.interval, self.objectives[np.isfinite(self.objectives)]
        policy = f"the policy {self.replaced}" if self.replaced else "this policy"
        sentences = [
            f"In the simulator, {self.met.sum()} of {len(self.met)} runs of {policy} met the conditions, which "
            f"puts its chance at {low:.0%} to {high:.0%}.",
            f"Their mean objective is {defined.mean():.4g}." if len(defined) else "",
            f"It is undefined in {len(self.met) - len(defined)} of them."
            if len(defined) < len(self.met)
            else "",
            f"Another {self.failed} failed." if self.failed else "",
            "The last search allowed for these runs, and its winner was not run itself."
            if self.replaced
            else "",
        ]
        return " ".join(filter(None, sentences))


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of `Study.optimize`: the chosen `policy`, the `best` ones as a table, a `verdict` and `findings`.

    `runs` are the surrogate's (run, day, output) runs of the chosen policy. `setting` describes the other parameters.
    `real` holds every real run that was spent, and `learning` says how they were used.
    """

    goal: Goal
    setting: str
    tried: Trials
    finalists: Trials
    runs: np.ndarray
    check: RealCheck | None = None
    real: RealRuns | None = None
    learning: str = ""
    undefined_conditions: tuple[tuple[str, float], ...] = ()
    """Each condition that is undefined in some runs of the chosen policy, and their share."""

    def __repr__(self) -> str:
        return f"<Plan: {self.verdict}>"

    @cached_property
    def best(self) -> pd.DataFrame:
        """A row per policy, the best first: the controls, `objective`, `chance` and `feasible`.

        If the objective is undefined in any run, `undefined` gives the share of such runs.
        """
        return self.table(self.finalists[self.finalists.ranked(self.goal.chance)])

    def table(self, trials: Trials) -> pd.DataFrame:
        controls = self.goal.controls
        table = pd.DataFrame(controls.native_columns(controls.from_quantiles(trials.quantiles))).assign(
            objective=self.goal.sign * np.where(np.isinf(trials.cost), np.nan, trials.cost),
            chance=trials.chance,
            feasible=(trials.margin(self.goal.chance) >= 0) & np.isfinite(trials.cost),
        )
        return table.assign(undefined=trials.undefined) if trials.undefined.any() else table

    @property
    def _winner(self) -> Trials:
        return self.finalists.best(self.goal.chance)

    @property
    def feasible(self) -> bool:
        return bool(self.best["feasible"].iloc[0])

    @property
    def policy(self) -> dict[str, object]:
        """The best policy's controls or, where none is feasible, those that come nearest.

        A whole schedule or vector is a list, as the simulator and `predict` take it.
        """
        return _named(self.goal, self._winner.quantiles[0])

    @property
    def is_contradicted(self) -> bool:
        """Whether the real runs met the conditions too seldom for the chance that was asked."""
        check = self.check
        return bool(check and self.feasible and not check.replaced and check.is_below(self.goal.chance))

    @property
    def verdict(self) -> str:
        first, policy = self.best.iloc[0], _in_words(self.policy)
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
        winner = self._winner
        if self.check and self.check.replaced and self.feasible and self.check.is_below(self.goal.chance):
            found.append(
                "The last real runs ruled out the policy that was best until then, and this one was not run. "
                "Give a larger loop.runs to check it: the runs so far are kept."
            )
        if share := winner.undefined[0]:
            found.append(
                f"The objective is undefined or infinite in {_percent(share)} of that policy's runs, as where it "
                "divides by 0. Each policy is judged by the mean of its other runs. If those runs matter, write an "
                "objective that always has a value, as by adding 1 to a divisor."
            )
        elif passed := int((np.isinf(self.tried.cost) & (self.tried.margin(self.goal.chance) >= 0)).sum()):
            found.append(
                f"The objective is undefined or infinite in nearly all runs of {passed} of the {len(self.tried.cost)} "
                "policies that were tried, so they could not be compared. One of them may be what you want."
            )
        found += [
            f"{text} is undefined in {_percent(share)} of that policy's runs, which count as not meeting it."
            for text, share in self.undefined_conditions
        ]
        is_near = not self.feasible and winner.chance[0] >= NEAR_CHANCE
        if is_near and winner.epistemic_shares[0] > LARGE_EPISTEMIC_SHARE:
            found.append(
                "Most of the uncertainty about that policy is the surrogate's own error, so it may be feasible after "
                "all. Train on more runs, or check it on real ones."
            )
        at_edge = [
            each.name
            for each, place in zip(self.goal.controls, winner.quantiles[0], strict=True)
            if not (each.is_discrete or each.is_known or EDGE < place < 1 - EDGE)
        ]
        if at_edge and self.feasible:
            found.append(
                f"At the edge of the range, so a better policy may lie outside it: {', '.join(at_edge)}."
            )
        return found


def find_plan(
    judge: Judge,
    setting: str,
    runner: Runner | None = None,
    runs: int = 0,
    record: TrainingRecord | None = None,
) -> Plan:
    """With a `runner`, so many real `runs` check the winner. With a `record` too, most of them first improve it."""
    search, refines = Refinement(judge, runner, record), record is not None and runs >= FEWEST_RUNS
    if runner:
        (search.refine if refines else search.check)(runs)
    judge, goal = search.judge, judge.goal
    size = min(SHOWN_RUNS, judge.effort.fine)
    values, scenarios = judge.scenarios(search.winner.quantiles, size[0])
    shown = judge.runs(values, scenarios, size)
    shares = np.isneginf(goal.outcomes(values, judge.totals(shown))[..., 1:]).mean((0, 1, 2))
    plan = Plan(
        goal,
        setting,
        search.tried,
        search.finalists,
        shown.reshape(-1, *shown.shape[-2:]),
        _check(search),
        search.runs.finished if runner else None,
        _learning(search),
        tuple((each.text, share) for each, share in zip(goal.conditions, shares, strict=True) if share),
    )
    if not plan.feasible:
        notify(plan.verdict, NoFeasiblePolicy)
    for finding in plan.findings:
        notify(finding)
    return plan


def _check(search: Refinement) -> RealCheck | None:
    goal, ran = search.judge.goal, search.checking.finished
    if not len(ran):
        return None
    outcomes = goal.outcomes(ran.values, goal.problem.totals(ran.curves))
    checked = _named(goal, search.checked)
    replaced = None if checked == _named(goal, search.winner.quantiles[0]) else _in_words(checked)
    met = np.asarray((outcomes[:, 1:] >= 0).all(-1))
    return RealCheck(ran.curves, outcomes[:, 0], met, len(search.checking) - len(ran), replaced)


def _learning(search: Refinement) -> str:
    uses = ["retrain a copy of the surrogate"] * bool(search.retrainings)
    uses += ["correct what it predicts there"] * bool(search.judge.correction)
    if not (near := len(search.runs) - len(search.checking)):
        return ""
    return f"{near} real runs near the best policy served to {' and '.join(uses) or 'confirm the surrogate'}."


def _named(goal: Goal, quantiles: np.ndarray) -> dict[str, object]:
    """Controls by name. Part of a schedule keeps the names of its values."""
    groups = goal.problem.space.groups
    partial = {name for name, indices in goal.controls.groups.items() if len(indices) < len(groups[name])}
    apart = tuple(replace(each, group=None) if each.group in partial else each for each in goal.controls)
    return ParameterSpace(apart).native(goal.controls.from_quantiles(quantiles))


def _in_words(policy: Mapping[str, object]) -> str:
    def word(value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(word, value))}]"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name} = {word(value)}" for name, value in policy.items())


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
