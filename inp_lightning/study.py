"""A trained surrogate, and what can be asked of it from Python."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from inp_lightning.acquisition.catalogue import build_acquisition, check_pair, default_acquisition
from inp_lightning.calibration.experience import SURVEYED_CURVES, Experience
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.space import Parameter
from inp_lightning.data.tables.observed import FILE_KEYS, Observed, read_observed
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.loop.candidates import Chooser
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.loop.settings import LoopSettings, require_whole
from inp_lightning.loop.suggestions import suggest_runs, suggest_scenarios
from inp_lightning.reporting.labelled import LabelledPrediction
from inp_lightning.reporting.sensitivity import sobol_indices
from inp_lightning.simulators.base import Simulator
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import model_name
from inp_lightning.surrogates.saving import load_surrogate, surrogate_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from inp_lightning.calibration.result import Calibration

WhatIf: TypeAlias = Mapping[str, Any] | pd.DataFrame | np.ndarray
"""Parameters by name, each one value or a column of them, or an array of (scenario, parameter) values."""


def load(folder: str | Path, simulator: Simulator | None = None) -> "Study":
    """Open a run's `output_dir`, or its surrogate alone. One with covariates needs its `simulator` too."""
    saved = surrogate_folder(folder)
    return Study(load_surrogate(saved), saved.parent if saved.name == "surrogate" else saved, simulator)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A trained `surrogate` and the `folder` that holds its runs and report. `fit` and `load` give one."""

    surrogate: Surrogate
    folder: Path
    simulator: Simulator | None = None

    def __repr__(self) -> str:
        from inp_lightning.reporting.notebook import study_line

        return f"<{study_line(self.surrogate, self.folder)}>"

    def _repr_html_(self) -> str:
        from inp_lightning.reporting.notebook import study_html

        return study_html(self.surrogate, self.folder)

    @property
    def metrics(self) -> pd.DataFrame:
        """A row per round."""
        return pd.read_csv(self.folder / "metrics.csv")

    def predict(self, scenarios: WhatIf, draws: int = 400, seed: int = 0) -> LabelledPrediction:
        """The distribution of a new run of each scenario: `mean`, `median`, `quantile`, `sample`, `to_frame`."""
        require_whole("draws", draws, 2)
        values = self.values(scenarios)
        prediction = self.surrogate.predict(self.with_covariates(values), draws, seed)
        return LabelledPrediction(prediction.draws, self.surrogate.problem, values)

    def plot(self, scenarios: WhatIf, path: str | Path | None = None) -> "Figure":
        """Each scenario's median and 90% interval, one panel an output. Saved where a `path` is given."""
        from inp_lightning.reporting.what_if_figure import what_if_figure

        values = self.values(scenarios)
        prediction = self.surrogate.predict(self.with_covariates(values))
        figure = what_if_figure(self.surrogate.problem, values, prediction)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def sensitivity(self, samples: int = 1024, seed: int = 0) -> pd.DataFrame:
        """Sobol indices: each parameter's share in the variance of each output's mean and peak."""
        return sobol_indices(self.surrogate, samples, seed, self.with_covariates)

    def calibrate(
        self, observed: str | Path | Observed, method: str = "smc", **settings: Any
    ) -> "Calibration":
        """Fit the parameters to observations.

        `settings` are those of `calibration.fit.calibrate` and, where a file is given, of `read_observed`.
        """
        from inp_lightning.calibration.fit import calibrate

        if not isinstance(observed, Observed):
            observed = self.read_observed(
                observed, **{key: settings.pop(key) for key in FILE_KEYS if key in settings}
            )
        return calibrate(self.surrogate, observed, method, experience=self.experience, **settings)

    def read_observed(self, path: str | Path, **settings: Any) -> Observed:
        """Observations on this surrogate's days and outputs. Its runs show which outputs are running totals."""
        runs, problem = self.experience.runs, self.surrogate.problem
        if runs is None and problem.is_static:
            runs = self.surrogate.predict_mean(problem.space.design(SURVEYED_CURVES, seed=0))
        return read_observed(path, problem, runs=runs, **settings)

    @cached_property
    def experience(self) -> Experience:
        return Experience(self.surrogate, self.folder)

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
        model, state, source = (
            model_name(self.surrogate),
            LoopState.load(self.folder),
            self._covariate_source(),
        )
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
        space = self.surrogate.problem.space
        try:
            if isinstance(scenarios, Mapping | pd.DataFrame):
                fixed = {each.name: each.native(each.bounds[0]) for each in space if each.is_fixed}
                named = fixed | {name: scenarios[name] for name in scenarios}
                if sorted(named) != sorted(space.names):
                    raise ValueError(f"they name {list(scenarios)}")
                columns = [_as_numbers(parameter, named[parameter.name]) for parameter in space]
                scenarios = np.stack(np.broadcast_arrays(*columns), axis=-1)
            values = np.atleast_2d(np.asarray(scenarios, dtype=float))
            if values.shape[1:] != (len(space),) or not values.size or not np.isfinite(values).all():
                raise ValueError(f"they have shape {values.shape}, or a gap")
        except (TypeError, ValueError) as error:
            raise UserError(f"Cannot read the scenarios: {error}. Give values for {space.names}.") from error
        for parameter, column in zip(space, values.T, strict=True):
            _check_range(parameter, column)
        if len(rows := np.flatnonzero(~space.allows(values))):
            warnings.warn(
                f"{len(rows)} of {len(values)} scenarios break a constraint, the first being scenario {rows[0]} "
                f"({space.broken_constraint(values[rows[0]])}). No such scenario was simulated, so do not trust "
                "these predictions.",
                UserNotice,
                stacklevel=3,
            )
        if (failing := self.experience.failure_region) and len(rows := np.flatnonzero(failing.holds(values))):
            warnings.warn(
                f"{len(rows)} of {len(values)} scenarios, the first being scenario {rows[0]}, lie where the "
                "simulator failed in training, or between there and the last scenarios that ran. The simulator "
                "may have no result there, so do not trust these predictions.",
                UserNotice,
                stacklevel=3,
            )
        return values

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


def _as_numbers(parameter: Parameter, given: Any) -> np.ndarray:
    if not parameter.choices:
        return np.atleast_1d(np.asarray(given, dtype=float))
    column = np.atleast_1d(np.asarray(given, dtype=object))
    if unknown := [value for value in column if value not in parameter.choices]:
        raise ValueError(f"{parameter.name} is {unknown[0]!r}, and its choices are {list(parameter.choices)}")
    return np.array([parameter.choices.index(value) for value in column], dtype=float)


def _check_range(parameter: Parameter, column: np.ndarray) -> None:
    low, high = parameter.bounds
    if parameter.kind == "log" and column.min() <= 0:
        raise UserError(
            f"{parameter.name} is log-scaled but is given as {column.min():g}. Give values above 0."
        )
    if len(rows := np.flatnonzero((column < low) | (column > high))):
        warnings.warn(
            f"{parameter.name} is outside the trained range [{low:g}, {high:g}] in {len(rows)} of "
            f"{len(column)} scenarios, the first being scenario {rows[0]} ({column[rows[0]]:g}). These "
            "predictions extrapolate, and their intervals may not hold.",
            UserNotice,
            stacklevel=4,
        )
