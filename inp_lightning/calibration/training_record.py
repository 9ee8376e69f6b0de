"""What calibration takes from the training runs and not from the surrogate: where they fail, and what is constant."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.calibration.failures import FailureRegion
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import Parameter
from inp_lightning.errors import UserError
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.surrogates.base import Surrogate

MOST_CELLS = 3_000_000  # read from runs.csv
FEWEST_SCENARIOS = 4
SURVEYED_CURVES = 64  # of the surrogate, where they must stand in for runs


@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """The runs and failures in a training `folder`. A surrogate that was copied out of it has neither."""

    surrogate: Surrogate
    folder: Path | None = None

    @cached_property
    def _recorded(self) -> tuple[np.ndarray, np.ndarray] | None:
        try:
            return _read_runs(self.folder / "runs.csv", self.surrogate.problem) if self.folder else None
        except (OSError, ValueError, KeyError):
            return None

    @property
    def runs(self) -> np.ndarray | None:
        """Some (run, day, output) runs of the simulator."""
        return self._recorded[1] if self._recorded else None

    @property
    def values(self) -> np.ndarray:
        """The (run, parameter) values of `runs`."""
        assert self._recorded is not None
        return self._recorded[0]

    @cached_property
    def failure_region(self) -> FailureRegion | None:
        try:
            state = self.folder and LoopState.load(self.folder)
        except UserError:
            return None  # an intact surrogate stays usable beside a damaged checkpoint
        space, ran = self.surrogate.problem.space, self.surrogate.trained_values.cpu().numpy()
        failed = np.asarray(getattr(state.failed, "values", state.failed)) if state else ran[:0]
        return FailureRegion.around(space, ran, failed) if failed.shape[1:] == ran.shape[1:] else None


def _read_runs(path: Path, problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
    keys, outputs = [*problem.space.names, "replicate"], list(problem.totalled.outputs)
    columns, places = [*keys, "day", *outputs], problem.places
    rows_a_day = len(places) if places else 1
    frame = pd.read_csv(path, usecols=columns, nrows=MOST_CELLS // len(columns) // rows_a_day * rows_a_day)
    results = frame[outputs].to_numpy(float)
    if places:  # each day has a row for every place, in order
        results = results.reshape(-1, rows_a_day, len(outputs))[:, places.place_of, places.group_of]
        frame = frame.iloc[::rows_a_day]
    if len(frame[keys[:-1]].drop_duplicates()) < FEWEST_SCENARIOS:
        return None
    run = frame.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    day = pd.Index(np.round(problem.days, 6)).get_indexer(frame["day"].round(6))
    runs = np.full((run.max() + 1, len(problem.days), len(problem.outputs)), np.nan)
    runs[run[day >= 0], day[day >= 0]] = results[day >= 0]
    firsts = frame.iloc[np.unique(run, return_index=True)[1]]
    values = [firsts[each.name].map(partial(_value, each)).to_numpy(float) for each in problem.space]
    return np.column_stack(values), runs


def _value(parameter: Parameter, cell: object) -> object:
    labels = [str(choice) for choice in parameter.choices]
    if cell in parameter.choices:
        return parameter.choices.index(cell)
    return cell if not labels else labels.index(str(cell)) if str(cell) in labels else np.nan
