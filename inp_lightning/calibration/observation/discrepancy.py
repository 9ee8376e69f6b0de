"""How log reports depart from a curve: by a constant, a level and a damped slope, followed by a Kalman filter.

The filter's gains do not depend on the curve, so one pass weighs thousands of curves exactly.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

PRIOR_DEVIATION = 1.0  # of each size's logarithm
FURTHEST = 6.0  # prior deviations
STEP = 0.02  # of the finite differences, which must stand clear of single precision
MOST_PASSES = 150
SETTLED_WEEKS = 2.0  # for which the level has wandered before the first step


class LogSeries(NamedTuple):
    """(series, step) log reports, with NaN for gaps.

    `counting` is each one's variance if it were a Poisson count, and `revision` that of its coming revisions.
    """

    values: np.ndarray
    counting: np.ndarray
    revision: np.ndarray

    def rows(self, index: slice) -> "LogSeries":
        return LogSeries(*(each[index] for each in self))


class Filtered(NamedTuple):
    """The (series, origin, lead) mean and variance of the log level, from the reports up to each origin."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Discrepancy:
    """The sizes, on the log scale and in weeks. The defaults are the medians of their priors.

    Args:
        constant: The standard deviation of a lasting factor on the curve.
        level: That of the level's change in a week.
        slope: That of the slope, in the long run.
        slope_weeks: The time in which a slope falls to 1/e.
        level_weeks: The same for the level.
        count_noise: A count's variance over its mean.
        noise: The standard deviation of a report's own error, beyond counting.
    """

    constant: float = 0.7
    level: float = 0.07
    slope: float = 0.12
    slope_weeks: float = 2.0
    level_weeks: float = 20.0
    count_noise: float = 1.0
    noise: float = 0.04

    @classmethod
    def learnt(cls, series: LogSeries, curves: np.ndarray, step_weeks: float) -> "Discrepancy":
        """The most probable sizes, with the (1, step, curve) log curves summed out."""
        medians = np.array(astuple(cls()))

        def sizes(scores: np.ndarray) -> "Discrepancy":
            return cls(*(medians * np.exp(PRIOR_DEVIATION * scores)).tolist())

        def loss(scores: np.ndarray) -> float:
            return scores @ scores / 2 - sizes(scores).log_likelihood(series, curves, step_weeks)

        found = minimize(
            loss,
            np.zeros(len(medians)),
            method="L-BFGS-B",
            bounds=[(-FURTHEST, FURTHEST)] * len(medians),
            options={"eps": STEP, "maxfun": MOST_PASSES, "ftol": 1e-4},
        )
        return sizes(found.x)

    def plus(self, other: "Discrepancy") -> "Discrepancy":
        """About the sum of two independent discrepancies, with the count noise of `other`."""
        return Discrepancy(
            constant=np.hypot(self.constant, other.constant),
            level=np.hypot(self.level, other.level),
            slope=np.hypot(self.slope, other.slope),
            slope_weeks=np.sqrt(self.slope_weeks * other.slope_weeks),
            level_weeks=max(self.level_weeks, other.level_weeks),
            count_noise=other.count_noise,
            noise=np.hypot(self.noise, other.noise),
        )

    def report_variance(self, counting: np.ndarray) -> np.ndarray:
        return self.count_noise * counting + self.noise**2

    def log_likelihood(self, series: LogSeries, curves: np.ndarray, step_weeks: float) -> float:
        """Of all series, up to a constant. `curves` is (series or 1, step, curve), each as likely as the next."""
        *_, (_, _, logs) = self._updates(series, curves, step_weeks)
        return float((logsumexp(logs.astype(float), axis=1) - np.log(curves.shape[2])).sum())

    def filtered(self, series: LogSeries, curves: np.ndarray, step_weeks: float, leads: int) -> Filtered:
        """Forecasts 0 to `leads` steps on from every step. The curves run `leads` steps past the series."""
        loadings, gathered = self._ahead(step_weeks, leads)
        mean, variance = np.zeros((2, *series.values.shape, leads + 1))
        for step, (states, covariance, logs) in enumerate(self._updates(series, curves, step_weeks)):
            weights = softmax(logs, axis=1)[..., None]
            paths = curves[:, step : step + leads + 1] + loadings.astype(states.dtype) @ states
            centre = paths @ weights
            mean[:, step] = centre[..., 0]
            variance[:, step] = (np.square(paths - centre) @ weights)[..., 0]
            variance[:, step] += ((loadings @ covariance) * loadings).sum(2) + gathered.diagonal()
        return Filtered(mean, variance)

    def covariance_ahead(self, step_weeks: float, leads: int) -> np.ndarray:
        """Between leads 0 to `leads`, of what the level and the slope have yet to do."""
        return self._ahead(step_weeks, leads)[1]

    def _dynamics(self, step_weeks: float) -> tuple[np.ndarray, np.ndarray]:
        """The transition of (constant, level, slope), and the variances that a step adds."""
        level_kept, slope_kept = np.exp(-step_weeks / np.array([self.level_weeks, self.slope_weeks]))
        transition = np.array([[1, 0, 0], [0, level_kept, step_weeks], [0, 0, slope_kept]])
        return transition, np.array([0, self.level**2 * step_weeks, self.slope**2 * (1 - slope_kept**2)])

    def _ahead(self, step_weeks: float, leads: int) -> tuple[np.ndarray, np.ndarray]:
        """How each lead depends on the state (lead, 3), and the (lead, lead) covariance of later changes."""
        transition, added = self._dynamics(step_weeks)
        loadings, gathered = np.zeros((leads + 1, 3)), np.zeros((leads + 1, leads + 1))
        loadings[0, :2] = 1
        for lead in range(1, leads + 1):
            loadings[lead] = loadings[lead - 1] @ transition
        for lead in range(1, leads + 1):
            gathered[lead:, lead:] += loadings[:-lead] * added @ loadings[:-lead].T
        return loadings, gathered

    def _updates(
        self, series: LogSeries, curves: np.ndarray, step_weeks: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """After each step: (series, 3, curve) states, their covariance, and the curves' log likelihoods."""
        transition, added = self._dynamics(step_weeks)
        count, kind = len(series.values), curves.dtype
        is_seen, values = ~np.isnan(series.values), np.nan_to_num(series.values).astype(kind)
        noises = self.report_variance(series.counting) + series.revision
        states, logs = np.zeros((count, 3, curves.shape[2]), kind), np.zeros((count, curves.shape[2]), kind)
        level = self.level**2 + self.slope**2 * self.slope_weeks * 2
        start = [self.constant**2, level * min(self.level_weeks / 2, SETTLED_WEEKS), self.slope**2]
        covariance = np.tile(np.diag(start), (count, 1, 1))
        for step in range(values.shape[1]):
            shared = covariance[:, 0] + covariance[:, 1]
            variance = shared[:, 0] + shared[:, 1] + noises[:, step]
            precision = (is_seen[:, step] / variance)[:, None]
            misses = values[:, step, None] - curves[:, step] - states[:, 0] - states[:, 1]
            normaliser = (is_seen[:, step] * np.log(variance))[:, None]
            logs = logs - (precision / 2).astype(kind) * np.square(misses) - (normaliser / 2).astype(kind)
            states += (shared * precision).astype(kind)[..., None] * misses[:, None]
            covariance = covariance - shared[:, :, None] * (shared * precision)[:, None]
            yield states, covariance, logs
            states = transition.astype(kind) @ states
            covariance = transition @ covariance @ transition.T + np.diag(added)
