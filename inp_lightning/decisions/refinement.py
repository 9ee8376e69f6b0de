"""Spending real runs on a plan: near the best policy, to retrain and search again, and last at the winner itself."""

import hashlib
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from inp_lightning.calibration.checks.truths import real_runs
from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.background import combined, thinned
from inp_lightning.decisions.search import Search
from inp_lightning.decisions.trials import Judge, Trials
from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.runner import Runner

FORMAT_VERSION = 1
FEWEST_RUNS = 8  # below which all go to the check
ROUNDS = (
    (0.4, 0.08),
    (0.75, 0.03),
)  # the share of the runs spent by its end, and its spread in the controls' ranges
REPLICATES = 2
BOLD_CHANCE = 0.1  # of a better policy that is worth some runs, as the surrogate may be wrong about it
CANDIDATES = 4  # for each policy that is run


@dataclass(frozen=True, eq=False)
class RealRuns:
    """(run, parameter) `values` and their (run, day, output) `curves`, which are all NaN where a run failed."""

    values: np.ndarray
    curves: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "RealRuns":
        return RealRuns(self.values[rows], self.curves[rows])

    @property
    def finished(self) -> "RealRuns":
        return self[~np.isnan(self.curves).all((1, 2))]


class Refinement:
    """Holds the latest `judge`, its `tried` policies and `finalists`, and the real `runs` behind them.

    The last batch of runs, `checking`, is of the one policy `checked`. Each batch is noted in the runner's folder
    before it is run, so the same call never pays twice, and one with more runs builds on them.
    """

    def __init__(self, judge: Judge, runner: Runner | None, record: TrainingRecord | None) -> None:
        self.judge, self.runner, self.record = judge, runner, record
        self.retrainings, self.checked = 0, np.empty(0)
        problem = judge.goal.problem
        empty = np.empty((0, len(problem.space))), np.empty((0, len(problem.days), len(problem.outputs)))
        self.runs = self.checking = RealRuns(*empty)
        self.tried, self.finalists = Search(judge).run()
        if np.isinf(self.winner.cost[0]):
            raise UserError(
                f"The objective {judge.goal.objective.text!r} is undefined or infinite in nearly every run of every "
                "policy that was tried. Look for a division by 0, or a power of a negative number."
            )

    @property
    def winner(self) -> Trials:
        return self.finalists.best(self.judge.goal.chance)

    def check(self, count: int) -> None:
        """Spend all runs on the winner."""
        self.checked = self.winner.quantiles[0]
        self.checking = self._simulate(self._scenarios(self.winner.quantiles.repeat(count, axis=0)))

    def refine(self, count: int) -> None:
        assert self.runner is not None
        path = self.runner.folder / f"batches-{self._digest()}.json"
        batches = read_versioned_json(path, FORMAT_VERSION)["batches"] if path.exists() else []
        ends = _batch_ends([len(each) for each in batches], count)
        for index, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            if index == len(batches):
                spread = ROUNDS[min(index, len(ROUNDS) - 1)][1]
                chosen = (
                    self._near(end - start, spread)
                    if end < count
                    else self.winner.quantiles.repeat(end - start, 0)
                )
                batches.append(chosen.tolist())
                write_versioned_json(path, {"batches": batches}, FORMAT_VERSION)
            quantiles = np.array(batches[index])
            batch = self._simulate(self._scenarios(quantiles)[: end - start])
            if end < count or (quantiles != quantiles[0]).any():
                self._learn(retrains=index % (len(ROUNDS) + 1) == 0)
            else:
                self._confirm(quantiles[0], batch)

    def _digest(self) -> str:
        judge, goal = self.judge, self.judge.goal
        asked = repr((str(goal), goal.controls.to_json(), judge.seed)).encode() + judge.background.tobytes()
        return hashlib.sha256(asked + judge.surrogate.trained_values.cpu().numpy().tobytes()).hexdigest()[:12]

    def _near(self, count: int, spread: float) -> np.ndarray:
        """Policies around the winner, and on the way to the best one that might be feasible, each with replicates.

        Of a few that are drawn around each point, the one is taken whose margin is nearest to that point's.
        """
        judge, chance, wanted = self.judge, self.judge.goal.chance, -(-count // REPLICATES)
        points = min(wanted, judge.effort.design // CANDIDATES)
        winner, bold = self.winner, self.tried.best(min(BOLD_CHANCE, chance))
        way = np.linspace(-1, 1, points).clip(0)[:, None]
        random = np.random.default_rng(derive_seed(judge.seed, "near", len(self.runs)))
        around = winner.quantiles + way * (bold.quantiles - winner.quantiles)
        around = (around + spread * random.normal(size=(CANDIDATES, *around.shape))).clip(0, 1)
        margins = judge(np.concatenate(around), judge.effort.rough).margin(chance).reshape(CANDIDATES, points)
        aims = winner.margin(chance) + way[:, 0] * (bold.margin(chance) - winner.margin(chance))
        chosen = around[np.abs(margins - aims).argmin(0), np.arange(points)]
        chosen[0] = winner.quantiles[0]
        return np.resize(chosen, (count, chosen.shape[1]))

    def _scenarios(self, quantiles: np.ndarray) -> np.ndarray:
        """Each run's values: its policy on a draw of the other parameters, among those on which it can run."""
        assert self.runner is not None
        judge, rows = self.judge, []
        for index, policy in enumerate(judge.goal.policies(quantiles)):
            values = combined(policy[None], np.roll(judge.background, -len(self.runs), axis=0))[0]
            values = values[judge.can_run(values) & self.runner.simulator.space.allows(values)]
            rows += [thinned(values, len(quantiles))[index]] if len(values) else []
        return np.array(rows).reshape(-1, judge.background.shape[1])

    def _simulate(self, values: np.ndarray) -> RealRuns:
        assert self.runner is not None
        before = len(self.runs)
        if len(values):
            # All are asked for again, so that a scenario which comes back gets new replicates.
            values = np.concatenate([self.runs.values, values])
            self.runs = RealRuns(values, real_runs(self.runner, self.judge.goal.problem, values))
            if not len(self.runs.finished):
                raise UserError(
                    f"Every run of the best policy failed. See failures.csv in {self.runner.folder}."
                )
        return self.runs[before:]

    def _learn(self, retrains: bool) -> None:
        """Only a call's first batch retrains, so that the correction also has runs which the copy has not seen."""
        judge, runs, surrogate = self.judge, self.runs.finished, None
        if not len(runs):
            return
        if retrains and self.record:
            from inp_lightning.decisions.retraining import retrained  # `predict` does without Lightning

            seed = derive_seed(judge.seed, "retraining", len(runs))
            surrogate = retrained(self.record, runs.values, runs.curves, judge.with_covariates, seed)
        self.retrainings += surrogate is not None
        self.judge = replace(judge, surrogate=surrogate or judge.surrogate)
        self.judge.correct(runs.values, runs.curves)
        self.tried, self.finalists = Search(self.judge).run(self.finalists)

    def _confirm(self, policy: np.ndarray, batch: RealRuns) -> None:
        """The winner stands if, with its own runs allowed for, it has the chance without any safety margin."""
        self.checked, self.checking, judge, runs = policy, batch, replace(self.judge), self.runs.finished
        if not len(batch.finished):
            return
        judge.correct(runs.values, runs.curves)
        chance, winner = judge.goal.chance, self.winner
        holds = (judge(winner.quantiles, judge.effort.fine).slacks >= 0).mean() >= chance
        if not (holds and winner.margin(chance)[0] >= 0):
            self.judge = judge
            self.tried, self.finalists = Search(judge).run(self.finalists)


def _batch_ends(noted: list[int], count: int) -> list[int]:
    """The runs spent by the end of each batch: those of the sizes `noted`, and then new ones, up to `count`."""
    planned = [round(share * count) for share, _ in ROUNDS]
    ends = [*accumulate(noted), *(end for end in planned if end > sum(noted))]
    return [*(end for end in ends if end < count), count]
