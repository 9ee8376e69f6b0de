"""From observed curves to parameters, through a surrogate."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from inp_lightning.calibration.constants import constant_values, without_constants
from inp_lightning.calibration.diagnostics import fit_chance
from inp_lightning.calibration.estimators import ESTIMATORS, estimate
from inp_lightning.calibration.experience import SURVEYED_CURVES, Experience
from inp_lightning.calibration.failures import FailureRegion
from inp_lightning.calibration.forecast import reported_runs
from inp_lightning.calibration.likelihood import Likelihood, build_likelihoods
from inp_lightning.calibration.observations import Readings, is_number, unit_factors
from inp_lightning.calibration.result import Calibration, RegionFit
from inp_lightning.calibration.sampler import Convergence, sample_posterior
from inp_lightning.calibration.view import ObservedView
from inp_lightning.data.runs import Problem
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.tables.observed import Observed
from inp_lightning.data.tables.spelling import listed
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.loop.settings import require_whole
from inp_lightning.surrogates.base import Surrogate

METHODS = ("smc", *ESTIMATORS)
FORECAST_RUNS = 500
LEAST_SHARE_AT_FAILURES = 0.005
MOST_PARTICLE_REGIONS = 1_000_000


def calibrate(
    surrogate: Surrogate,
    observed: Observed,
    method: str = "smc",
    *,
    draws: int = 1000,
    last_day: float | None = None,
    local: Sequence[str] | None = None,
    infections_per_case: float | Mapping[str, float] = 1.0,
    reporting_noise: float | None = None,
    seed: int = 0,
    priors: Mapping[str, Any] | None = None,
    constraints: Sequence[str] | None = None,
    experience: Experience | None = None,
) -> Calibration:
    """Fit the parameters to the observations up to `last_day`, and forecast the rest of the horizon.

    `local` names the parameters that differ between regions, in place of those the simulator marks.
    `reporting_noise` is a report's error as a share of its level, and is inferred unless given.
    `experience` is that of the training run, which `Study.calibrate` supplies.
    """
    _check_settings(surrogate.problem, observed, method, draws, reporting_noise, seed)
    experience = experience or Experience(surrogate)
    space = _with_local(surrogate.problem.space.with_priors(priors).constrained(constraints), local)
    surrogate = ObservedView(surrogate, space, observed.rises)
    problem = surrogate.problem
    factors = unit_factors(problem, observed, infections_per_case)
    within = _until(problem, _after_first_rise(problem, observed), last_day)
    fitted = replace(observed, values=within * factors, population=None)
    fitted, differs = without_constants(fitted, constant_values(_known_runs(surrogate, experience)))
    failing = experience.failure_region
    allows = (lambda values: space.allows(values) & ~failing.holds(values)) if failing else space.allows
    likelihoods = build_likelihoods(surrogate, _readings(fitted), reporting_noise, seed)
    if method == "smc":
        values, convergence = _posterior(surrogate, likelihoods, draws, seed, allows)
    else:
        values, convergence = estimate(method, surrogate, fitted, draws, seed, allows), None

    def assess(region: int) -> RegionFit:
        likelihood, stream = likelihoods[region], derive_seed(seed, "forecast", region)
        random, chosen = np.random.default_rng(stream), values[np.arange(FORECAST_RUNS) % len(values), region]
        curves, runs = surrogate.predict_mean(chosen), _one_run_each(surrogate, chosen, stream)
        noise = likelihood.draw_noise(curves, random)
        is_ahead = ~np.logical_or.accumulate(~np.isnan(within[region, ::-1]))[::-1]
        return RegionFit(
            reported_runs(likelihood, runs, noise, is_ahead, random) / factors[region],
            is_ahead,
            fit_chance(likelihood, curves, reporting_noise),
            float(np.median(likelihood.reporting_noises[noise])),
        )

    fits = tuple(map(assess, range(len(likelihoods))))
    remarks = (*_failure_remarks(failing, values, seed), *_constant_remarks(problem, differs))
    calibration = Calibration(problem, observed, method, values, fits, convergence, remarks)
    for finding in calibration.findings:
        warnings.warn(finding, UserNotice, stacklevel=2)
    return calibration


def _posterior(
    surrogate: Surrogate,
    likelihoods: list[Likelihood],
    draws: int,
    seed: int,
    allows: Callable[[np.ndarray], np.ndarray] | None,
) -> tuple[np.ndarray, Convergence]:
    space = surrogate.problem.space
    is_local = [parameter.local for parameter in space]
    if len(likelihoods) > 1 and not any(is_local):
        warnings.warn(
            f"No parameter is local, so all {len(likelihoods)} regions share one set of values. "
            f"To let some differ, name them, as in local=[{space.names[0]}].",
            UserNotice,
            stacklevel=3,
        )

    def log_likelihood(unit: np.ndarray) -> np.ndarray:
        distinct = space.from_quantiles(unit if any(is_local) else unit[:, :1]).swapaxes(0, 1)
        curves = surrogate.predict_mean(distinct.reshape(-1, len(space)))
        by_region = np.split(curves, len(distinct))
        return np.stack([each(by_region[at % len(distinct)]) for at, each in enumerate(likelihoods)], axis=1)

    unit, convergence = sample_posterior(
        log_likelihood,
        len(likelihoods),
        is_local,
        draws,
        derive_seed(seed, "sampler"),
        (lambda unit: allows(space.from_quantiles(unit))) if allows else None,
    )
    return space.from_quantiles(unit), convergence


def _one_run_each(surrogate: Surrogate, values: np.ndarray, seed: int) -> np.ndarray:
    """In groups with seeds of their own, since one call may share its draw of the surrogate's doubt."""
    groups = enumerate(np.array_split(values, 10))
    return np.concatenate([surrogate.predict(group, 1, seed + at).draws[:, 0] for at, group in groups])


def _check_settings(
    problem: Problem, observed: Observed, method: str, draws: int, reporting_noise: float | None, seed: int
) -> None:
    if not problem.is_static:
        raise UserError(
            "This surrogate takes covariates or an initial state, and calibration needs one over parameters "
            "alone. Train one on the runs as a table: simulator=table simulator.path=out/runs.csv."
        )
    if method not in METHODS:
        raise UserError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    require_whole("draws", draws, 20)
    require_whole("seed", seed, 0)
    if reporting_noise is not None and not (is_number(reporting_noise) and reporting_noise >= 0):
        raise UserError(
            f"reporting_noise is {reporting_noise!r}. Give a share such as 0.1, or null to infer it."
        )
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
    if not isinstance(local, list | tuple) or any(name not in space.names for name in local):
        raise UserError(f"local is {local!r}. Give a list of names among {space.names}.")
    return replace(space, parameters=tuple(replace(each, local=each.name in local) for each in space))


def _after_first_rise(problem: Problem, observed: Observed) -> np.ndarray:
    """The values, less the rises that take in a running total's first day, which may hold a starting count."""
    spans = 1 if observed.spans is None else observed.spans
    is_first = np.arange(len(problem.days))[:, None] < spans
    return np.where(is_first & np.isin(problem.outputs, observed.rises), np.nan, observed.values)


def _known_runs(view: ObservedView, experience: Experience) -> np.ndarray:
    if experience.runs is None:
        return view.predict_mean(view.problem.space.design(SURVEYED_CURVES, seed=0))
    return view.seen(torch.tensor(experience.runs)).numpy()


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


def _readings(observed: Observed) -> list[Readings]:
    regions = [
        Readings.of(values, observed.cumulative, None if observed.spans is None else observed.spans[region])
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
