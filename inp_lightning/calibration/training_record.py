"""What calibration takes from the training runs and not from the surrogate: where they fail, and what is constant."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from inp_lightning.calibration.failures import FailureRegion
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_table import USUAL_COLUMNS, on_days_of, runs_in
from inp_lightning.data.runs import Problem
from inp_lightning.data.understanding import read_sources
from inp_lightning.errors import UserError, notify, silenced
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.surrogates.base import Surrogate

MOST_VALUES = 3_000_000  # kept of runs.csv
FEWEST_SCENARIOS = 4
SURVEYED_CURVES = 64  # of the surrogate, where they must stand in for runs


@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """The runs and failures in a training `folder`. A surrogate that was copied out of it has neither."""

    surrogate: Surrogate
    folder: Path | None = None

    @cached_property
    def _recorded(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.folder is None or not (path := self.folder / "runs.csv").exists():
            return None
        try:
            return _read_runs(path, self.surrogate.problem, read_sources(self.folder)[1])
        except UserError as error:
            notify(f"The training runs cannot be read, so the surrogate's curves stand in for them. {error}")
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
        failed = state.of_target(state.failed).values if state else ran[:0]
        return FailureRegion.around(space, ran, failed) if failed.shape[1:] == ran.shape[1:] else None


def _read_runs(
    path: Path, problem: Problem, target: Mapping[str, object]
) -> tuple[np.ndarray, np.ndarray] | None:
    reading = Reading(problem.outputs, "day", "replicate", names_column=False, after_end="gap")
    with silenced():  # training has said all that there is to say of these runs
        rows = read_table(path, [*problem.space.names, *USUAL_COLUMNS]).where(target)
        for parameter in problem.space:  # runs at a choice that is gone stay in the file
            if parameter.choices and (column := rows.find(parameter.name)):
                rows = rows.take(rows.holds(column, parameter.choices))
        table = runs_in(rows, problem.space, reading)
    runs = on_days_of(problem, replace(table.problem, start_date=None), table.runs, path)
    if problem.sources:
        runs = runs[np.flatnonzero(problem.space.contains(runs.scenarios.values))]
    if len(runs) < FEWEST_SCENARIOS:
        return None
    scenario, replicate = np.nonzero(~np.isnan(runs.outputs).all(axis=(2, 3)))
    most = max(MOST_VALUES // runs.outputs[0, 0].size, 1)
    return runs.scenarios.values[scenario[:most]], runs.outputs[scenario[:most], replicate[:most]]
