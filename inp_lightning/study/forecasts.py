"""The methods of `Study` that write what a forecast hub or a scenario hub takes."""

import datetime
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from inp_lightning.calibration.fit import COVARIATE_SCENARIOS
from inp_lightning.calibration.outlook.combination import CURVES
from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.observed.options import ObservedKeywords, ObservedOptions, as_date
from inp_lightning.data.observed.reader import Observed, read_observed
from inp_lightning.data.runs import Problem
from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.background import Posterior, posterior_draws
from inp_lightning.errors import UserError
from inp_lightning.forecasting.backtest import Forecasts, backtest
from inp_lightning.forecasting.options import ForecastKeywords, ForecastOptions, Populations, reference_dates
from inp_lightning.forecasting.populations import PopulationTable
from inp_lightning.forecasting.projections import TRAJECTORIES, projections
from inp_lightning.options import given_for, require_whole, with_options
from inp_lightning.study.decisions import DecisionMethods
from inp_lightning.study.scenarios import WhatIf

Date = str | datetime.date


class _Keywords(ForecastKeywords, ObservedKeywords, total=False):
    pass


class ForecastMethods(DecisionMethods):
    @with_options(ForecastOptions, ObservedOptions)
    def forecast(
        self,
        observed: str | Path | pd.DataFrame,
        reference_date: Date | Sequence[Date],
        *,
        output_dir: str | Path | None = None,
        announce: Callable[[str], object] = lambda line: None,
        **options: Unpack[_Keywords],
    ) -> Forecasts:
        """Forecast every region from what was known on a date, in a hub's format. Several dates are a backtest.

        Args:
            observed: A file or DataFrame as for `calibrate`, best with its earlier seasons and versions.
            reference_date: The last day of horizon 0, or a list of such dates.
            output_dir: Gets a file for each date, scores.csv and report.html. The same call resumes.
            announce: Is given lines of progress.
            options: Those of `ForecastOptions`, and how the file is read (`start_date`, `columns`, ...).
        """
        from inp_lightning.reporting.forecasts.page import write_forecasts

        reading = given_for(ObservedOptions, options)
        settings = ForecastOptions(**given_for(ForecastOptions, options))
        dates = reference_dates(reference_date)
        checked, curves = ObservedOptions(**reading), self._prior_curves(settings)
        runs = curves if self.experience.runs is None else self.experience.runs

        def read(problem: Problem, **more: Any) -> Observed:
            return read_observed(observed, problem, runs=runs, **(reading | more))

        folder = None if output_dir is None else Path(output_dir)
        forecasts = backtest(read, self.surrogate.problem, curves, dates, settings, checked, folder, announce)
        if folder is not None:
            write_forecasts(forecasts, folder)
        return forecasts

    def project(
        self,
        policies: WhatIf,
        origin_date: Date,
        posterior: Posterior | None = None,
        *,
        start_date: Date | None = None,
        scenario_ids: Sequence[str] | None = None,
        samples: int = TRAJECTORIES,
        horizons: Sequence[int] | None = None,
        horizon_days: int | None = None,
        output: str | None = None,
        target: str | None = None,
        model_id: str = ForecastOptions.model_id,
        populations: Populations | None = None,
        infections_per_case: float = 1,
        seed: int = 0,
        output_dir: str | Path | None = None,
    ) -> pd.DataFrame:
        """The runs of `compare` in each of a posterior's regions, as a scenario hub's paired weekly trajectories.

        Horizon 1 is the week that begins on `origin_date`, and the default is all that the simulator reaches.
        `scenario_ids` name the policies, and `output_dir` gets the Parquet file. The rest is as for `forecast`.
        """
        require_whole("samples", samples, 2)
        settings = ForecastOptions(
            horizons, horizon_days, output, target, model_id, None, samples, populations, infections_per_case
        )
        problem, (origin, *others) = self.surrogate.problem, reference_dates(origin_date)
        if others:
            raise UserError("Scenarios start from one date. Give a single reference_date.")
        by_region: dict[str, Any] = (
            {"": None} if posterior is None else posterior_draws(posterior, problem.space, None)
        )
        people = PopulationTable.read(populations)
        if people and list(by_region) == [""]:  # the parameters are the same everywhere
            by_region = dict.fromkeys(people.regions, by_region[""])
        comparisons = {
            region: self.compare(policies, draws, samples, derive_seed(seed, "region", region))
            for region, draws in by_region.items()
        }
        start = as_date(start_date or problem.start_date)
        table = projections(comparisons, problem, origin, start, scenario_ids, people, settings)
        if output_dir is not None:
            write_table(table, Path(output_dir) / f"{origin}-{model_id}.parquet")
        return table

    def _prior_curves(self, options: ForecastOptions) -> np.ndarray:
        problem = self.surrogate.problem
        space = problem.space.with_priors(options.priors).constrained(options.constraints)
        values = space.design(CURVES if problem.is_static else COVARIATE_SCENARIOS, options.seed)
        if not len(values := values[self._can_run(values)]):
            raise UserError("The simulator failed wherever the priors have weight. Widen them.")
        return self.surrogate.predict_mean(self.with_covariates(values)).astype(float)
