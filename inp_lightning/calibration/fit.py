"""From observed curves to parameters, through a surrogate."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from inp_lightning.calibration.diagnostics import fit_chance
from inp_lightning.calibration.estimators import ESTIMATORS, estimate
from inp_lightning.calibration.forecast import reported_runs
from inp_lightning.calibration.likelihood import Likelihood, build_likelihoods
from inp_lightning.calibration.observations import Readings, is_number, unit_factors
from inp_lightning.calibration.result import Calibration, RegionFit
from inp_lightning.calibration.sampler import Convergence, sample_posterior
from inp_lightning.data.runs import Problem
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.tables.observed import Observed
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.loop.settings import require_whole
from inp_lightning.surrogates.base import Surrogate

METHODS = ("smc", *ESTIMATORS)
FORECAST_RUNS = 500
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
) -> Calibration:
    """Fit the parameters to the observations up to `last_day`, and forecast the rest of the horizon.

    `local` names the parameters that differ between regions, in place of those the simulator marks.
    `reporting_noise` is a report's error as a share of its level, and is inferred unless given.
    """
    _check_settings(surrogate.problem, observed, method, draws, reporting_noise, seed)
    if local is not None:
        surrogate = _with_local(surrogate, local)
    problem = surrogate.problem
    factors = unit_factors(problem, observed, infections_per_case)
    fitted = replace(observed, values=_until(problem, observed.values, last_day) * factors, population=None)
    likelihoods = build_likelihoods(surrogate, _readings(fitted), reporting_noise, seed)
    if method == "smc":
        values, convergence = _posterior(surrogate, likelihoods, draws, seed)
    else:
        values, convergence = estimate(method, surrogate, fitted, draws, seed), None

    def assess(region: int) -> RegionFit:
        likelihood, stream = likelihoods[region], derive_seed(seed, "forecast", region)
        random, chosen = np.random.default_rng(stream), values[np.arange(FORECAST_RUNS) % len(values), region]
        curves, runs = surrogate.predict_mean(chosen), _one_run_each(surrogate, chosen, stream)
        noise = likelihood.draw_noise(curves, random)
        is_ahead = ~np.logical_or.accumulate(~np.isnan(fitted.values[region, ::-1]))[::-1]
        return RegionFit(
            reported_runs(likelihood, runs, noise, is_ahead, random) / factors[region],
            is_ahead,
            fit_chance(likelihood, curves, reporting_noise),
            float(np.median(likelihood.reporting_noises[noise])),
        )

    fits = tuple(map(assess, range(len(likelihoods))))
    calibration = Calibration(problem, observed, method, values, fits, convergence)
    for finding in calibration.findings:
        warnings.warn(finding, UserNotice, stacklevel=2)
    return calibration


def _posterior(
    surrogate: Surrogate, likelihoods: list[Likelihood], draws: int, seed: int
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
        distinct = space.from_unit(unit if any(is_local) else unit[:, :1]).swapaxes(0, 1)
        curves = surrogate.predict_mean(distinct.reshape(-1, len(space)))
        by_region = np.split(curves, len(distinct))
        return np.stack([each(by_region[at % len(distinct)]) for at, each in enumerate(likelihoods)], axis=1)

    unit, convergence = sample_posterior(
        log_likelihood, len(likelihoods), is_local, draws, derive_seed(seed, "sampler")
    )
    return space.from_unit(unit), convergence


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


def _with_local(surrogate: Surrogate, local: Sequence[str]) -> Surrogate:
    space = surrogate.problem.space
    if not isinstance(local, list | tuple) or any(name not in space.names for name in local):
        raise UserError(f"local is {local!r}. Give a list of names among {space.names}.")
    marked = ParameterSpace(tuple(replace(parameter, local=parameter.name in local) for parameter in space))
    twin = copy.copy(surrogate)
    twin.problem = replace(surrogate.problem, space=marked)
    return twin


def _until(problem: Problem, values: np.ndarray, last_day: float | None) -> np.ndarray:
    if last_day is None:
        return values
    if not is_number(last_day):
        raise UserError(
            f"last_day is {last_day!r}. Give a day from {problem.days[0]:g} to {problem.days[-1]:g}."
        )
    return np.where(np.array(problem.days)[:, None] <= last_day, values, np.nan)


def _readings(observed: Observed) -> list[Readings]:
    regions = [Readings.of(values, observed.cumulative) for values in observed.values]
    for name, readings in zip(observed.regions, regions, strict=True):
        if not len(readings):
            raise UserError(
                f"There is nothing to fit{f' in {name!r}' if name else ''}: every value is a gap, "
                "comes after last_day, or is next to a total that falls. Give more days."
            )
    return regions
