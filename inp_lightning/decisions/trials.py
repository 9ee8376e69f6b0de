"""Judging policies by a surrogate's sampled runs.

A search ends where the surrogate happens to err in its favour (the optimiser's curse). So each chance has a safety
margin, which is wider where more of the runs' spread is the surrogate's own error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import numpy as np
from scipy.special import ndtr, ndtri

from inp_lightning.calibration.draws import WithCovariates, epistemic_draws
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.background import combined, thinned
from inp_lightning.decisions.correction import Correction
from inp_lightning.decisions.goal import Goal
from inp_lightning.surrogates.base import VALUES_PER_CHUNK, Surrogate

BROKEN = -1e3  # the slack of a scenario that cannot be run, in deviations
CAUTION = 0.5  # epistemic deviations, by which the slack is taken to be less than predicted
CORRECTED_CAUTION = (
    1.0  # the same once real runs have measured the error, when it is small and cheap to allow for
)
EPISTEMIC_DRAWS = (4, 24)  # draws of the other parameters, and of the expected run at each
LEAST_DEFINED = 0.1  # the share of a policy's runs that must have an objective
HIGHEST_CHANCE = 0.99  # that sampled runs can tell from certainty
RUNS_BESIDE_A_REAL_ONE = 256

Size = tuple[int, int]
"""Draws of the other parameters, and runs of each."""


@dataclass(frozen=True)
class Effort:
    """`rough` and `fine` are the sizes of the samples that judge one policy."""

    design: int = 128
    generations: int = 6
    children: int = 32
    rough: Size = (32, 2)
    fine: Size = (250, 4)


# Covariates can take a second a scenario to work out.
WITH_COVARIATES = Effort(design=16, generations=3, children=8, rough=(4, 32), fine=(12, 80))


@dataclass(frozen=True, eq=False)
class Trials:
    """Policies as (policy, control) `quantiles`, and (policy, run) outcomes. `costs` are to be minimised.

    `epistemic_shares` (policy,) are the surrogate's own part in the variance of the slacks, and `safety_margins`
    are taken from the probit of the share of runs that meet the conditions.
    """

    quantiles: np.ndarray
    costs: np.ndarray
    slacks: np.ndarray
    epistemic_shares: np.ndarray
    safety_margins: np.ndarray

    def __add__(self, other: "Trials") -> "Trials":
        return Trials(
            *(np.concatenate([getattr(self, each.name), getattr(other, each.name)]) for each in fields(self))
        )

    def __getitem__(self, rows: np.ndarray | slice) -> "Trials":
        return Trials(*(getattr(self, each.name)[rows] for each in fields(self)))

    @property
    def undefined(self) -> np.ndarray:
        """The share of runs whose objective is no finite number."""
        return np.asarray(1 - np.isfinite(self.costs).mean(1))

    @property
    def cost(self) -> np.ndarray:
        return mean_cost(self.costs)

    @property
    def chance(self) -> np.ndarray:
        return ndtr(ndtri((self.slacks >= 0).mean(1)) - self.safety_margins).round(12)

    def margin(self, chance: float) -> np.ndarray:
        count = self.slacks.shape[1]
        needed = np.ceil(ndtr(ndtri(chance) + self.safety_margins) * count - 1e-9).astype(int).clip(1)
        return np.sort(self.slacks)[np.arange(len(needed)), count - needed]

    def ranked(self, chance: float) -> np.ndarray:
        """The feasible policies by cost, then the others by how near they come, and last those with no cost."""
        return np.lexsort((-self.chance, self.cost, -self.margin(chance).clip(max=0), np.isinf(self.cost)))

    def best(self, chance: float) -> "Trials":
        return self[self.ranked(chance)[:1]]


def mean_cost(costs: np.ndarray) -> np.ndarray:
    """Over the (policy, run) costs that are defined. It is infinite where hardly any is."""
    is_defined = np.isfinite(costs)
    means = np.where(is_defined, costs, 0).sum(1) / is_defined.sum(1).clip(1)
    return np.where(is_defined.mean(1) >= LEAST_DEFINED, means, np.inf)


@dataclass(eq=False)
class Judge:
    """`background` is (draw, parameter). `can_run` tells which (..., parameter) values the simulator takes."""

    surrogate: Surrogate
    goal: Goal
    background: np.ndarray
    with_covariates: WithCovariates
    can_run: Callable[[np.ndarray], np.ndarray]
    seed: int
    correction: Correction | None = None
    scales: np.ndarray | None = field(default=None, repr=False)
    """Of each condition's slack, over the first policies that were judged."""

    @property
    def effort(self) -> Effort:
        return Effort() if self.surrogate.problem.is_static else WITH_COVARIATES

    def __call__(self, quantiles: np.ndarray, size: Size) -> Trials:
        at_once = max(4 * VALUES_PER_CHUNK // int(np.prod([*size, *self._curve_shape])), 1)
        parts = []
        for start in range(0, len(quantiles), at_once):
            values, scenarios = self.scenarios(quantiles[start : start + at_once], size[0])
            means = self.means(values, scenarios) if self.correction else None
            outcomes, errors = self.outcomes(values, self.totals(self.runs(values, scenarios, size)), means)
            can_run = np.broadcast_to(self.can_run(values), outcomes.shape[:-1])
            parts.append((outcomes, can_run, self._epistemic_slacks(values, scenarios, outcomes, errors)))
        outcomes, can_run, epistemic = map(np.concatenate, zip(*parts, strict=True))
        slacks = outcomes[..., 1:]
        if self.scales is None:
            self.scales = np.where(np.isfinite(slacks), slacks, 0).std((0, 1, 2)) + 1e-30
        least, expected = self.least(slacks), self.least(epistemic)
        shares = np.nan_to_num(expected.var(2).mean(1) / (least.var((1, 2)) + 1e-12)).clip(max=1)
        rows = len(quantiles), -1
        return Trials(
            quantiles,
            self.goal.sign * outcomes[..., 0].reshape(rows),
            np.where(can_run, least, BROKEN).reshape(rows),
            shares,
            (CORRECTED_CAUTION if self.correction else CAUTION) * np.sqrt(shares),
        )

    def least(self, slacks: np.ndarray) -> np.ndarray:
        """The least of (..., condition) slacks, each in its own scale."""
        return np.asarray((slacks / self.scales).min(-1, initial=-BROKEN).clip(BROKEN))

    def totals(self, runs: np.ndarray) -> np.ndarray:
        return self.goal.problem.totals(runs)

    def scenarios(self, quantiles: np.ndarray, draws: int) -> tuple[np.ndarray, Scenarios]:
        """The (policy, draw, 1, parameter) values of policies on up to so many draws, and their scenarios."""
        background = thinned(self.background, min(draws, len(self.background)))
        values = combined(self.goal.policies(quantiles), background)
        flat = values.reshape(-1, values.shape[-1])
        # Covariates may not exist for a scenario that cannot run, so one that can stands in for it.
        if not self.surrogate.problem.is_static:
            flat = np.where(self.can_run(flat)[:, None], flat, self.surrogate.trained_values[0].cpu().numpy())
        return values[:, :, None], self.with_covariates(flat)

    def runs(self, values: np.ndarray, scenarios: Scenarios, size: Size) -> np.ndarray:
        """(policy, draw, run, day, output) runs, as many in all as `size` has."""
        policies, draws = values.shape[:2]
        runs = np.empty((policies, draws, size[0] * size[1] // draws, *self._curve_shape), np.float32)
        # Draws of the background get seeds of their own, or few runs each would mean few epistemic draws.
        for at, rows in enumerate(np.array_split(np.arange(draws), max(min(draws, 32 // runs.shape[2]), 1))):
            part = scenarios[(draws * np.arange(policies)[:, None] + rows).ravel()]
            drawn = self.surrogate.predict(part, runs.shape[2], derive_seed(self.seed, "runs", at)).draws
            runs[:, rows] = drawn.reshape(policies, len(rows), *drawn.shape[1:])
        return runs

    def means(self, values: np.ndarray, scenarios: Scenarios) -> np.ndarray:
        """The totals (policy, draw, 1, day, output) of the mean curves."""
        curves = self.totals(self.surrogate.predict_mean(scenarios))
        return curves.reshape(*values.shape[:-1], *curves.shape[1:])

    def outcomes(
        self, values: np.ndarray, totals: np.ndarray, means: np.ndarray | None
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """`Goal.outcomes` under the correction, and the error that is left in each quantity that it corrects."""
        outcomes = self.goal.outcomes(values, totals)
        if self.correction is None or means is None:
            return outcomes, {}
        probit = ndtri(np.clip(self.goal.chance, 1 - HIGHEST_CHANCE, HIGHEST_CHANCE))
        return self.correction.apply(values, outcomes, self.goal.outcomes(values, means), probit)

    def correct(self, values: np.ndarray, runs: np.ndarray) -> None:
        """From now on, allow for how these (run, day, output) real runs differ from the surrogate's."""
        predicted = []
        at_once = max(VALUES_PER_CHUNK // int(np.prod([RUNS_BESIDE_A_REAL_ONE, *self._curve_shape])), 1)
        for start in range(0, len(values), at_once):
            part = values[start : start + at_once]
            seed = derive_seed(self.seed, "beside", start)
            drawn = self.surrogate.predict(self.with_covariates(part), RUNS_BESIDE_A_REAL_ONE, seed).draws
            predicted.append(self.goal.outcomes(part[:, None], self.totals(drawn)))
        real = self.goal.outcomes(values, self.totals(runs))
        correction = Correction.fit(self.goal.problem.space, values, real, np.concatenate(predicted))
        self.correction = correction if correction.discrepancies else None

    def _epistemic_slacks(
        self, values: np.ndarray, scenarios: Scenarios, outcomes: np.ndarray, errors: dict[int, np.ndarray]
    ) -> np.ndarray:
        """The (policy, draw, epistemic draw, condition) slack of the expected run, at a few of the draws."""
        (policies, draws), (most, count) = values.shape[:2], EPISTEMIC_DRAWS
        kept, conditions = np.unique(np.arange(most) * draws // most), range(1, outcomes.shape[-1])
        expected = np.zeros((policies, len(kept), count, outcomes.shape[-1]))
        if any(index not in errors for index in conditions):
            chosen = scenarios[(draws * np.arange(policies)[:, None] + kept).ravel()]
            curves = epistemic_draws(self.surrogate, chosen, count, derive_seed(self.seed, "epistemic"))
            if curves is not None:
                totals = self.totals(curves.reshape(policies, len(kept), *curves.shape[1:]))
                expected = self.goal.outcomes(values[:, kept], totals)
            elif errors:
                expected += np.median(outcomes[:, kept], axis=2, keepdims=True)
        scores = ndtri((np.arange(count) + 0.5) / count)
        for index, error in errors.items():
            centre = np.median(outcomes[..., index][:, kept], axis=2, keepdims=True)
            expected[..., index] = centre + error[:, kept] * scores
        return expected[..., 1:]

    @property
    def _curve_shape(self) -> tuple[int, int]:
        return len(self.goal.problem.days), len(self.goal.problem.outputs)
