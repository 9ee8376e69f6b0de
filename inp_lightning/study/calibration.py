"""The methods of `Study` that fit parameters to observations, and check that fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from inp_lightning.calibration.checks.coverage import FEWEST_TRUTHS, Coverage, draw_truths, ranked_truths
from inp_lightning.calibration.checks.truths import real_runs, recorded_runs
from inp_lightning.calibration.fit import COVARIATE_SCENARIOS, calibrate
from inp_lightning.calibration.inference.fitting import FitSettings
from inp_lightning.calibration.observation.model import ObservationModel
from inp_lightning.calibration.observation.options import ReportOptions
from inp_lightning.calibration.result import Calibration
from inp_lightning.calibration.training_record import SURVEYED_CURVES
from inp_lightning.data.observed.options import ObservedKeywords
from inp_lightning.data.observed.reader import FILE_KEYS, Observed, read_observed
from inp_lightning.errors import UserError
from inp_lightning.options import MOST_RUNS, require_whole, with_options
from inp_lightning.simulators.execution.options import RUNNER_KEYS, RunnerOptions
from inp_lightning.simulators.given import RunnerKeywords
from inp_lightning.simulators.table import TableSimulator
from inp_lightning.study.scenarios import ScenarioMethods


class CoverageKeywords(ReportOptions, RunnerKeywords, total=False):
    method: str
    draws: int
    priors: Mapping[str, Any] | None
    constraints: Sequence[str] | None
    last_day: float | None
    local: Sequence[str] | None


class CalibrationMethods(ScenarioMethods):
    @with_options(FitSettings, ObservationModel)
    def calibrate(
        self,
        observed: str | Path | pd.DataFrame | Observed,
        method: str = "smc",
        *,
        priors: Mapping[str, Any] | None = None,
        constraints: Sequence[str] | None = None,
        last_day: float | None = None,
        local: Sequence[str] | None = None,
        draws: int = 1000,
        seed: int = 0,
        covariate_scenarios: int = COVARIATE_SCENARIOS,
        **reports: Unpack[ReportOptions],
    ) -> Calibration:
        """Fit the parameters to observations, and forecast the rest of the horizon.

        Args:
            observed: A file or DataFrame with the time and a column for each observed output.
            method: "smc" for a posterior, or one of the published "top_k", "gradient", "kl" and "tied".
            priors: For any parameters, a prior, a narrower range or one value, in place of that of training.
            constraints: Further conditions between the parameters.
            last_day: Fit up to this day, and hold out the rest.
            local: The parameters that differ between regions, in place of those the simulator marks.
            draws: The number of posterior draws for each region.
            covariate_scenarios: For a surrogate with covariates, the number of scenarios to compute them for.
            reports: How the file is read (see docs/observations.md), `infections_per_case`, and the keywords of
                `ObservationModel`.
        """
        settings: dict[str, Any] = {
            "priors": priors,
            "constraints": constraints,
            "last_day": last_day,
            **reports,
        }
        settings |= {"local": local, "draws": draws, "seed": seed, "covariate_scenarios": covariate_scenarios}
        if not isinstance(observed, Observed):
            reading = {key: settings.pop(key) for key in FILE_KEYS if key in settings}
            observed = self.read_observed(observed, **reading)
        settings |= {"record": self.experience, "with_covariates": self.with_covariates}
        return calibrate(self.surrogate, observed, method, **settings)

    @with_options(FitSettings, ObservationModel, RunnerOptions)
    def coverage(
        self,
        truths: int = 50,
        observed: str | Path | pd.DataFrame | Observed | None = None,
        *,
        output_dir: str | Path | None = None,
        seed: int = 0,
        **options: Unpack[CoverageKeywords],
    ) -> Coverage:
        """Check how often posterior intervals contain the true parameters, over `truths` simulated data sets.

        Each is observed on the days, periods and regions of `observed`, or else in full. The study's `simulator`
        makes one run for each truth and region. A table supplies its own runs, and with no simulator the training
        runs stand in. `options` are those of `calibrate` and of `RunnerOptions`.
        """
        from inp_lightning.reporting.calibration.coverage_page import write_coverage

        require_whole("truths", truths, FEWEST_TRUTHS, MOST_RUNS)
        problem, settings = self.surrogate.problem, dict[str, Any](options)
        if not problem.is_static:
            raise UserError(
                "The coverage check needs a surrogate over parameters alone, and this takes covariates."
            )
        runner, reading = (
            {key: settings.pop(key) for key in keys if key in settings} for keys in (RUNNER_KEYS, FILE_KEYS)
        )
        pattern = (
            observed if isinstance(observed, Observed | None) else self.read_observed(observed, **reading)
        )
        fit = FitSettings.of(seed=seed, **settings)
        space, regions = fit.space(problem.space), len(pattern.regions) if pattern else 1
        if self.simulator is None or isinstance(self.simulator, TableSimulator):
            values, runs, source = recorded_runs(self.simulator, self.experience, space, truths, seed)
            values, runs, pattern = values[:, None], runs[:, None], pattern and pattern.first_region
        else:
            values = draw_truths(space, truths, regions, seed)
            source = "The truths are new runs, from the prior."
            real = self._runner("coverage-runs", output_dir, seed, runner)
            runs = real_runs(real, problem, values.reshape(-1, len(space)))
            runs = runs.reshape(truths, regions, *runs.shape[1:])
        if (ran := ~np.isnan(runs).all((2, 3)).any(1)).sum() < FEWEST_TRUTHS:
            raise UserError(f"Only {ran.sum()} runs can serve as truths. Give at least {FEWEST_TRUTHS}.")
        found = ranked_truths(self.surrogate, self.experience, fit, pattern, values[ran], runs[ran])
        medians, ranks = map(np.array, zip(*found, strict=True))
        coverage = Coverage(space, values[ran, 0], medians, ranks, source)
        if output_dir is not None:
            write_coverage(coverage, output_dir)
        return coverage

    @with_options()
    def read_observed(
        self, path: str | Path | pd.DataFrame, **settings: Unpack[ObservedKeywords]
    ) -> Observed:
        """Observations on this surrogate's days and outputs. Its runs show which outputs are running totals."""
        runs, problem = self.experience.runs, self.surrogate.problem
        if runs is None and problem.is_static:
            runs = self.surrogate.predict_mean(problem.space.design(SURVEYED_CURVES, seed=0))
        return read_observed(path, problem, runs=runs, **settings)
