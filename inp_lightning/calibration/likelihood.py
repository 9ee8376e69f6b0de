"""How likely a region's readings are, given the surrogate's mean curves.

On a variance-stabilised scale, the readings less the mean curves are normal with covariance
`spread**2 * scatter + reporting**2 * level`. The scatter is that of the surrogate's own sampled runs at
anchor scenarios near the fit, so it holds surrogate error and simulator noise with their ties between days
and outputs. The spread, which gives heavy tails, and the reporting noise are summed out over a grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from inp_lightning.calibration.observations import Readings
from inp_lightning.data.seeds import derive_seed
from inp_lightning.surrogates.base import Surrogate

SURVEY_SCENARIOS = 2048
ANCHORS = 16
RUNS_PER_ANCHOR = (16, 64)  # in the pass that finds the anchors, and in the one that is kept
SPREADS = {1.0: 0.8, 1.4: 0.12, 2.0: 0.05, 3.0: 0.03}  # with their prior chances
REPORTING_NOISES = np.array([0.0, *np.geomspace(0.01, 1.0, 14)])
CHANCE_OF_NO_REPORTING_NOISE = 0.3
LEAST_SHRINKAGE = 0.03
# Of each variance, added as independent error: a curve's fine shape is where a surrogate errs unawares.
SHAPE_DOUBT = 0.3
VARIANCE_FLOOR = 0.01  # of the output's mean variance, for days on which no sampled run happened to vary
ROOT_OFFSET = 0.01  # of the output's mean level
REPORTING_FLOOR = 0.1  # of the output's mean level, so that a stray report on a quiet day is possible


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """A shifted square root where values are never negative, since counts vary as their root does."""

    rooted: np.ndarray
    offset: np.ndarray

    @classmethod
    def around(cls, rooted: np.ndarray, mean_level: np.ndarray) -> "Stabiliser":
        return cls(rooted, ROOT_OFFSET * mean_level + 1e-30)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        roots = np.sign(values) * (np.sqrt(np.abs(values) + self.offset) - np.sqrt(self.offset))
        return np.where(self.rooted, roots, values)

    def undo(self, stable: np.ndarray) -> np.ndarray:
        return np.where(self.rooted, stable.clip(0) * (stable + 2 * np.sqrt(self.offset)), stable)

    def reporting_size(self, level: np.ndarray) -> np.ndarray:
        """On the stable scale, the deviation of a reporting error as large as the level itself."""
        floored = np.abs(level) + REPORTING_FLOOR / ROOT_OFFSET * self.offset
        return np.where(self.rooted, np.sqrt(floored) / 2, floored)


class Likelihood:
    """`curves` (anchor, day, output) are the means of `runs` (anchor, draw, day, output)."""

    def __init__(
        self,
        readings: Readings,
        non_negative: np.ndarray,
        curves: np.ndarray,
        runs: np.ndarray,
        reporting_noise: float | None,
    ) -> None:
        self.readings, self.non_negative, self.curves, self.runs = readings, non_negative, curves, runs
        expected, sampled = readings.taken_from(curves), readings.taken_from(runs)
        level = np.abs(expected).mean(0)
        # An output that is expected and seen at zero takes its scale from the stray counts of sampled runs.
        sizes = (level, np.abs(readings.values), np.abs(sampled).mean((0, 1)) / 10)
        mean_level = np.max([readings.output_means(size) for size in sizes], axis=0)
        self.stabilise = Stabiliser.around(non_negative[readings.outputs], mean_level)
        self.target = self.stabilise(readings.values)
        self.reporting_size = self.stabilise.reporting_size(level)

        deviations = self.stabilise(sampled) - self.stabilise(expected)[:, None]
        self.bias = deviations.mean((0, 1))
        self.deviations = (deviations - self.bias).reshape(-1, len(readings))
        self.scatter = self._shrunk_scatter()
        # In these axes both covariances are diagonal, so a whole grid of their sums costs one product.
        eigenvalues, vectors = np.linalg.eigh(
            self.scatter / np.outer(self.reporting_size, self.reporting_size)
        )
        self.axes = vectors / self.reporting_size[:, None]
        self.spreads, self.reporting_noises, chances = _noise_grid(reporting_noise)
        self.variances = np.outer(self.spreads**2, eigenvalues.clip(0)) + self.reporting_noises[:, None] ** 2
        self.variances += 1e-10
        self._log_weights = np.log(chances) - np.log(self.variances).sum(1) / 2

    def _shrunk_scatter(self) -> np.ndarray:
        draws, size = self.deviations.shape
        scatter = self.deviations.T @ self.deviations / draws
        shrinkage = max(LEAST_SHRINKAGE, size / (size + draws))
        variances = scatter.diagonal()
        floor = VARIANCE_FLOOR * self.readings.output_means(variances)
        return (1 - shrinkage) * scatter + np.diag((shrinkage + SHAPE_DOUBT) * variances + floor)

    def residuals(self, curves: np.ndarray) -> np.ndarray:
        """Map (scenario, day, output) mean curves to (scenario, reading) on the stable scale."""
        return self.target - self.bias - self.stabilise(self.readings.taken_from(curves))

    def _by_noise(self, curves: np.ndarray) -> np.ndarray:
        logs = self._log_weights - np.square(self.residuals(curves) @ self.axes) @ (0.5 / self.variances.T)
        return np.nan_to_num(logs, nan=-1e30, neginf=-1e30)

    def __call__(self, curves: np.ndarray) -> np.ndarray:
        """The (scenario,) log likelihood, up to a constant."""
        logs = self._by_noise(curves)
        largest = logs.max(1)
        return largest + np.log(np.exp((logs - largest[:, None]).clip(-50)).sum(1))

    def draw_noise(self, curves: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For each curve, a posterior draw of an index into `spreads`, `reporting_noises` and `variances`."""
        logs = self._by_noise(curves)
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


def build_likelihoods(
    surrogate: Surrogate, regions: list[Readings], reporting_noise: float | None, seed: int
) -> list[Likelihood]:
    """Survey the whole space once, and anchor each region's likelihood where its own readings fit best."""
    values = surrogate.problem.space.design(SURVEY_SCENARIOS, derive_seed(seed, "survey"))
    curves = surrogate.predict_mean(values).astype(float)
    non_negative = curves.min((0, 1)) >= -0.01 * curves.max((0, 1))
    likelihoods = []
    for readings in regions:
        misses = readings.taken_from(curves) - readings.values
        size = readings.output_means(np.abs(readings.values))
        size = np.where(size > 0, size, readings.output_means(np.abs(misses).mean(0)) + 1e-30)
        distances = np.square(misses / size).sum(1)
        anchors = np.argsort(distances)[:ANCHORS]
        for count in RUNS_PER_ANCHOR:
            runs = surrogate.predict(values[anchors], count, derive_seed(seed, "anchors", count)).draws
            likelihood = Likelihood(readings, non_negative, curves[anchors], runs, reporting_noise)
            anchors = _anchors(likelihood(curves))
        likelihoods.append(likelihood)
    return likelihoods


def _anchors(logs: np.ndarray) -> np.ndarray:
    """Indices spread as the posterior is, flattened where it is too narrow for the survey to resolve."""
    order = np.argsort(-logs)
    drops = logs[order] - logs[order[0]]
    weights = softmax(drops / max(1.0, -drops[ANCHORS // 2] / 2))
    return order[np.searchsorted(weights.cumsum(), (np.arange(ANCHORS) + 0.5) / ANCHORS)]
