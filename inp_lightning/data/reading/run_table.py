"""Run tables: one column per parameter, `replicate`, `day`, and one column per output, or another tool's form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.data.formats.grouping import first_rows, refine
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading.edges import Edges
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.output_columns import by_place
from inp_lightning.data.reading.parameters import (
    ParameterSpecs,
    declared_parameters,
    infer_parameter,
    is_fixed,
    notify_outside_range,
    parameter_values,
)
from inp_lightning.data.reading.remarks import remarks_on_outputs
from inp_lightning.data.reading.roles import RoleFinder, pick_outputs, renamed
from inp_lightning.data.reading.run_columns import Source
from inp_lightning.data.reading.run_cube import build_cube
from inp_lightning.data.reading.run_files import gather
from inp_lightning.data.reading.run_places import absence_notice, without_repeats
from inp_lightning.data.reading.timeline import day_labels, serial_notice, step_in_days
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import Parameter, ParameterSpace
from inp_lightning.data.understanding import describe_problem
from inp_lightning.errors import UserError, notify

USUAL_COLUMNS = ("replicate", "day", "date")


@dataclass(frozen=True, eq=False)
class RunTable:
    """`understood` says in three lines how the table was read, and `alike` reads another onto the same days."""

    problem: Problem
    runs: Runs
    understood: list[str]
    alike: Reading


def read_runs(
    path: str | Path, parameters: ParameterSpecs, outputs: Sequence[str] | None = None
) -> tuple[Problem, Runs]:
    """The table's scenarios in order of first appearance. By default, all other numbers are outputs."""
    table = read_run_table(path, parameters, Reading(outputs))
    return table.problem, table.runs


def read_run_table(
    path: str | Path,
    parameters: ParameterSpecs,
    reading: Reading,
    design: str | Path | None = None,
    only: Mapping[str, object] | None = None,
) -> RunTable:
    """Read a file, a folder or a pattern of files. `design` is a file that holds the parameters apart.

    Where it holds runs of several sources, `only` gives the cells that mark the one to read.
    """
    names = list(declared_parameters(parameters))
    expected = [*names, *(reading.outputs or ()), *reading.stated, reading.node_column or "", *USUAL_COLUMNS]
    table, keys, unused = gather(path, design, names, list(filter(None, expected)), reading.columns)
    return runs_in(table.where(only or {}), parameters, reading, keys, unused)


def runs_in(
    table: Table,
    parameters: ParameterSpecs,
    reading: Reading,
    keys: Sequence[str] = (),
    unused: Sequence[str] = (),
) -> RunTable:
    """The runs of a table, given all that `gather` returns."""
    declared, wanted, own = declared_parameters(parameters), list(reading.outputs or ()), table.names
    kept = renamed(table.path, own, reading)
    columns = (replace(each, name=name) for each, name in zip(table.columns, kept, strict=True) if name)
    table = _at_fixed_values(replace(table, columns=tuple(columns)), declared)
    finder = RoleFinder(table, Source(_parameter_columns(table, declared), reading, keys))
    space, values, scenario = _read_scenarios(finder.table, declared)
    roles, rows, outputs, days = finder.sort(scenario)
    run_count = np.count_nonzero(np.bincount(rows.run))
    cube = build_cube(table.path, rows, outputs, reading)
    if run_count == len(scenario) and len(rows.times) > 1 and reading.time_column is None:
        notify(
            f"{table.path}: {roles.time[0]!r} is read as time, but each run has a single row. If it is a result, "
            "set simulator.time_column=false."
        )
    outputs, results = without_repeats(outputs, cube.values)
    outputs, picked = pick_outputs(table.path, outputs, wanted, space.names)
    results = results if picked == list(range(results.shape[-1])) else results[..., picked]
    if not (has_run := ~np.isnan(results[:, :, 0]).all(axis=(1, 2))).all():
        has_run = ~np.isnan(results).all(axis=(1, 2, 3))
        values, results = values[has_run], results[has_run]

    start_date = days.origin.isoformat() if days.origin else None
    problem = Problem(
        space,
        day_labels(cube.days),
        tuple(outputs),
        start_date=start_date,
        population=reading.population,
        step_days=step_in_days(reading, roles.time_name, start_date),
    )
    if reading.edges:
        problem = replace(problem, graph=Edges.read(reading.edges).graph(problem.places))
    remarks = [] if wanted else remarks_on_outputs(outputs, results, True)
    for notice in [*remarks, absence_notice(outputs, results), serial_notice(problem.days, roles.time_name)]:
        if notice:
            notify(f"{table.path}: {notice}")
    passed_over = [name for name, new in zip(own, kept, strict=True) if not new]
    roles = replace(roles, unused=(*roles.unused, *passed_over, *unused))
    understood = describe_problem(
        problem,
        roles.describe_time() or "since no column is time",
        f"{run_count:,} in {len(values):,} scenarios{finder.told_apart}",
        roles.describe_columns(reading),
    )
    last_day = cube.days[-1] if cube.is_ragged and not start_date else None
    alike = replace(reading, outputs=outputs, grid_step=cube.grid_step, last_day=last_day, edges=None)
    return RunTable(problem, Runs(Scenarios(values), results), understood, alike)


def on_days_of(problem: Problem, own: Problem, runs: Runs, path: str | Path) -> Runs:
    """The `runs` of a second table, whose problem is `own`, on the days of `problem`."""
    days = np.array(own.days, dtype=float)
    if problem.start_date and own.start_date:
        days += (np.datetime64(own.start_date) - np.datetime64(problem.start_date)).astype(int)
    if len(unknown := np.setdiff1d(days, problem.days)):
        raise UserError(
            f"{path} has day {unknown[0]:g}, which the study lacks (its days are "
            f"{problem.days[0]:g} to {problem.days[-1]:g}). Give both the same days."
        )
    outputs = np.full((*runs.outputs.shape[:2], len(problem.days), len(problem.outputs)), np.nan)
    outputs[:, :, np.searchsorted(problem.days, days)] = runs.outputs
    return Runs(runs.scenarios, outputs)


def _at_fixed_values(table: Table, declared: dict[str, Parameter | None]) -> Table:
    """Runs at other values of a fixed parameter are no replicates of those at its value."""
    for name, parameter in declared.items():
        if parameter and is_fixed(parameter) and not parameter.choices and (column := table.find(name)):
            differs = ~np.isclose(table.numbers(column, required=True), parameter.low, atol=0)
            fault = f"is not {parameter.low:g}, at which this parameter is fixed"
            if differs.all():
                column.refuse(differs, f"{fault}, and no row is. Give its value, or a range")
            if differs.any():
                notify(
                    f"{column.describe(differs)} {fault}. Such rows ({differs.sum():,} in all) are left out."
                )
                table = table.take(~differs)
    return table


def _parameter_columns(table: Table, declared: dict[str, Parameter | None]) -> list[str]:
    needed = [name for name, parameter in declared.items() if table.find(name) or not is_fixed(parameter)]
    if (absent := [name for name in needed if not table.find(name)]) and len(absent) == len(needed):
        raise UserError(
            f"{table.path} has no column {absent[0]!r}. Its columns are {listed(table.names)}. Add the column, or "
            "mend its name. If the parameters are in a file of their own, name it in simulator.design."
        )
    return [table.require(name).name for name in needed]


def _read_scenarios(
    table: Table, declared: dict[str, Parameter | None]
) -> tuple[ParameterSpace, np.ndarray, np.ndarray]:
    """The space, the distinct (scenario, parameter) values, and each row's scenario."""
    space = ParameterSpace(tuple(given or infer_parameter(table, name) for name, given in declared.items()))
    scenario = np.zeros(len(table), np.int32)
    for parameter in space:
        scenario = refine(scenario, parameter_values(table, parameter))
    # Parsing twice spares the memory of holding every column at full length.
    first = first_rows(scenario)
    values = np.empty((len(first), len(space)))
    for index, parameter in enumerate(space):
        column = parameter_values(table, parameter)
        notify_outside_range(table, parameter, column)
        values[:, index] = column[first]
    return space, values, scenario


def runs_frame(problem: Problem, runs: Runs) -> pd.DataFrame:
    """The run table of `runs`. Gaps in every output, and absent replicates, have no row."""
    scenario, replicate, day = np.nonzero(~np.isnan(runs.outputs).all(axis=3))
    frame = pd.DataFrame(problem.space.native_columns(runs.scenarios.values)).iloc[scenario]
    days, values = np.array(problem.days)[day], runs.outputs[scenario, replicate, day]
    columns = {"replicate": replicate, "day": days}
    if problem.start_date:
        columns["date"] = (np.datetime64(problem.start_date) + np.floor(days).astype(int)).astype(str)
    if not problem.places:
        columns |= dict(zip(problem.outputs, map(_counts_as_integers, values.T), strict=True))
    frame = pd.concat([frame.reset_index(drop=True), pd.DataFrame(columns)], axis=1)
    if places := problem.places:
        frame = by_place(frame.astype(dict.fromkeys(problem.space.names, "category")), places, values)
        return frame.assign(**{name: _counts_as_integers(frame[name].to_numpy()) for name in places.groups})
    return frame


def _counts_as_integers(values: np.ndarray) -> np.ndarray:
    is_count = (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(np.int64) if is_count else values
