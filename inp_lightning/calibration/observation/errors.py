"""What surveillance adds to a run: counting noise, a weekday pattern, and a discrepancy that drifts.

Each is linear and normal on the variance-stabilised scale, so it is a term of the likelihood's covariance, and is never
sampled. The sizes are the most probable on a grid, whose prior keeps a part out unless the data call for it.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from inp_lightning.calibration.observation.likelihood import Likelihood, PredictiveCovariance
from inp_lightning.calibration.observation.margins import far_from_normal
from inp_lightning.calibration.observation.model import ObservationModel

# Each part's sizes, with their prior chances.
COUNT_NOISES = {0.0: 0.9, 1.0: 0.06, 4.0: 0.02, 16.0: 0.02}
# With a reported share or a delay, chance decides what is reported and when, so Poisson noise is likely.
THINNED_COUNT_NOISES = {0.0: 0.06, 1.0: 0.9, 4.0: 0.02, 16.0: 0.02}
WEEKDAY_EFFECTS = {0.0: 0.8, 0.07: 0.05, 0.15: 0.09, 0.35: 0.06}
DRIFTS = {0.0: 0.97, 0.05: 0.01, 0.1: 0.01, 0.25: 0.01}
FEWEST_DAYS = 10  # of single-day readings, before a weekday pattern is looked for
# Times the pilot's covariance. A misfit that other parameter values could remove is no evidence of report errors.
FREEDOM = 10
OUTLYING = 3.0  # robust deviations from what the other readings predict
BEYOND_THE_MODEL = 3.5  # deviations with no reporting noise. Clean data stray less than this by chance
LEAST_DEVIATION = 0.75  # of the likelihood's own
PRIOR_REGIONS = 2  # the weight of the prior chances, beside what other regions show


class ErrorSizes(NamedTuple):
    count_noise: float = 0.0
    weekday_effect: float = 0.0
    drift: float = 0.0


@dataclass(frozen=True, eq=False)
class ReportErrors:
    """`count_unit` (output,) is one reported count in the simulator's units, and 0 where reports are no counts.

    `elapsed` is each step's calendar days since the first, and `weekdays` its place in the week.
    """

    predictive: PredictiveCovariance
    count_unit: np.ndarray
    elapsed: np.ndarray
    weekdays: np.ndarray | None

    @property
    def outputs(self) -> list[int]:
        """Those that are observed and never negative, so that a factor on them means something."""
        return [
            output
            for output in np.unique(self.predictive.readings.outputs)
            if self.predictive.non_negative[output]
        ]

    @property
    def drift_steps(self) -> np.ndarray:
        return np.sqrt(np.diff(self.elapsed, prepend=self.elapsed[0]) / 7)

    @property
    def weekday_contrasts(self) -> np.ndarray:
        """(day, 7)"""
        return np.zeros((len(self.elapsed), 7)) if self.weekdays is None else np.eye(7)[self.weekdays] - 1 / 7

    def moves(self, output: int) -> np.ndarray:
        """(reading, day): how the readings move with the log of a factor on each day."""
        predictive = self.predictive
        cells = predictive.readings.cells[:, output :: len(self.count_unit)].toarray()
        return (
            cells
            * np.abs(predictive.curves[..., output]).mean(0)
            * predictive.stabilise.slope(predictive.level)[:, None]
        )

    def loadings(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """How the readings move with standard normal weekday factors (reading, 7) and drift steps (reading, day)."""
        moves = self.moves(output)
        return moves @ self.weekday_contrasts, moves[:, ::-1].cumsum(1)[:, ::-1] * self.drift_steps

    @property
    def count_variances(self) -> np.ndarray:
        predictive, unit = self.predictive, self.count_unit[self.predictive.readings.outputs]
        # Half a count keeps a report possible where none is expected.
        level = predictive.level + unit / 2
        return unit * level * predictive.stabilise.slope(level) ** 2

    def unit_covariances(self) -> np.ndarray:
        """(part, reading, reading), for sizes of 1."""
        parts = np.zeros((3, *self.predictive.covariance.shape))
        parts[0] = np.diag(self.count_variances)
        for output in self.outputs:
            parts[1:] += [each @ each.T for each in self.loadings(output)]
        return parts

    def covariance(self, sizes: ErrorSizes) -> np.ndarray:
        return _weighted(self.unit_covariances(), sizes)

    def has_evidence(self) -> tuple[bool, bool, bool]:
        """For each part, whether the readings could show it."""
        readings = self.predictive.readings
        can_scale = np.isin(readings.outputs, self.outputs)
        single_days = np.bincount(readings.outputs, can_scale & (readings.cells.sum(1) == 1)).max()
        has_week = self.weekdays is not None and single_days >= FEWEST_DAYS
        return (
            bool(self.count_variances.any()),
            bool(has_week),
            bool(can_scale.any() and len(self.elapsed) > 1),
        )


def _weighted(unit_covariances: np.ndarray, sizes: ErrorSizes) -> np.ndarray:
    return np.tensordot([sizes.count_noise, sizes.weekday_effect**2, sizes.drift**2], unit_covariances, 1)


def infer_sizes(
    regions: list[ReportErrors], pilots: list[np.ndarray], model: ObservationModel
) -> list[ErrorSizes]:
    """Each region's sizes, given the (draw, day, output) curves of a first fit. Evidence is pooled over regions."""
    given = (model.count_noise, model.weekday_size, model.drift)
    possible = np.any([region.has_evidence() for region in regions], axis=0)
    counts = THINNED_COUNT_NOISES if model.reported_share or model.reporting_delay else COUNT_NOISES
    grids = [
        grid if size is None and is_possible else {float(size or 0): 1.0}
        for grid, size, is_possible in zip((counts, WEEKDAY_EFFECTS, DRIFTS), given, possible, strict=True)
    ]
    choices = [ErrorSizes(*each) for each in product(*grids)]
    if len(choices) == 1:
        return choices * len(regions)
    evidence = np.array(
        [
            _evidence(region, pilot, choices, model.reporting_noise)
            for region, pilot in zip(regions, pilots, strict=True)
        ]
    )
    places = np.array(list(np.ndindex(*map(len, grids)))).T  # (part, choice)
    priors = [np.array(list(grid.values())) for grid in grids]
    beliefs = softmax(
        evidence + sum(np.log(prior[place]) for prior, place in zip(priors, places, strict=True)), 1
    )
    for _ in range(3):
        logs = evidence.copy()
        for prior, place in zip(priors, places, strict=True):
            own = beliefs @ np.eye(len(prior))[place]
            logs += np.log(PRIOR_REGIONS * prior + own.sum(0) - own)[:, place]
        beliefs = softmax(logs, axis=1)
    return [choices[index] for index in beliefs.argmax(1)]


def _evidence(
    region: ReportErrors, pilot: np.ndarray, choices: list[ErrorSizes], noise: float | None
) -> list[float]:
    """The log likelihood of each choice, with the curves' freedom near the pilot integrated out as a normal."""
    (centre, freedom), parts = near_pilot(region, pilot), region.unit_covariances()
    besides = far_from_normal(region.predictive)
    return [
        Likelihood(region.predictive, noise, freedom + _weighted(parts, each), besides)(centre)[0]
        for each in choices
    ]


def near_pilot(region: ReportErrors, pilot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pilot's mean (1, reading) residuals, and the covariance that stands for the curves' freedom."""
    residuals = region.predictive.residuals(pilot)
    centre = residuals.mean(0, keepdims=True)
    return centre, FREEDOM * (residuals - centre).T @ (residuals - centre) / len(residuals)


def outlier_variances(
    region: ReportErrors, pilot: np.ndarray, sizes: ErrorSizes, noise: float | None
) -> np.ndarray:
    """Further (reading,) variance for those that stand far from the rest, as a backlog reported on one day does."""
    centre, freedom = near_pilot(region, pilot)
    if noise == 0 or centre.size < FEWEST_DAYS:
        return np.zeros(centre.size)
    likelihood = Likelihood(
        region.predictive, noise, freedom + region.covariance(sizes)
    ).with_likeliest_noise(centre)
    precision = likelihood.axes / likelihood.variances[0] @ likelihood.axes.T
    scores = _surprises(precision, centre[0])
    is_unusual = (
        _surprises(np.linalg.pinv(likelihood.covariance, hermitian=True), centre[0]) > BEYOND_THE_MODEL
    )
    usual = max(np.median(scores) / ndtri(0.75), LEAST_DEVIATION)
    is_outlying = is_unusual & (scores > OUTLYING * usual)
    is_outlying &= ~region.predictive.readings.has_own_error
    return np.where(is_outlying, (scores**2 - usual**2) / precision.diagonal(), 0.0)


def _surprises(precision: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """How many deviations each reading lies from what the others predict."""
    return np.abs(precision @ residuals) / np.sqrt(precision.diagonal())
