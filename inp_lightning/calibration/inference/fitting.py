"""One surrogate set against one set of observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import product
from typing import Any

import numpy as np

from inp_lightning.calibration.checks.diagnostics import (
    Verdict,
    best_jointly,
    beyond_any_run,
    fit_chances,
    last_shortfall,
)
from inp_lightning.calibration.draws import one_run_each
from inp_lightning.calibration.failures import FailureRegion
from inp_lightning.calibration.forecast import reported_runs, with_damped_trend
from inp_lightning.calibration.inference.estimators import ESTIMATORS, estimate
from inp_lightning.calibration.inference.posterior import RegionModel, Target
from inp_lightning.calibration.observation.constant_outputs import constant_values, without_constants
from inp_lightning.calibration.observation.model import ObservationModel, weekdays
from inp_lightning.calibration.observation.observations import (
    DETAILS,
    Readings,
    in_simulator_units,
    unit_factors,
)
from inp_lightning.calibration.observation.silent_days import Silence
from inp_lightning.calibration.observation.view import ObservedView
from inp_lightning.calibration.outlook.combination import CURVES
from inp_lightning.calibration.outlook.tempering import REMARK, Tempering, temperings
from inp_lightning.calibration.result import Calibration, RegionFit
from inp_lightning.calibration.training_record import SURVEYED_CURVES
from inp_lightning.calibration.waves.non_implausible import NonImplausibleRegion
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.observed.cells import Extent
from inp_lightning.data.observed.options import FILE_KEYS, is_number
from inp_lightning.data.observed.quantities import Name
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem, Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify
from inp_lightning.options import MOST_DRAWS, require_whole
from inp_lightning.surrogates.base import Surrogate

METHODS = ("smc", *ESTIMATORS)
FORECAST_RUNS = 500
MILD_DRIFT = 0.1  # in a week. A larger one could explain away a mistake in the units
LEAST_SHARE_AT_FAILURES = 0.005
MOST_PARTICLE_REGIONS = 1_000_000
MODEL_KEYS = tuple(entry.name for entry in fields(ObservationModel))


@dataclass(frozen=True)
class FitSettings:
    """The keywords of `calibrate`.

    Args:
        method: smc, a Bayesian posterior; or the published top_k, gradient, kl or tied.
        draws: The number of posterior draws for each region.
        last_day: Fit up to this day, and hold out the rest.
        local: The parameters that differ between regions, in place of those that the simulator marks.
        infections_per_case: Simulated counts per reported one: a number, or one by output.
        seed: Of the sampler and the forecast.
        priors: For any parameters, a prior, a narrower range or one value, in place of that of training.
        constraints: Further conditions between the parameters.
    """

    method: str = "smc"
    draws: int = 1000
    last_day: float | None = None
    local: Sequence[str] | None = None
    infections_per_case: float | Mapping[str, float] = 1.0
    seed: int = 0
    priors: Mapping[str, Any] | None = None
    constraints: Sequence[str] | None = None
    model: ObservationModel = field(default_factory=ObservationModel)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise UserError(f"There is no method {self.method!r}. Choose one of {', '.join(METHODS)}.")
        if self.priors and self.method != "smc":
            raise UserError(f"method={self.method} gives no posterior, and takes no priors. Use method=smc.")
        require_whole("draws", self.draws, 20, MOST_DRAWS)
        require_whole("seed", self.seed, 0)

    @classmethod
    def of(cls, **settings: Any) -> "FitSettings":
        """From keywords that include those of the observation model."""
        if unknown := [key for key in settings if key not in FIT_KEYS]:
            raise UserError(
                f"There is no setting {unknown[0]!r}. Those of a fit are {', '.join(FIT_KEYS)}, and those for "
                f"reading the observations are {', '.join(FILE_KEYS)}."
            )
        model = ObservationModel(**{key: settings.pop(key) for key in MODEL_KEYS if key in settings})
        return cls(**settings, model=model)

    def space(self, trained: ParameterSpace) -> ParameterSpace:
        """The prior over a simulator's parameters."""
        return _with_local(trained.with_priors(self.priors).constrained(self.constraints), self.local)


FIT_KEYS = (*(entry.name for entry in fields(FitSettings) if entry.name != "model"), *MODEL_KEYS)


class Fitting:
    """`runs` are some of the simulator's (run, day, output) runs, and `failing` is where it fails.

    With a `non_implausible` region, the surrogate is trusted only there.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        observed: Observed,
        settings: FitSettings,
        runs: np.ndarray | None = None,
        failing: FailureRegion | None = None,
        non_implausible: NonImplausibleRegion | None = None,
    ) -> None:
        _check_shapes(surrogate.problem, observed, settings.draws)
        self.observed, self.settings, self.failing = observed, settings, failing
        self.view = view = ObservedView(
            surrogate, settings.space(surrogate.problem.space), observed, settings.model
        )
        problem = view.problem
        self.factors = unit_factors(problem, observed, settings.infections_per_case)
        self.within = _until(problem, observed.values, settings.last_day)
        known = (
            view.predict_mean(problem.space.design(SURVEYED_CURVES, seed=0))
            if runs is None
            else view.reports(runs)
        )
        self.silences = _silences(self.within, observed.cumulative, weekdays(problem, observed))
        fitted = in_simulator_units(replace(observed, values=self.within), self.factors)
        for (region, output), silence in self.silences.items():
            fitted.values[region, silence.ends, output] = np.nan
        self.fitted, differs = without_constants(fitted, constant_values(known))
        self.differs = differs & (runs is not None)  # runs may well vary about a constant mean
        are_counts = _are_counts(observed, self.within, known, problem.outputs) | (
            settings.model.count_noise is not None
        )
        readings, model = _readings(self.fitted, view.unsettled_days), settings.model
        self.beyond = [
            beyond_any_run(each, known, unit)
            for each, unit in zip(readings, self.factors[:, 0] * are_counts, strict=True)
        ]
        if model.reporting_noise is None and all(each.has_own_error.all() for each in readings):
            model = replace(model, reporting_noise=0.0)
        self.target = Target(
            view,
            readings,
            model,
            self.factors[:, 0] * are_counts,
            np.array(problem.days, dtype=float) * observed.unit_days,
            weekdays(problem, observed),
            self.allows,
            settings.seed,
            non_implausible.penalty if non_implausible else None,
            self._survey(non_implausible) if non_implausible else None,
        )

    def _survey(self, non_implausible: NonImplausibleRegion) -> np.ndarray:
        inferred = self.view.problem.space.design(len(non_implausible.draws), self.settings.seed)[
            :, len(non_implausible.space) :
        ]
        return np.hstack([non_implausible.draws, inferred])

    def allows(self, values: np.ndarray) -> np.ndarray:
        allowed = self.view.problem.space.allows(values)
        return (
            allowed & ~self.failing.holds(values[..., : len(self.failing.space)]) if self.failing else allowed
        )

    def calibration(self, power: float = 1.0) -> Calibration:
        """A `power` under 1 on the likelihood widens a posterior."""
        settings, problem, space = self.settings, self.view.problem, self.view.problem.space
        if settings.method == "smc":
            if len(self.observed.regions) > 1 and not any(parameter.local for parameter in space):
                notify(
                    f"No parameter is local, so all {len(self.observed.regions)} regions share one set of values. "
                    f"To let some differ, name them, as in local=[{space.names[0]}]."
                )
            values, convergence, regions = self.target.posterior(settings.draws, power)
        else:
            fitted = replace(self.fitted, values=_settled(self.fitted, self.view.unsettled_days))
            values = estimate(settings.method, self.view, fitted, settings.draws, settings.seed, self.allows)
            convergence, regions = None, self.target.surveyed()
        verdicts, tempered = self._verdicts(regions, values), self._temperings(regions)
        fits = tuple(
            self._assess(at, region, values[:, at], tempered, verdicts[at])
            for at, region in enumerate(regions)
        )
        own = values[..., : len(self.view.source.problem.space)]
        remarks = (
            *_failure_remarks(self.failing, own, settings.seed),
            *_constant_remarks(problem, self.differs),
            *([REMARK] if tempered else []),
        )
        return Calibration(
            problem,
            self.observed,
            settings.method,
            values,
            fits,
            convergence,
            remarks,
            settings.model,
            len(self.view.inferred),
        )

    @property
    def _is_total(self) -> list[bool]:
        return [
            Name.of(name).says_total and name not in self.observed.rises for name in self.view.problem.outputs
        ]

    def _temperings(self, regions: list[RegionModel]) -> list[Tempering]:
        settings, survey = self.settings, self.target.survey
        if settings.model.trend_kept is not None or settings.model.drift is not None:
            return []
        if any(each.is_bounded.any() for each in self.target.readings):
            return []  # tempering takes each value as exact

        def prior_curves() -> np.ndarray:
            values = (
                self.view.problem.space.design(CURVES, settings.seed) if survey is None else survey[:CURVES]
            )
            return self.view.predict_mean(
                values[allowed] if (allowed := self.allows(values)).any() else values
            )

        return temperings(
            regions,
            [output for output, is_total in enumerate(self._is_total) if not is_total],
            prior_curves,
            self.factors[:, 0],
            self.view.weekday_factors,
            any(silence.chances.any() for silence in self.silences.values()),
            FORECAST_RUNS,
            settings.seed,
        )

    def _assess(
        self, index: int, region: RegionModel, values: np.ndarray, tempered: list[Tempering], verdict: Verdict
    ) -> RegionFit:
        model, stream = self.settings.model, derive_seed(self.settings.seed, "forecast", index)
        random, chosen = np.random.default_rng(stream), values[np.arange(FORECAST_RUNS) % len(values)]
        curves, runs = self.view.predict_mean(chosen), one_run_each(self.view, Scenarios(chosen), stream)
        predictive, likelihood = region.errors.predictive, region.likelihood
        noise = likelihood.draw_noise(predictive.residuals(curves), random)
        is_ahead = ~np.logical_or.accumulate(~np.isnan(self.within[index, ::-1]))[::-1]
        reports, factors = reported_runs(region, curves, runs, noise, is_ahead, random)
        for tempering in tempered:
            reports = tempering.applied(index, reports, curves, is_ahead)
        if model.trend_kept is not None and model.trend_kept < 1:
            given = self.view.weekday_factors
            trend = curves if given is None else curves / given.clip(1e-9)[:, None]
            kept = np.where(self._is_total, 1.0, model.trend_kept)
            reports = with_damped_trend(reports, trend, is_ahead, predictive.non_negative, kept)
        for output in range(reports.shape[2]):
            if silence := self.silences.get((index, output)):
                reports[..., output] = silence.applied(reports[..., output], is_ahead[:, output], random)
        return RegionFit(
            reports / self.factors[index],
            is_ahead,
            float(np.median(likelihood.reporting_noises[noise])),
            region.sizes,
            factors,
            verdict,
        )

    def _verdicts(self, regions: list[RegionModel], values: np.ndarray) -> list[Verdict]:
        model, problem, chances, found = self.settings.model, self.view.problem, [], []
        # The pilot shows what can be fitted with no drift. Its regions may lie in another mode than the draws'.
        has_pilot = len(regions) == 1 or any(region.sizes.drift for region in regions)
        for region, own, beyond in zip(
            regions, values[:FORECAST_RUNS].swapaxes(0, 1), self.beyond, strict=True
        ):
            predictive, curves = region.errors.predictive, self.view.predict_mean(own)
            curves = np.concatenate([curves, region.pilot]) if has_pilot else curves
            # A drift that was not asked for must not hide that the simulator misses the data.
            strict, mild = (
                region.errors.covariance(region.sizes._replace(drift=model.drift or drift))
                for drift in (0.0, min(region.sizes.drift, MILD_DRIFT))
            )
            chances.append(
                [fit_chances(predictive, each, curves, model.reporting_noise) for each in (strict, mild)]
            )
            found.append(
                (
                    tuple(problem.outputs[output] for output in beyond),
                    last_shortfall(predictive, strict, curves),
                )
            )
        is_joint = self.settings.method == "smc" and not all(each.local for each in problem.space)
        has_local = any(each.local for each in problem.space)
        best = [
            best_jointly(each, has_local) if is_joint else each.max(1) for each in np.swapaxes(chances, 0, 1)
        ]
        return [
            Verdict(float(strict), float(mild), *more)
            for strict, mild, more in zip(*best, found, strict=True)
        ]


def _are_counts(
    observed: Observed, values: np.ndarray, known: np.ndarray, outputs: Sequence[str]
) -> np.ndarray:
    """(region, output). A share is no count, though it be given as a whole number."""
    shown = values if observed.lower is None else np.where(np.isnan(observed.lower), values, observed.lower)
    is_share = [Extent.of(known[..., output]).is_share for output in range(known.shape[-1])]
    is_share = np.array(is_share) & ~np.array([Name.of(name).events for name in outputs])
    stated = [
        ~np.isnan(each).all(1)
        for each in (observed.standard_errors, observed.sample_sizes)
        if each is not None
    ]
    return ~np.nan_to_num(shown % 1).any(1) & ~is_share & ~np.any(stated, axis=0)


def _check_shapes(problem: Problem, observed: Observed, draws: int) -> None:
    shape = (len(observed.regions), len(problem.days), len(problem.outputs))
    if observed.values.shape != shape or np.isinf(observed.values).any():
        raise UserError(
            f"The observations have shape {observed.values.shape}, or an infinite value. Give (region, day, "
            f"output) values of shape {shape}, with NaN for gaps."
        )
    if draws * shape[0] > MOST_PARTICLE_REGIONS:
        raise UserError(
            f"{draws:,} draws of {shape[0]:,} regions is past the limit of {MOST_PARTICLE_REGIONS:,} in all. "
            "Lower draws, or fit fewer regions at once."
        )
    if shape[0] > 1 and "region" in problem.space.names:
        raise UserError(
            "A parameter is named 'region', like the column of regions. Fit one region at a time."
        )


def _with_local(space: ParameterSpace, local: Sequence[str] | None) -> ParameterSpace:
    if local is None:
        return space
    if not isinstance(local, list | tuple) or any(name not in space.names for name in space.expanded(local)):
        raise UserError(f"local is {local!r}. Give a list of names among {space.names}.")
    local = space.expanded(local)
    return replace(space, parameters=tuple(replace(each, local=each.name in local) for each in space))


def _failure_remarks(region: FailureRegion | None, values: np.ndarray, seed: int) -> list[str]:
    if region is None:
        return []
    unit, random = region.space.to_unit(values), np.random.default_rng(seed)
    nearby = unit + (random.permutation(unit) - random.permutation(unit)) / 2
    if region.holds(region.space.from_unit(nearby.clip(0, 1))).mean() < LEAST_SHARE_AT_FAILURES:
        return []
    return [
        f"The draws border on values at which the simulator fails ({region.failed_count} scenarios did), and "
        "are kept out of them. That border is only estimated, and the data may point beyond it."
    ]


def _constant_remarks(problem: Problem, differs: np.ndarray) -> list[str]:
    names = [name for name, flag in zip(problem.outputs, differs, strict=True) if flag]
    remark = (
        f"On some days every run gives the same {listed(names)}, and the observations differ from it. No "
        "parameter can explain these values, so they are not fitted."
    )
    return [remark] if names else []


def _until(problem: Problem, values: np.ndarray, last_day: float | None) -> np.ndarray:
    if last_day is None:
        return values
    if not is_number(last_day):
        raise UserError(
            f"last_day is {last_day!r}. Give a day from {problem.days[0]:g} to {problem.days[-1]:g}."
        )
    return np.where(np.array(problem.days)[:, None] <= last_day, values, np.nan)


def _silences(
    values: np.ndarray, cumulative: tuple[bool, ...], days: np.ndarray | None
) -> dict[tuple[int, int], Silence]:
    """For each region's and output's running total that is reported daily."""
    if days is None:
        return {}
    pairs = product(range(len(values)), np.flatnonzero(cumulative).tolist())
    return {(region, output): Silence.of(values[region, :, output], days) for region, output in pairs}


def _settled(observed: Observed, unsettled_days: np.ndarray) -> np.ndarray:
    """The values, less those that take in any of an output's first `unsettled_days`, and mere lower bounds."""
    starts = (
        np.arange(observed.values.shape[1])[:, None] + 1 - (1 if observed.spans is None else observed.spans)
    )
    is_open = False if observed.upper is None else np.isinf(observed.upper)
    return np.where(
        ((starts < unsettled_days) & ~np.array(observed.cumulative)) | is_open, np.nan, observed.values
    )


def _readings(observed: Observed, unsettled_days: np.ndarray) -> list[Readings]:
    regions = [
        Readings.of(
            values,
            observed.cumulative,
            None if observed.spans is None else observed.spans[region],
            unsettled_days,
            {key: each[region] for key in DETAILS if (each := getattr(observed, key)) is not None},
        )
        for region, values in enumerate(observed.values)
    ]
    for name, readings in zip(observed.regions, regions, strict=True):
        if not len(readings):
            raise UserError(
                f"There is nothing to fit{f' in {name!r}' if name else ''}: every value is a gap, "
                "comes after last_day, is next to a total that falls, or is of something that the simulator "
                "holds constant. Give more days."
            )
    return regions
