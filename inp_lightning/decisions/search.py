"""The search for the best policy under a chance constraint, through a surrogate's sampled runs.

A policy's *margin* is the (1 - chance) quantile of its runs' least slack, so it is feasible from a margin of 0 up.
Unlike the chance itself, the margin goes on falling as a policy gets worse, and so leads back to feasible policies.
A Sobol design and some generations of differential evolution use few runs a policy. The finalists then get
many, and the last steps find where the margin crosses 0 between a feasible policy and a better, infeasible one.

A search ends where the surrogate happens to err in its favour (the optimiser's curse). So each chance is marked
down, by more where more of the runs' spread is the surrogate's own error.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from inp_lightning.calibration.draws import WithCovariates, epistemic_draws
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.background import combined, thinned
from inp_lightning.decisions.goal import Goal
from inp_lightning.surrogates.base import VALUES_PER_CHUNK, Surrogate

PARENTS = 8
MUTATION = 0.7  # of the difference between two parents
FIRST_JITTER = 0.1  # of a control's range, and halved in each generation
FINALISTS = 4
TRADE_OFF_CHANCES = (0.5, 0.75, 0.9, 0.97, 1.0)
CROSSING_ROUNDS = 3
CROSSINGS = 2  # tried in each round
SAFE_SIDE = 0.9  # of the way to where the margin would reach 0
BROKEN = -1e3  # the slack of a scenario that cannot be run, in deviations
CAUTION = 0.5  # epistemic deviations, by which the slack is taken to be less than predicted
EPISTEMIC_DRAWS = (4, 24)  # draws of the other parameters, and of the expected run at each


@dataclass(frozen=True)
class Effort:
    """`rough` and `fine` are the (draws of the other parameters, runs of each) that judge one policy."""

    design: int = 128
    generations: int = 6
    children: int = 32
    rough: tuple[int, int] = (32, 2)
    fine: tuple[int, int] = (250, 4)


# Covariates can take a second a scenario to work out.
WITH_COVARIATES = Effort(design=16, generations=3, children=8, rough=(4, 32), fine=(12, 80))


@dataclass(frozen=True, eq=False)
class Trials:
    """Policies as (policy, control) `quantiles`, and (policy, run) outcomes. `costs` are to be minimised.

    `epistemic_shares` (policy,) are the surrogate's own part in the variance of the slacks.
    """

    quantiles: np.ndarray
    costs: np.ndarray
    slacks: np.ndarray
    epistemic_shares: np.ndarray

    def __add__(self, other: "Trials") -> "Trials":
        return Trials(
            *(np.concatenate([getattr(self, each.name), getattr(other, each.name)]) for each in fields(self))
        )

    @property
    def cost(self) -> np.ndarray:
        return np.nan_to_num(self.costs.mean(1), nan=np.inf, posinf=np.inf, neginf=-np.inf)

    @property
    def markdowns(self) -> np.ndarray:
        """What is taken from the probit of the share of runs that meet the conditions."""
        return CAUTION * np.sqrt(self.epistemic_shares)

    @property
    def chance(self) -> np.ndarray:
        return ndtr(ndtri((self.slacks >= 0).mean(1)) - self.markdowns).round(12)

    def margin(self, chance: float) -> np.ndarray:
        count = self.slacks.shape[1]
        needed = np.ceil(ndtr(ndtri(chance) + self.markdowns) * count - 1e-9).astype(int).clip(1)
        return np.sort(self.slacks)[np.arange(len(needed)), count - needed]

    def ranked(self, chance: float) -> np.ndarray:
        """The feasible policies by cost, and then the others by how near they come."""
        return np.lexsort((-self.chance, self.cost, -self.margin(chance).clip(max=0)))


class Search:
    """`background` is (draw, parameter). `can_run` tells which (..., parameter) values the simulator takes."""

    def __init__(
        self,
        surrogate: Surrogate,
        goal: Goal,
        background: np.ndarray,
        with_covariates: WithCovariates,
        can_run: Callable[[np.ndarray], np.ndarray],
        seed: int,
    ) -> None:
        self.surrogate, self.goal, self.background = surrogate, goal, background
        self.with_covariates, self.can_run, self.seed = with_covariates, can_run, seed
        self.effort = Effort() if surrogate.problem.is_static else WITH_COVARIATES
        self.random = np.random.default_rng(derive_seed(seed, "search"))
        self.scales: np.ndarray | None = None

    def run(self) -> tuple[Trials, Trials]:
        """All policies that were tried, and the finalists."""
        effort, chance = self.effort, self.goal.chance
        design = qmc.Sobol(len(self.goal.controls), rng=derive_seed(self.seed, "design")).random(
            effort.design
        )
        tried = self.judge(self._new(design), effort.rough)
        for generation in range(effort.generations):
            parents = tried.quantiles[tried.ranked(chance)[:PARENTS]]
            tried = self._extended(tried, self._children(parents, FIRST_JITTER / 2**generation), effort.rough)
        picks = [*tried.ranked(chance)[:FINALISTS], tried.margin(chance).argmax()]
        picks += [tried.ranked(level)[0] for level in (*TRADE_OFF_CHANCES, (1 + chance) / 2)]
        finalists = self.judge(tried.quantiles[list(dict.fromkeys(picks))], effort.fine)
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

    def sample(self, policies: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, Scenarios]:
        """(policy, draw, 1, parameter) values, their (policy, draw, run, day, output) runs, and their scenarios."""
        draws = min(size[0], len(self.background))
        values = combined(policies, thinned(self.background, draws))
        # Covariates may not exist for a scenario that cannot run, so one that can stands in for it.
        flat = values.reshape(-1, values.shape[-1])
        if not self.surrogate.problem.is_static:
            flat = np.where(self.can_run(flat)[:, None], flat, self.surrogate.trained_values[0].cpu().numpy())
        runs = np.empty((len(policies), draws, size[0] * size[1] // draws, *self._curve_shape), np.float32)
        scenarios = self.with_covariates(flat)
        # Draws of the background get seeds of their own, or few runs each would mean few epistemic draws.
        for at, rows in enumerate(np.array_split(np.arange(draws), max(min(draws, 32 // runs.shape[2]), 1))):
            part = scenarios[(draws * np.arange(len(policies))[:, None] + rows).ravel()]
            drawn = self.surrogate.predict(part, runs.shape[2], derive_seed(self.seed, "runs", at)).draws
            runs[:, rows] = drawn.reshape(len(policies), len(rows), *drawn.shape[1:])
        return values[:, :, None], runs, scenarios

    def _epistemic_slacks(self, values: np.ndarray, scenarios: Scenarios) -> np.ndarray:
        """The (policy, draw, epistemic draw, condition) slack of the expected run, at a few of the draws."""
        (policies, draws), (most, count) = values.shape[:2], EPISTEMIC_DRAWS
        kept = np.unique(np.arange(most) * draws // most)
        chosen = scenarios[(draws * np.arange(policies)[:, None] + kept).ravel()]
        curves = epistemic_draws(self.surrogate, chosen, count, derive_seed(self.seed, "epistemic"))
        if curves is None:
            return np.zeros((policies, 1, 1, len(self.goal.conditions)))
        return self.goal.judge(values[:, kept], curves.reshape(policies, len(kept), *curves.shape[1:]))[1]

    @property
    def _curve_shape(self) -> tuple[int, int]:
        return len(self.goal.problem.days), len(self.goal.problem.outputs)

    def judge(self, quantiles: np.ndarray, size: tuple[int, int]) -> Trials:
        at_once = max(4 * VALUES_PER_CHUNK // int(np.prod([*size, *self._curve_shape])), 1)
        outcomes = []
        for start in range(0, len(quantiles), at_once):
            values, runs, scenarios = self.sample(
                self.goal.policies(quantiles[start : start + at_once]), size
            )
            objective, slacks = self.goal.judge(values, runs)
            can_run = np.broadcast_to(self.can_run(values), objective.shape)
            outcomes.append((objective, slacks, can_run, self._epistemic_slacks(values, scenarios)))
        objective, slacks, can_run, epistemic = map(np.concatenate, zip(*outcomes, strict=True))
        if self.scales is None:
            self.scales = np.where(np.isfinite(slacks), slacks, 0).std((0, 1, 2)) + 1e-30
        least, expected = (
            (each / self.scales).min(-1, initial=-BROKEN).clip(BROKEN) for each in (slacks, epistemic)
        )
        epistemic_share = np.nan_to_num(expected.var(2).mean(1) / (least.var((1, 2)) + 1e-12)).clip(max=1)
        rows = len(quantiles), -1
        return Trials(
            quantiles,
            self.goal.sign * objective.reshape(rows),
            np.where(can_run, least, BROKEN).reshape(rows),
            epistemic_share,
        )
