"""A trained surrogate, and what can be asked of it from Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np
import pandas as pd

from inp_lightning.acquisition.catalogue import build_acquisition, check_pair, default_acquisition
from inp_lightning.calibration.checks.coverage import FEWEST_TRUTHS, Coverage, draw_truths, ranked_truths
from inp_lightning.calibration.checks.truths import real_runs, recorded_runs
from inp_lightning.calibration.fit import COVARIATE_SCENARIOS, calibrate
from inp_lightning.calibration.inference.fitting import FitSettings
from inp_lightning.calibration.observation.options import ReportOptions
from inp_lightning.calibration.result import Calibration
from inp_lightning.calibration.training_record import SURVEYED_CURVES, TrainingRecord
from inp_lightning.data.observed.reader import FILE_KEYS, Observed, read_observed
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import Parameter
from inp_lightning.decisions.background import (
    Posterior,
    background_of,
    combined,
    of_one_region,
    posterior_draws,
    require_all,
    thinned,
)
from inp_lightning.decisions.comparison import COVARIATE_DRAWS, Comparison
from inp_lightning.decisions.goal import Controls, Goal
from inp_lightning.decisions.plan import Plan, find_plan
from inp_lightning.decisions.search import Search
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.candidates import Chooser
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.loop.settings import LoopSettings, require_whole
from inp_lightning.loop.suggestions import suggest_runs, suggest_scenarios
from inp_lightning.reporting.labelled import LabelledPrediction
from inp_lightning.reporting.training.sensitivity import sobol_indices
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.table import TableSimulator
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import model_name
from inp_lightning.surrogates.saving import load_surrogate, surrogate_folder
from inp_lightning.surrogates.totals import totalled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STUDY_FOLDER = "study"  # inside the output_dir of a calibration in waves
RUNNER_KEYS = ("workers", "retries", "timeout", "slurm")
NOTABLE_SHARE = 0.01

WhatIf: TypeAlias = Mapping[str, Any] | list[dict[str, Any]] | pd.DataFrame | np.ndarray
"""Parameters by name (each one value or a column), a dict for each scenario, or (scenario, parameter) values."""


def load(
    folder: str | Path, simulator: Simulator | Callable[[dict[str, Any], int], Any] | str | None = None
) -> "Study":
    """Open a study's `output_dir`, or its surrogate alone.

    Covariates and real runs need the `simulator` too. A function takes the study's own parameters.
    """
    of_waves = Path(folder) / STUDY_FOLDER
    saved = surrogate_folder(of_waves if (of_waves / "waves.json").exists() else folder)
    surrogate = load_surrogate(saved)
    if isinstance(simulator, str) or (callable(simulator) and not isinstance(simulator, Simulator)):
        simulator = FunctionSimulator(simulator, surrogate.problem.space)
    return Study(surrogate, saved.parent if saved.name == "surrogate" else saved, simulator)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A trained `surrogate` and the `folder` that holds its runs and report. `fit` and `load` give one."""

    surrogate: Surrogate
    folder: Path
    simulator: Simulator | None = None

    def __repr__(self) -> str:
        from inp_lightning.reporting.training.notebook import study_line

        return f"<{study_line(self.surrogate, self.folder)}>"

    def _repr_html_(self) -> str:
        from inp_lightning.reporting.training.notebook import study_html

        return study_html(self.surrogate, self.folder)

    @property
    def metrics(self) -> pd.DataFrame:
        """A row per round."""
        return pd.read_csv(self.folder / "metrics.csv")

    def predict(
        self,
        scenarios: WhatIf,
        draws: int = 400,
        seed: int = 0,
        *,
        posterior: Posterior | None = None,
        region: str | None = None,
    ) -> LabelledPrediction:
        """The distribution of a new run of each scenario: `mean`, `median`, `quantile`, `sample`, `to_frame`.

        A `posterior`, or that of one of its regions, gives the parameters that the scenarios leave out.
        """
        require_whole("draws", draws, 2)
        if posterior is not None:
            return self.labelled(self.compare(scenarios, posterior, draws, seed, region=region))
        _notice_unused(region)
        values = self.values(scenarios)
        prediction = self.surrogate.predict(self.with_covariates(values), draws, seed)
        return LabelledPrediction(prediction.draws, self.surrogate.problem, values)

    def compare(
        self,
        policies: WhatIf,
        posterior: Posterior | None = None,
        draws: int = 400,
        seed: int = 0,
        *,
        region: str | None = None,
    ) -> Comparison:
        """Each policy against the first, on the same posterior draws: `summary`, and `difference` by day.

        Without a `posterior`, the policies give every parameter. A surrogate does not know when a policy starts,
        so a difference before then is its own error.
        """
        require_whole("draws", draws, 2)
        space, given = self.surrogate.problem.space, self._read(policies, partial=True)
        if posterior is None:
            _notice_unused(region)
            background = np.full((1, len(space)), np.nan)
        else:
            background = of_one_region(posterior_draws(posterior, space, region))
        require_all(space, ~np.isnan(given).any(0) | ~np.isnan(background).any(0), "Add it to the scenarios")
        if not self.surrogate.problem.is_static:
            background = thinned(background, COVARIATE_DRAWS)
        values = combined(given, thinned(background, draws))
        for parameter, columns in zip(space, values.T, strict=True):
            _check_range(
                parameter,
                columns[np.abs(columns - np.mean(parameter.bounds)).argmax(0), np.arange(len(values))],
            )
        if len(rows := np.flatnonzero((shares := (~self._can_run(values)).mean(1)) > NOTABLE_SHARE)):
            notify(
                f"{len(rows)} of {len(values)} scenarios break a constraint, or lie where the simulator failed in "
                f"training, on some of the posterior's draws: the first is scenario {rows[0]}, on "
                f"{shares[rows[0]]:.0%} of them. Do not trust these predictions."
            )
        return Comparison(self.surrogate, values, self.with_covariates, seed)

    def labelled(self, comparison: Comparison) -> LabelledPrediction:
        """A comparison's runs as a prediction. A parameter drawn from the posterior is labelled with its median."""
        medians = np.quantile(comparison.values, 0.5, axis=1, method="nearest")
        return LabelledPrediction(comparison.runs, self.surrogate.problem, medians)

    def optimize(
        self,
        controls: Controls,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: Sequence[str] | str | None = None,
        chance: float = 0.9,
        posterior: Posterior | None = None,
        region: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        runs: int = 0,
        output_dir: str | Path | None = None,
        seed: int = 0,
        workers: int = 1,
        retries: int = 2,
        timeout: float | None = None,
        slurm: Mapping[str, Any] | None = None,
    ) -> Plan:
        """The best values of `controls`, such that a run meets all of `subject_to` with this `chance`.

        Args:
            controls: The parameters to choose, or a mapping from each to a narrower range.
            minimize: An expression such as "strength * length" or "sum(cases)", whose mean is the objective.
            maximize: In place of `minimize`.
            subject_to: Conditions such as "max(beds) <= 900".
            posterior: Gives the other parameters. If it has several regions, name one in `region`.
            fixed: Values for the other parameters, and in place of the posterior's.
            runs: Real runs with which to check the best policy. They need the study's `simulator`.
            output_dir: Gets best.csv and report.html.
            workers: With `retries`, `timeout` and `slurm`, as for `fit`.
        """
        from inp_lightning.reporting.decisions.plan_page import write_plan

        require_whole("loop.runs", runs, 0)
        require_whole("seed", seed, 0)
        runner = {"workers": workers, "retries": retries, "timeout": timeout, "slurm": slurm}
        problem = self.surrogate.problem
        goal = Goal.parse(problem, controls, minimize, maximize, subject_to, chance)
        if posterior is None:
            _notice_unused(region)
        draws = (
            None if posterior is None else of_one_region(posterior_draws(posterior, problem.space, region))
        )
        background, setting = background_of(problem.space, goal.controls.names, draws, fixed)
        for parameter, column in zip(problem.space, background.T, strict=True):
            _check_range(parameter, column)
        real = self._runner("policy-checks", output_dir, seed, runner) if runs else None
        search = Search(self.surrogate, goal, background, self.with_covariates, self._can_run, seed)
        plan = find_plan(search, setting, real, runs)
        if output_dir is not None:
            write_plan(plan, output_dir)
        return plan

    def plot(
        self,
        scenarios: WhatIf,
        path: str | Path | None = None,
        *,
        posterior: Posterior | None = None,
        region: str | None = None,
    ) -> "Figure":
        """Draw what `predict` gives: medians and 90% intervals, one panel an output. Saved where a `path` is given."""
        from inp_lightning.reporting.decisions.what_if_figure import what_if_figure

        totals = replace(self, surrogate=totalled(self.surrogate))
        prediction = totals.predict(scenarios, posterior=posterior, region=region)
        figure = what_if_figure(prediction.problem, prediction.values, prediction)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def sensitivity(self, samples: int = 1024, seed: int = 0) -> pd.DataFrame:
        """Sobol indices: each parameter's share in the variance of each output's mean and peak."""
        return sobol_indices(totalled(self.surrogate), samples, seed, self.with_covariates)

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
            reports: How the file is read (`start_date`, `columns`, `period_days`, ...), `infections_per_case`,
                and the keywords of `ObservationModel`.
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
        settings |= {"experience": self.experience, "with_covariates": self.with_covariates}
        return calibrate(self.surrogate, observed, method, **settings)

    def coverage(
        self,
        truths: int = 50,
        observed: str | Path | pd.DataFrame | Observed | None = None,
        *,
        output_dir: str | Path | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> Coverage:
        """Check how often posterior intervals contain the true parameters, over `truths` simulated data sets.

        Each is observed on the days, periods and regions of `observed`, or else in full. The study's `simulator`
        makes one run for each truth and region. A table supplies its own runs, and with no simulator the training
        runs stand in. `settings` are those of `calibrate`, and `workers`, `retries`, `timeout` and `slurm`.
        """
        from inp_lightning.reporting.calibration.coverage_page import write_coverage

        require_whole("truths", truths, FEWEST_TRUTHS)
        problem = self.surrogate.problem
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

    def read_observed(self, path: str | Path | pd.DataFrame, **settings: Any) -> Observed:
        """Observations on this surrogate's days and outputs. Its runs show which outputs are running totals."""
        runs, problem = self.experience.runs, self.surrogate.problem
        if runs is None and problem.is_static:
            runs = self.surrogate.predict_mean(problem.space.design(SURVEYED_CURVES, seed=0))
        return read_observed(path, problem, runs=runs, **settings)

    @cached_property
    def experience(self) -> TrainingRecord:
        return TrainingRecord(self.surrogate, self.folder)

    def suggest(
        self,
        count: int | None = None,
        acquisition: str | None = None,
        seed: int = 0,
        *,
        runs: int | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """What is most worth simulating next, one column a parameter.

        Ask for a `count` of new scenarios, or for a number of `runs`. Those may include replicates of known
        scenarios, and the column `runs` says how many each row is for.
        """
        require_whole("seed", seed, 0)
        model = model_name(self.surrogate)
        state = LoopState.load(self.folder)
        source = self._covariate_source()
        acquisition = acquisition or default_acquisition(model)
        check_pair(model, acquisition)
        chooser = Chooser(
            build_acquisition(acquisition, **settings),
            source,
            source.protocol().pool if source else None,
            LoopSettings.candidates,
            state.recipe.replicates if state else Simulator.replicates,
            seed,
        )
        if runs is None and count is not None:
            return suggest_scenarios(self.surrogate, chooser, state, count)
        if count is None and runs is not None:
            return suggest_runs(self.surrogate, chooser, state, runs)
        raise UserError("Give one of count, for new scenarios, and runs, which may include replicates.")

    def values(self, scenarios: WhatIf) -> np.ndarray:
        """Scenarios as (scenario, parameter) values, with a notice of any that the training does not cover."""
        space, values = self.surrogate.problem.space, self._read(scenarios)
        for parameter, column in zip(space, values.T, strict=True):
            _check_range(parameter, column)
        if len(rows := np.flatnonzero(~space.allows(values))):
            notify(
                f"{len(rows)} of {len(values)} scenarios break a constraint, the first being scenario {rows[0]} "
                f"({space.broken_constraint(values[rows[0]])}). No such scenario was simulated, so do not trust "
                "these predictions."
            )
        if (failing := self.experience.failure_region) and len(rows := np.flatnonzero(failing.holds(values))):
            notify(
                f"{len(rows)} of {len(values)} scenarios, the first being scenario {rows[0]}, lie where the "
                "simulator failed in training, or between there and the last scenarios that ran. The simulator "
                "may have no result there, so do not trust these predictions."
            )
        return values

    def _read(self, scenarios: WhatIf, partial: bool = False) -> np.ndarray:
        space = self.surrogate.problem.space
        if isinstance(scenarios, Mapping | pd.DataFrame):
            return space.from_names(scenarios, partial)
        if isinstance(scenarios, list) and scenarios and all(isinstance(row, Mapping) for row in scenarios):
            return np.concatenate([space.from_names(row, partial) for row in scenarios])
        try:
            values = np.atleast_2d(np.asarray(scenarios, dtype=float))
            is_known = np.isfinite(values) | (partial & np.isnan(values))
            if values.shape[1:] != (len(space),) or not values.size or not is_known.all():
                raise ValueError(f"they have shape {values.shape}, or a gap")
        except (TypeError, ValueError) as error:
            raise UserError(f"Cannot read the scenarios: {error}. Give values for {space.names}.") from error
        return values

    def _can_run(self, values: np.ndarray) -> np.ndarray:
        allowed, failing = self.surrogate.problem.space.allows(values), self.experience.failure_region
        return allowed & ~failing.holds(values) if failing else allowed

    def _runner(
        self, purpose: str, output_dir: str | Path | None, seed: int, options: Mapping[str, Any]
    ) -> Runner:
        if self.simulator is None or isinstance(self.simulator, TableSimulator):
            raise UserError(
                "Real runs need the simulator. Name it as you did for training: simulator=... in a command, or "
                "load(folder, simulator) in Python."
            )
        folder = Path(output_dir) / "runs" if output_dir else self.folder / purpose
        return Runner(self.simulator, folder, derive_seed(seed, purpose), **options)

    def with_covariates(self, values: np.ndarray) -> Scenarios:
        source = self._covariate_source()
        return source.scenarios(values) if source else Scenarios(values)

    def _covariate_source(self) -> Simulator | None:
        if self.surrogate.problem.is_static:
            return None
        if self.simulator is None:
            raise UserError(
                "This surrogate needs covariates, which its simulator supplies without running. Name it as "
                "you did for training: simulator=... in a command, or load(folder, simulator) in Python."
            )
        return self.simulator


def _notice_unused(region: str | None) -> None:
    if region is not None:
        notify(
            f"region={region!r} has no effect: it picks among the regions of a posterior, and none is given."
        )


def _check_range(parameter: Parameter, column: np.ndarray) -> None:
    low, high = parameter.bounds
    if parameter.kind == "log" and column.min() <= 0:
        raise UserError(
            f"{parameter.name} is log-scaled but is given as {column.min():g}. Give values above 0."
        )
    if len(rows := np.flatnonzero((column < low) | (column > high))):
        notify(
            f"{parameter.name} is outside the trained range [{low:g}, {high:g}] in {len(rows)} of "
            f"{len(column)} scenarios, the first being scenario {rows[0]} ({column[rows[0]]:g}). These "
            "predictions extrapolate, and their intervals may not hold."
        )
