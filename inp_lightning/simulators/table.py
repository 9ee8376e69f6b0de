"""Runs that exist already, served as if by a simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from inp_lightning.data.inputs import declared
from inp_lightning.data.reading.options import Reading, TableOptions
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify, silenced
from inp_lightning.simulators.base import Protocol, Simulator
from inp_lightning.simulators.sources.options import Related, Sources

if TYPE_CHECKING:
    from inp_lightning.simulators.sources.source import Source


class TableSimulator(Simulator):
    """The scenarios of the run table at `path` are the pool, and those at `test_path` are the test set.

    `parameters` names the parameter columns, whose ranges are then the table's, or maps them to ranges.
    `path` may be a folder or a pattern of files, and `design` a file that holds the parameters apart from the
    results. The other keywords are those of `Sources` and `Reading`. A `fidelity` is a column of the table.
    """

    makes_runs = False

    def __init__(
        self,
        path: str | Path,
        parameters: Sequence[str] | Mapping[str, Any] | ParameterSpace,
        outputs: Sequence[str] | None = None,
        test_path: str | Path | None = None,
        design: str | Path | None = None,
        constraints: Sequence[str] | None = None,
        *,
        revised: bool | str = False,
        related: Related = None,
        fidelity: Mapping[str, Any] | None = None,
        **reading: Unpack[TableOptions],
    ) -> None:
        # These bring pandas, which workers do without.
        from inp_lightning.data.reading.run_files import existing_path
        from inp_lightning.data.reading.run_table import on_days_of, read_run_table
        from inp_lightning.simulators.sources.related import table_source

        self.reading, self.sources = Reading(outputs, **reading), Sources(revised, related, fidelity)
        if revised:
            raise UserError("A table has no versions. Name the earlier table in simulator.related.")
        setting = self.sources.fidelities
        only, *lower = (
            [{setting.name: value} for value in setting.values]
            if setting
            else [_target_rows(path, parameters)]
        )
        table = read_run_table(path, parameters, self.reading, design, only)
        with silenced():  # the target's rows have shown how the table is read
            self._others = [
                table_source(
                    read_run_table(path, parameters, self.reading, design, each), f"{name}={value}", each
                )
                for each in lower
                for name, value in each.items()
            ]
        self.path = existing_path(path)
        self.problem = table.problem
        self.understood = table.understood
        pool = table.runs
        self.problem = replace(self.problem, space=self.problem.space.constrained(constraints))
        self.problem = declared(self.problem, self.reading.inputs, self.reading.bounds)
        self.space, self.days, self.outputs = self.problem.space, self.problem.days, self.problem.outputs
        self.population = self.problem.population
        self.replicates = pool.outputs.shape[1]
        self._runs, self._protocol = pool, Protocol(pool=pool.scenarios.values)
        self._positions = {row.tobytes(): index for index, row in enumerate(pool.scenarios.values)}
        self._counts = dict(zip(self._positions, _is_present(pool).sum(1).tolist(), strict=True))
        if test_path is not None:
            test = read_run_table(test_path, self.space, table.alike, design)
            self._add_test(on_days_of(self.problem, test.problem, test.runs, test_path), test_path)

    def _add_test(self, test: Runs, path: str | Path) -> None:
        for row in test.scenarios.values:
            if row.tobytes() in self._positions:
                raise UserError(
                    f"The scenario {self.space.native(row)} is both in {self.path} and in the test table "
                    f"{path}. Remove it from one, so that the test is of unseen scenarios."
                )
            self._positions[row.tobytes()] = len(self._positions)
        self._runs = Runs.join([self._runs, test])
        self._protocol = replace(self._protocol, test=test.scenarios.values)

    def recorded(self, values: np.ndarray, most: int | Sequence[int] | np.ndarray | None = None) -> Runs:
        """All runs of the (scenario, parameter) `values`, or the first `most` of each. Each must be in a table."""
        rows = np.asarray(values, dtype=float).reshape(len(values), len(self.space)) + 0.0
        for row in rows:
            if row.tobytes() not in self._positions:
                raise UserError(
                    f"{self.path} has no run of {self.space.native(row)}. Run that scenario and add its rows."
                )
        runs = self._runs[[self._positions[row.tobytes()] for row in rows]]
        kept = _is_present(runs)
        if most is not None:
            kept &= kept.cumsum(axis=1) <= np.reshape(most, (-1, 1))
            runs.outputs[~kept] = np.nan  # a copy, since it was picked by a list
        return Runs(runs.scenarios, runs.outputs[:, : np.flatnonzero(kept.any(axis=0)).max(initial=0) + 1])

    def runs_held(self, values: np.ndarray) -> np.ndarray:
        return np.array([self._counts.get(row.tobytes(), 0) for row in values + 0.0], dtype=np.int64)

    def other_sources(self) -> "Sequence[Source]":
        return self._others

    def expected_problem(self) -> Problem:
        return self.problem

    def run(self, parameters: dict[str, Any], seed: int) -> np.ndarray:
        """The recorded run that `seed` picks."""
        row = self.space.from_names(parameters)
        runs = self.recorded(np.atleast_2d(row)).outputs[0]
        runs = runs[~np.isnan(runs).all(axis=(1, 2))]
        return runs[seed % len(runs)]

    def protocol(self) -> Protocol:
        return self._protocol


def _target_rows(path: str | Path, parameters: Any) -> dict[str, Any]:
    """A study's own runs.csv may hold several versions or fidelities, which must not pass for one simulator."""
    from inp_lightning.data.reading.parameters import declared_parameters
    from inp_lightning.data.understanding import read_sources

    file, named = Path(path).expanduser(), declared_parameters(parameters)
    marks = read_sources(file.parent)[1] if file.name == "runs.csv" else {}
    if marks := {name: value for name, value in marks.items() if name not in named}:
        notify(
            f"{path} holds runs of several sources. Only those with "
            f"{' and '.join(f'{name}={value}' for name, value in marks.items())} are read. To learn from the others "
            "too, name that column in simulator.fidelity."
        )
    return marks


def _is_present(runs: Runs) -> np.ndarray:
    """(scenario, replicate)."""
    return ~np.isnan(runs.outputs).all(axis=(2, 3))
