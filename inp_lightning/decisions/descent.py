"""Improving a policy along the surrogate's gradient, which is what a schedule of many values needs.

Around a policy, a run is taken as the mean curve plus one of a frozen sample of that policy's deviations. The
objective and the margin are then smooth in the controls, and SLSQP solves that problem within a trust region. The
result is judged on fresh runs, and becomes the centre of a smaller region. Gradients are central differences, from
one batch of mean curves, so they pass through any model, expression and input in time.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri, softmax

from inp_lightning.decisions.trials import BROKEN, HIGHEST_CHANCE, Judge, Trials, mean_cost

FEWEST_CONTROLS = 3  # with fewer, evolution alone finds the optimum
FEWEST_STEPS = 20  # of a whole-numbered control that is taken as continuous
STEP = 0.005  # of a control's range, for a difference
REGIONS = (0.5, 0.3, 0.2, 0.1, 0.05, 0.03)  # half-widths, in the controls' ranges
ITERATIONS = 20  # in each region
FROZEN = (16, 8)  # draws of the other parameters, and runs of each
SMOOTHING = 0.25  # of a quantile, in probits
OTHER_MARGINS = (
    -0.5,
    0.25,
    0.75,
)  # deviations of the slack, to bracket the answer and show what safety costs
INSIDE = 1e-3  # of the ranges, by which a policy keeps clear of the simulator's constraints


class Descent:
    def __init__(self, judge: Judge) -> None:
        self.judge, self.goal, space = judge, judge.goal, judge.goal.problem.space
        self.constraints = space.conditions("constraints", space.constraints)
        steps = np.array(
            [np.ptp(each.support) if each.is_discrete else np.inf for each in self.goal.controls]
        )
        is_free = [not (each.choices or each.is_known) for each in self.goal.controls] & (
            steps >= FEWEST_STEPS
        )
        self.free = np.flatnonzero(is_free)
        self.steps = np.maximum(STEP, 1 / steps[self.free])

    @property
    def is_useful(self) -> bool:
        return len(self.free) >= FEWEST_CONTROLS and self.goal.problem.is_static

    def improved(self, finalists: Trials) -> Trials:
        """With the policies on a path from the best of them."""
        centre, fine = finalists.best(self.goal.chance), self.judge.effort.fine
        for region in REGIONS:
            centre = self.judge(self._solve(centre, region, [0]), fine)
            finalists += centre
        if self.goal.conditions:
            finalists += self.judge(self._solve(centre, REGIONS[-1], list(OTHER_MARGINS)), fine)
        return finalists[np.sort(np.unique(finalists.quantiles, axis=0, return_index=True)[1])]

    def _solve(self, centre: Trials, region: float, margins: list[float]) -> np.ndarray:
        """For each of the `margins`, the (control,) quantiles of the best policy near `centre` that has it."""
        judge, origin = self.judge, centre.quantiles[0]
        values, scenarios = judge.scenarios(centre.quantiles, FROZEN[0])
        deviations = judge.totals(judge.runs(values, scenarios, FROZEN)) - judge.means(values, scenarios)
        probit = ndtri(min(self.goal.chance, HIGHEST_CHANCE)) + centre.safety_margins[0]

        def policies(points: np.ndarray) -> np.ndarray:
            quantiles = np.tile(origin, (len(points), 1))
            quantiles[:, self.free] = points
            return quantiles

        @lru_cache(1)
        def value(*point: float) -> np.ndarray:
            return np.asarray(self._measure(policies(np.array([point])), deviations, probit)[0])

        @lru_cache(1)
        def slope(*point: float) -> np.ndarray:
            above, below = ((point + sign * np.diag(self.steps)).clip(0, 1) for sign in (1, -1))
            ends = self._measure(policies(np.concatenate([above, below])), deviations, probit)
            with np.errstate(invalid="ignore"):
                rises = ends[: len(above)] - ends[len(above) :]
            return np.asarray(np.where(np.isfinite(rises), rises, 0).T / np.diag(above - below))

        start = origin[self.free]
        first, sizes = value(*start), np.linalg.norm(slope(*start), axis=1)
        if not np.isfinite(first[0]):
            return centre.quantiles
        # What no control moves cannot guide the search. The rest is scaled to slopes of 1.
        kept, sizes = np.flatnonzero(sizes[1:] > 0) + 1, np.where(sizes > 0, sizes, 1)
        # The frozen sample is small, so the margin is anchored to what the centre's many runs gave.
        judged, runnable = centre.margin(self.goal.chance)[0], centre.slacks[centre.slacks > BROKEN]
        anchor, deviation = (first[1] - judged, runnable.std()) if judged > BROKEN else (0, 0)

        def solution(margin: float) -> np.ndarray:
            floors = np.array([0, anchor + margin * deviation, *(INSIDE * sizes[2:])])
            limits = {
                "type": "ineq",
                "fun": lambda point: ((value(*point) - floors) / sizes)[kept],
                "jac": lambda point: (slope(*point) / sizes[:, None])[kept],
            }
            found = minimize(
                lambda point: (value(*point)[0] - first[0]) / sizes[0],
                start,
                jac=lambda point: slope(*point)[0] / sizes[0],
                method="SLSQP",
                bounds=np.column_stack([start - region, start + region]).clip(0, 1),
                constraints=[limits] if len(kept) else [],
                options={"maxiter": ITERATIONS, "ftol": 1e-4},
            ).x
            return np.asarray(found.clip(0, 1) if np.isfinite(found).all() else start)

        return policies(np.array([solution(margin) for margin in margins]))

    def _measure(self, quantiles: np.ndarray, deviations: np.ndarray, probit: float) -> np.ndarray:
        """For each policy: its cost, its margin, and the slack of each of the simulator's constraints."""
        judge, rows = self.judge, (len(quantiles), -1)
        values, scenarios = judge.scenarios(quantiles, FROZEN[0])
        means = judge.means(values, scenarios)
        outcomes = judge.outcomes(values, means + deviations, means)[0]
        slacks = np.sort(judge.least(outcomes[..., 1:]).reshape(rows))
        scores = ndtri((np.arange(slacks.shape[1]) + 0.5) / slacks.shape[1])
        margin = slacks @ softmax(-(((scores + probit) / SMOOTHING) ** 2) / 2)
        named = self.goal.problem.space.by_name(values)
        limits = [each.slack(named).reshape(rows).min(1) for each in self.constraints]
        return np.column_stack([mean_cost(self.goal.sign * outcomes[..., 0].reshape(rows)), margin, *limits])
