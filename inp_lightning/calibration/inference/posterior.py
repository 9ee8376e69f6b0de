"""The posterior: each region's likelihood, with its covariance estimated at scenarios near the fit (the anchors)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, softmax

from inp_lightning.calibration.draws import epistemic_draws
from inp_lightning.calibration.inference.sampler import Convergence, sample_posterior
from inp_lightning.calibration.inference.shared_error import shared_loadings
from inp_lightning.calibration.observation.errors import (
    ErrorSizes,
    ReportErrors,
    infer_sizes,
    outlier_variances,
)
from inp_lightning.calibration.observation.likelihood import Likelihood, PredictiveCovariance
from inp_lightning.calibration.observation.margins import Margins
from inp_lightning.calibration.observation.model import ObservationModel
from inp_lightning.calibration.observation.observations import Readings
from inp_lightning.data.seeds import derive_seed
from inp_lightning.surrogates.base import Surrogate

SURVEY_SCENARIOS = 2048
ANCHORS = 16
ROUGH_RUNS, FINE_RUNS = 16, 64  # at each anchor
EPISTEMIC_DRAWS = 16  # at each anchor
SHARED_DRAWS = 64
PILOT_DRAWS = 128

OfValues = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class RegionModel:
    """`pilot` holds (draw, day, output) curves that fit with no drift. `outliers` are further (reading,) variances."""

    errors: ReportErrors
    sizes: ErrorSizes
    pilot: np.ndarray
    outliers: np.ndarray
    reporting_noise: float | None

    @cached_property
    def likelihood(self) -> Likelihood:
        """The normal approximation to all readings, on which forecasts are conditioned."""
        added = self.errors.covariance(self.sizes) + np.diag(self.outliers)
        return Likelihood(self.errors.predictive, self.reporting_noise, added)

    def of_curves(self, shared: np.ndarray | float = 0.0) -> "CurveLikelihood":
        """The likelihood that the posterior takes, less a `shared` covariance that is sampled."""
        predictive, added = self.errors.predictive, self.errors.covariance(self.sizes) - shared
        margins = Margins.of(predictive, added, self.reporting_noise)
        normal = Likelihood(
            predictive,
            self.reporting_noise,
            added + np.diag(self.outliers),
            [row for each in margins for row in each.rows],
        )
        return CurveLikelihood(normal, margins)


@dataclass(frozen=True, eq=False)
class CurveLikelihood:
    """`normal` is of the readings that `margins` do not take."""

    normal: Likelihood
    margins: list[Margins]

    def __call__(self, curves: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
        """Of (scenario, day, output) curves, whose stabilised readings are moved by (scenario, reading)."""
        predictive = self.normal.predictive
        means = predictive.readings.taken_from(curves)
        stable = predictive.stabilise(means) + (0 if shift is None else shift)
        if self.margins and shift is not None:
            means = predictive.stabilise.undo(stable)
        others = sum(
            each(means + predictive.run_offset, self.normal.reporting_noises) for each in self.margins
        )
        return self.normal(predictive.target - predictive.bias - stable, others)

    def with_likeliest_noise(self, curves: np.ndarray) -> "CurveLikelihood":
        return replace(
            self, normal=self.normal.with_likeliest_noise(self.normal.predictive.residuals(curves))
        )


@dataclass(frozen=True, eq=False)
class Target:
    """All that defines a posterior. `count_units` is (region, output), and the rest is as in `ReportErrors`.

    `allows` and `penalty` map (..., parameter) values to whether the prior has weight there, and to a log
    factor on it. `survey` holds scenarios among which the fit is to be looked for.
    """

    surrogate: Surrogate
    readings: list[Readings]
    model: ObservationModel
    count_units: np.ndarray
    elapsed: np.ndarray
    weekdays: np.ndarray | None
    allows: OfValues
    seed: int
    penalty: OfValues | None = None
    survey: np.ndarray | None = None

    def posterior(self, draws: int, power: float = 1.0) -> tuple[np.ndarray, Convergence, list[RegionModel]]:
        """(draw, region, parameter) values. A pilot first finds where the likelihoods should be anchored."""
        rough = self.surveyed(ROUGH_RUNS, infer=False)
        pilot = self.sample([each.of_curves() for each in rough], PILOT_DRAWS, "pilot", rough=True)[
            0
        ].swapaxes(0, 1)
        non_negative = rough[0].errors.predictive.non_negative
        predictives = [
            self._predictive(region, non_negative, values[:ANCHORS], FINE_RUNS)
            for region, values in enumerate(pilot)
        ]
        regions = self._models(
            predictives, [self.surrogate.predict_mean(values) for values in pilot], infer=True
        )
        likelihoods, loadings = self._with_shared_error(regions, pilot)
        return *self.sample(likelihoods, draws, "sampler", loadings, power), regions

    def surveyed(self, runs: int = FINE_RUNS, infer: bool = True) -> list[RegionModel]:
        """Survey the space once, and anchor each region's likelihood where its own readings fit best."""
        space, values = self.surrogate.problem.space, self.survey
        if values is None:
            values = space.design(SURVEY_SCENARIOS, derive_seed(self.seed, "survey"))
        curves = self.surrogate.predict_mean(values).astype(float)
        non_negative = curves.min((0, 1)) >= -0.01 * curves.max((0, 1))
        predictives, pilots = [], []
        for region, readings in enumerate(self.readings):
            misses = readings.taken_from(curves) - readings.values
            size = readings.output_means(np.abs(readings.values))
            size = np.where(size > 0, size, readings.output_means(np.abs(misses).mean(0)) + 1e-30)
            nearest = np.argsort(np.square(misses / size).sum(1))[:ANCHORS]
            first = self._predictive(region, non_negative, values[nearest], ROUGH_RUNS)
            logs = Likelihood(first, self.model.reporting_noise)(first.residuals(curves))
            predictives.append(
                self._predictive(region, non_negative, values[_spread_by(logs, ANCHORS)], runs)
            )
            pilots.append(curves[_spread_by(logs, PILOT_DRAWS)])
        return self._models(predictives, pilots, infer)

    def _predictive(
        self, region: int, non_negative: np.ndarray, anchors: np.ndarray, runs: int
    ) -> PredictiveCovariance:
        surrogate, seed = self.surrogate, derive_seed(self.seed, "anchors", runs)
        curves = surrogate.predict_mean(anchors).astype(float)
        sampled = surrogate.predict(anchors, runs, seed).draws
        return PredictiveCovariance(
            self.readings[region],
            non_negative,
            curves,
            sampled,
            epistemic_draws(surrogate, anchors, EPISTEMIC_DRAWS, seed),
            self.count_units[region],
        )

    def _models(
        self, predictives: list[PredictiveCovariance], pilots: list[np.ndarray], infer: bool
    ) -> list[RegionModel]:
        model, units = self.model, self.count_units
        errors = [
            ReportErrors(*pair, self.elapsed, self.weekdays) for pair in zip(predictives, units, strict=True)
        ]
        given = ErrorSizes(model.count_noise or 0.0, model.weekday_size or 0.0, model.drift or 0.0)
        sizes = infer_sizes(errors, pilots, model) if infer else [given] * len(errors)
        regions, noise = [], model.reporting_noise
        for each, size, pilot in zip(errors, sizes, pilots, strict=True):
            outliers = (
                outlier_variances(each, pilot, size, noise)
                if infer
                else np.zeros(len(each.predictive.readings))
            )
            regions.append(RegionModel(each, size, pilot, outliers, noise))
        return regions

    def _with_shared_error(
        self, regions: list[RegionModel], pilot: np.ndarray
    ) -> tuple[list[CurveLikelihood], list[np.ndarray] | None]:
        """The likelihoods given the shared factors of the surrogate's error, and the factors' loadings."""
        seed = derive_seed(self.seed, "shared")
        epistemic = []
        for values in pilot if len(regions) > 1 else ():
            # One scenario a call, under one seed, correlates the regions' errors even where a model would not.
            if (draws := epistemic_draws(self.surrogate, values[:1], SHARED_DRAWS, seed)) is not None:
                epistemic.append(draws[0])
        if not epistemic:
            return [each.of_curves() for each in regions], None
        loadings = shared_loadings([each.likelihood for each in regions], epistemic)
        pairs = zip(regions, loadings, strict=True)
        return [region.of_curves(part.T @ part) for region, part in pairs], loadings

    def sample(
        self,
        likelihoods: list[CurveLikelihood],
        draws: int,
        stream: str,
        loadings: list[np.ndarray] | None = None,
        power: float = 1.0,
        rough: bool = False,
    ) -> tuple[np.ndarray, Convergence]:
        """The shared factors are sampled as further global parameters. A `power` under 1 widens the draws."""
        space, factors = self.surrogate.problem.space, len(loadings[0]) if loadings else 0
        size, is_local = len(space), [parameter.local for parameter in space]

        def log_likelihood(unit: np.ndarray) -> np.ndarray:
            distinct = space.from_quantiles(unit[:, : None if any(is_local) else 1, :size]).swapaxes(0, 1)
            curves = np.split(self.surrogate.predict_mean(distinct.reshape(-1, size)), len(distinct))
            shared, logs = ndtri(unit[:, 0, size:].clip(1e-15, 1 - 1e-15)), []
            for region, likelihood in enumerate(likelihoods):
                shift = shared @ loadings[region] if loadings and factors else None
                logs.append(likelihood(curves[region % len(distinct)], shift))
            return (power * np.array(logs) + (self.penalty(distinct) if self.penalty else 0)).T

        unit, convergence = sample_posterior(
            log_likelihood,
            len(likelihoods),
            is_local + [False] * factors,
            draws,
            derive_seed(self.seed, stream),
            lambda unit: self.allows(space.from_quantiles(unit[..., :size])),
            rough,
        )
        return space.from_quantiles(unit[..., :size]), convergence


def _spread_by(logs: np.ndarray, count: int) -> np.ndarray:
    """Indices spread as the posterior is, flattened where it is too narrow for the survey to resolve."""
    order = np.argsort(-logs)
    drops = logs[order] - logs[order[0]]
    weights = softmax(drops / max(1.0, -drops[ANCHORS // 2] / 2))
    return order[np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)]
