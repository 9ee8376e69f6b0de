"""The search for the best policy under a chance constraint, through a surrogate's sampled runs.

A policy's *margin* is the (1 - chance) quantile of its runs' least slack, so it is feasible from a margin of 0 up.
Unlike the chance itself, the margin goes on falling as a policy gets worse, and so leads back to feasible policies.
A Sobol design and some generations of differential evolution use few runs a policy. The finalists then get many.
With several continuous controls, the best of them follow the gradient. The last steps find where the margin
crosses 0 between a feasible policy and a better, infeasible one.
"""

import numpy as np
import scipy

from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.descent import Descent
from inp_lightning.decisions.trials import BROKEN, Judge, Trials

PARENTS = 8
MUTATION = 0.7  # of the difference between two parents
FIRST_JITTER = 0.1  # of a control's range, and halved in each generation
FINALISTS = 4
TRADE_OFF_CHANCES = (0.5, 0.75, 0.9, 0.97, 1.0)
CROSSING_ROUNDS = 3
CROSSINGS = 2  # tried in each round
SAFE_SIDE = 0.9  # of the way to where the margin would reach 0


class Search:
    def __init__(self, judge: Judge) -> None:
        self.judge, self.goal, self.effort = judge, judge.goal, judge.effort
        self.random = np.random.default_rng(derive_seed(judge.seed, "search"))

    def run(self, earlier: Trials | None = None) -> tuple[Trials, Trials]:
        """All policies that were tried, and the finalists. The finalists of an `earlier` search compete again."""
        effort, chance = self.effort, self.goal.chance
        sobol = scipy.stats.qmc.Sobol(len(self.goal.controls), rng=derive_seed(self.judge.seed, "design"))
        tried = self.judge(self._new(sobol.random(effort.design)), effort.rough)
        if earlier:
            tried = self._extended(tried, earlier.quantiles, effort.rough)
        for generation in range(effort.generations):
            parents = tried.quantiles[tried.ranked(chance)[:PARENTS]]
            tried = self._extended(tried, self._children(parents, FIRST_JITTER / 2**generation), effort.rough)
        picks = [*tried.ranked(chance)[:FINALISTS], tried.margin(chance).argmax()]
        picks += [tried.ranked(level)[0] for level in (*TRADE_OFF_CHANCES, (1 + chance) / 2)]
        finalists = self.judge(tried.quantiles[list(dict.fromkeys(picks))], effort.fine)
        if (descent := Descent(self.judge)).is_useful:
            finalists = descent.improved(finalists)
        for _ in range(CROSSING_ROUNDS):
            finalists = self._extended(finalists, self._crossings(finalists), effort.fine)
        return tried, finalists

    def _new(self, quantiles: np.ndarray, known: Trials | None = None) -> np.ndarray:
        """Without those that give a policy twice, as whole numbers and bounds do."""
        everything = np.concatenate([known.quantiles, quantiles]) if known else quantiles
        first = np.unique(self.goal.controls.from_quantiles(everything), axis=0, return_index=True)[1]
        return everything[np.sort(first[first >= len(everything) - len(quantiles)])]

    def _extended(self, trials: Trials, quantiles: np.ndarray, size: tuple[int, int]) -> Trials:
        new = self._new(quantiles, trials)
        return trials + self.judge(new, size) if len(new) else trials

    def _children(self, parents: np.ndarray, jitter: float) -> np.ndarray:
        base, left, right = parents[self.random.integers(len(parents), size=(3, self.effort.children))]
        base[::2] = parents[0]
        return (base + MUTATION * (left - right) + jitter * self.random.normal(size=base.shape)).clip(0, 1)

    def _crossings(self, finalists: Trials) -> np.ndarray:
        best = finalists.ranked(self.goal.chance)[0]
        cost, margin, points = finalists.cost, finalists.margin(self.goal.chance), finalists.quantiles
        better = np.flatnonzero((cost < cost[best]) & (margin < 0) & (margin[best] > 0))
        reach = np.where(
            margin[better] > BROKEN, SAFE_SIDE * margin[best] / (margin[best] - margin[better]), 0.5
        )
        order = np.argsort(reach * (cost[better] - cost[best]))[:CROSSINGS]
        return points[best] + reach[order, None] * (points[better[order]] - points[best])
