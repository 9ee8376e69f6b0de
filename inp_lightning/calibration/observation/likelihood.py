"""How likely a region's readings are, given the surrogate's mean curves.

On a variance-stabilised scale, the readings less the mean curves are normal with covariance
`spread**2 * (predictive covariance + report errors) + reporting**2 * level`. The first is that of the surrogate's own
sampled runs at anchor scenarios near the fit, so it holds surrogate error and simulator noise with their correlations
between days and outputs. The spread, which gives heavy tails, and the reporting noise are marginalised over a grid.
"""

import copy
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from inp_lightning.calibration.observation.observations import Readings
from inp_lightning.calibration.observation.stabiliser import Stabiliser, is_scale_free

SPREADS = {1.0: 0.8, 1.4: 0.12, 2.0: 0.05, 3.0: 0.03}  # with their prior chances
REPORTING_NOISES = np.array([0.0, *np.geomspace(0.01, 1.0, 14)])
CHANCE_OF_NO_REPORTING_NOISE = 0.3
LEAST_SHRINKAGE = 0.03
VARIANCE_FLOOR = 0.01  # of the output's mean variance, for days on which no sampled run happened to vary


class PredictiveCovariance:
    """How a region's readings would vary about the mean curves, near the anchors.

    `curves` (anchor, day, output) are the means of `runs` (anchor, draw, day, output), and `epistemic`, shaped
    like the runs, holds draws of those means. `count_units` (output,) is one reported count in the simulator's units,
    and 0 where reports are no counts.
    """

    def __init__(
        self,
        readings: Readings,
        non_negative: np.ndarray,
        curves: np.ndarray,
        runs: np.ndarray,
        epistemic: np.ndarray | None,
        count_units: np.ndarray,
    ) -> None:
        self.readings, self.non_negative, self.curves, self.runs = readings, non_negative, curves, runs
        expected, sampled = readings.taken_from(curves), readings.taken_from(runs)
        self.level, self.power = np.abs(expected).mean(0), np.where(non_negative, 0.5, 1.0)
        # An output that is expected and seen at zero takes its scale from the stray counts of sampled runs.
        sizes = (self.level, np.abs(readings.values), np.abs(sampled).mean((0, 1)) / 10)
        scale = np.max([readings.output_means(size) for size in sizes], axis=0)
        for output in np.unique(readings.outputs):
            own = readings.outputs == output
            if (readings.values[own] > 0).all() and is_scale_free(sampled[..., own]):
                self.power[output], scale[own] = 0, min(self.level[own].min(), readings.values[own].min())
        self.stabilise = Stabiliser.around(self.power[readings.outputs], scale)
        self.count_unit = count_units[readings.outputs] / readings.completeness
        spread = (sampled - sampled.mean(1, keepdims=True)).reshape(-1, len(readings)).astype(float)
        self.run_covariance = _shrunk(spread)
        # A curve that was fitted on a root or log scale lies below the mean of small counts.
        offset = (sampled.mean(1) - expected).mean(0)
        self.run_offset = np.where(self.count_unit > 0, offset.clip(0), offset)
        self.reporting_size = self.stabilise.reporting_size(self.level) * np.where(
            readings.has_own_error, 1e-3, 1
        )

        deviations = self.stabilise(sampled) - self.stabilise(expected)[:, None]
        self.bias = deviations.mean((0, 1))
        self.deviations = (deviations - self.bias).reshape(-1, len(readings))
        self.own_variance = (self.stated_variance + self.late_variance) * self.stabilise.slope(
            self.level
        ) ** 2
        self.covariance = self._covariance(epistemic) + np.diag(self.own_variance)
        self.target = self.stabilise(readings.values)
        if readings.is_bounded.any():
            self.target[readings.is_bounded] = self._expected_within_bounds()

    @property
    def run_mean(self) -> np.ndarray:
        return np.abs(self.level + self.run_offset)

    @property
    def stated_variance(self) -> np.ndarray:
        """That of each reading's standard error, or of a share in its sample."""
        sizes = self.readings.sample_sizes
        share = np.clip(self.level, 0.5 / (sizes + 1), 1 - 0.5 / (sizes + 1))
        return np.nan_to_num(self.readings.standard_errors**2) + np.nan_to_num(share * (1 - share) / sizes)

    @property
    def late_variance(self) -> np.ndarray:
        """That of the reports which are still to come."""
        readings = self.readings
        unreported = self.count_unit * (1 - readings.completeness).clip(0)
        return (readings.completeness_sd * self.level) ** 2 + unreported * self.level

    def _expected_within_bounds(self) -> np.ndarray:
        """Stand-ins for the bounded values, for all but the posterior itself, which takes their chances."""
        readings, rows, half = self.readings, self.readings.is_bounded, self.count_unit / 2
        centre = self.stabilise(self.level) + self.bias
        counting = self.count_unit * (self.level + half) * self.stabilise.slope(self.level + half) ** 2
        deviation = np.sqrt(np.maximum(self.covariance.diagonal(), counting)) + 1e-30
        edges = (
            np.where(readings.lower > 0, self.stabilise(readings.lower - half), -np.inf),
            self.stabilise(readings.upper + half),
        )
        low, high = (((edge - centre) / deviation)[rows] for edge in edges)
        inside, nearest = ndtr(high) - ndtr(low), np.clip(0, low, high)
        mean = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi) / inside.clip(1e-9)
        return centre[rows] + deviation[rows] * np.where(inside > 1e-9, mean, nearest)

    def _covariance(self, epistemic: np.ndarray | None) -> np.ndarray:
        sampled = _shrunk(self.deviations)
        variances = sampled.diagonal()
        independent = VARIANCE_FLOOR * self.readings.output_means(variances)
        if epistemic is not None:
            # Held-out errors vouch for the size of the surrogate's error on each day, and not for its shape.
            # So an error of that size is also allowed in any shape.
            independent += np.minimum(self.errors_in(epistemic).var(1, ddof=1).mean(0), variances)
        return sampled + np.diag(independent)

    def errors_in(self, draws: np.ndarray) -> np.ndarray:
        """Map (..., draw, day, output) to the (..., draw, reading) departures from the draws' mean."""
        stable = self.stabilise(self.readings.taken_from(draws))
        return stable - stable.mean(-2, keepdims=True)

    def residuals(self, curves: np.ndarray) -> np.ndarray:
        """Map (scenario, day, output) mean curves to variance-stabilised (scenario, reading) residuals."""
        return self.target - self.bias - self.stabilise(self.readings.taken_from(curves))


def _shrunk(deviations: np.ndarray) -> np.ndarray:
    """The covariance of (draw, reading) deviations, shrunk towards its diagonal."""
    draws, size = deviations.shape
    sampled, shrinkage = deviations.T @ deviations / draws, max(LEAST_SHRINKAGE, size / (size + draws))
    return (1 - shrinkage) * sampled + np.diag(shrinkage * sampled.diagonal())


class Likelihood:
    """Of (scenario, reading) residuals, `besides` some rows. `added` is a covariance beyond the predictive one."""

    def __init__(
        self,
        predictive: PredictiveCovariance,
        reporting_noise: float | None,
        added: np.ndarray | float = 0.0,
        besides: Sequence[int] = (),
    ) -> None:
        self.predictive, self.covariance = predictive, predictive.covariance + added
        rows = np.setdiff1d(np.arange(len(self.covariance)), np.array(besides, int))
        size = predictive.reporting_size[rows]
        # In these axes both covariances are diagonal, so a whole grid of their sums costs one product.
        eigenvalues, vectors = np.linalg.eigh(self.covariance[np.ix_(rows, rows)] / np.outer(size, size))
        self.axes = np.zeros((len(self.covariance), len(rows)))
        self.axes[rows] = vectors / size[:, None]
        self.spreads, self.reporting_noises, chances = _noise_grid(reporting_noise)
        self.variances = np.outer(self.spreads**2, eigenvalues.clip(0)) + self.reporting_noises[:, None] ** 2
        self.variances += 1e-10
        self._log_weights = np.log(chances) - np.log(self.variances).sum(1) / 2

    def _by_noise(self, residuals: np.ndarray) -> np.ndarray:
        logs = self._log_weights - np.square(residuals @ self.axes) @ (0.5 / self.variances.T)
        return np.nan_to_num(logs, nan=-1e30, neginf=-1e30)

    def __call__(self, residuals: np.ndarray, others: np.ndarray | float = 0.0) -> np.ndarray:
        """The (scenario,) log likelihood, up to a constant that depends on the covariance alone.

        `others` is that of the rows left out, for each scenario and each of the `reporting_noises`.
        """
        logs = self._by_noise(residuals) + others
        largest = logs.max(1)
        return largest + np.log(np.exp((logs - largest[:, None]).clip(-50)).sum(1))

    def with_likeliest_noise(self, residuals: np.ndarray) -> "Likelihood":
        """A normal likelihood, at the place in the grid that best suits any of these residuals."""
        fixed, kept = copy.copy(self), [self._by_noise(residuals).max(0).argmax()]
        fixed.spreads, fixed.reporting_noises = self.spreads[kept], self.reporting_noises[kept]
        fixed.variances, fixed._log_weights = self.variances[kept], self._log_weights[kept]
        return fixed

    def draw_noise(self, residuals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For each scenario, a posterior draw of an index into `spreads`, `reporting_noises` and `variances`."""
        logs = self._by_noise(residuals)
        return (logs + random.gumbel(size=logs.shape)).argmax(1)


def _noise_grid(reporting_noise: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    noises, chances = np.array([reporting_noise]), np.ones(1)
    if reporting_noise is None:
        noises = REPORTING_NOISES
        chances = np.full(len(noises), (1 - CHANCE_OF_NO_REPORTING_NOISE) / (len(noises) - 1))
        chances[0] = CHANCE_OF_NO_REPORTING_NOISE
    return (
        np.repeat(list(SPREADS), len(noises)),
        np.tile(noises, len(SPREADS)),
        np.outer(list(SPREADS.values()), chances).ravel(),
    )
