"""Run tables: one column per parameter, `replicate`, `day`, and one column per output, or another tool's form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.data.formats.grouping import first_rows, refine
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.places import Places, field_of, place_in, place_key
from inp_lightning.data.reading import names
from inp_lightning.data.reading.clocks import counts_rows, remarks_on_outputs
from inp_lightning.data.reading.edges import Edges
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.parameters import (
    ParameterSpecs,
    declared_parameters,
    infer_parameter,
    is_fixed,
    notify_outside_range,
    parameter_values,
)
from inp_lightning.data.reading.run_columns import (
    besides,
    confirmed_labels,
    is_bookkeeping,
    read_times,
    run_labels,
    settings_columns,
)
from inp_lightning.data.reading.run_cube import Rows, build_cube
from inp_lightning.data.reading.run_files import gather
from inp_lightning.data.reading.run_places import absence_notice, place_columns, without_repeats
from inp_lightning.data.reading.run_rows import RowSorter
from inp_lightning.data.reading.run_times import with_times
from inp_lightning.data.reading.timeline import DECIMALS, day_labels, serial_notice, step_in_days
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import Parameter, ParameterSpace
from inp_lightning.data.understanding import describe_problem
from inp_lightning.errors import UserError, notify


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
    path: str | Path, parameters: ParameterSpecs, reading: Reading, design: str | Path | None = None
) -> RunTable:
    """Read a file, a folder or a pattern of files. `design` is a file that holds the parameters apart."""
    declared, wanted = declared_parameters(parameters), list(reading.outputs or ())
    given = [name for name in (reading.time_column, reading.replicate_column, reading.names_column) if name]
    table, keys = gather(
        path, design, list(declared), [*declared, *wanted, *given, "replicate", "day", "date"]
    )
    table = _at_fixed_values(table, declared)
    inputs = _parameter_columns(table, declared)
    where = [each.name for each in place_columns(table, inputs, reading)]
    table, times, series = with_times(table, inputs, [*keys, *where], reading)
    taken = [*inputs, *times, *where]
    named = run_labels(table, besides(table, [*taken, *wanted]), reading)
    labels = [each.name for each in confirmed_labels(table, named, inputs, times, reading)]
    others = [each.name for each in besides(table, [*taken, *labels, *keys])]
    series = series or _read_series(table, others, inputs, reading)
    table, series = _without_empty_rows(table, series)
    space, values, scenario = _read_scenarios(table, declared)
    days = read_times(table, [table.require(name) for name in times])
    time, distinct_times = _index_times(days.numbers)

    sorter = RowSorter(
        table,
        scenario,
        time,
        distinct_times,
        series,
        reading,
        labels,
        keys,
        others,
        times[0] if times else None,
        where,
    )
    replicate, outputs, first_output = sorter.sort()
    rows = Rows(scenario, replicate, time, distinct_times, first_output, list(sorter.series.values()))
    cube = build_cube(table.path, rows, outputs, reading)
    outputs, results = _pick(
        table, *without_repeats(outputs, cube.values), wanted, space, list(sorter.series)
    )
    if not (kept := ~np.isnan(results[:, :, 0]).all(axis=(1, 2))).all():
        kept = ~np.isnan(results).all(axis=(1, 2, 3))
        values, results = values[kept], results[kept]
    for remark in [] if wanted or where else remarks_on_outputs(outputs, results):
        notify(f"{table.path}: {remark}")
    if notice := absence_notice(outputs, results):
        notify(f"{table.path}: {notice}")

    start_date = days.origin.isoformat() if days.origin else None
    step_days = step_in_days(reading, sorter.time_name, start_date)
    problem = Problem(
        space,
        day_labels(cube.days),
        tuple(outputs),
        start_date=start_date,
        population=reading.population,
        step_days=step_days,
    )
    if reading.edges:
        problem = replace(problem, graph=Edges.read(reading.edges).graph(problem.places))
    if notice := serial_notice(problem.days, sorter.time_name):
        notify(f"{table.path}: {notice}")
    runs = Runs(Scenarios(values), results)
    used = [*taken, *sorter.used, *sorter.series, *keys]
    understood = describe_problem(
        problem,
        f"from the column {times[0]!r}" if times else "since no column is time",
        f"{sorter.run_count:,} in {len(runs):,} scenarios{sorter.source}",
        [each.name for each in besides(table, used)],
    )
    last_day = cube.days[-1] if cube.is_ragged and not start_date else None
    alike = replace(reading, outputs=outputs, grid_step=cube.grid_step, last_day=last_day, edges=None)
    return RunTable(problem, runs, understood, alike)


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


def _read_series(
    table: Table, others: list[str], inputs: list[str], reading: Reading
) -> dict[str, np.ndarray]:
    """The columns of results. Outputs that are named and are no columns may be the labels of a long table."""
    fields = dict.fromkeys(map(field_of, reading.outputs or ()))
    if any(map(table.find, fields)):
        return {name: table.numbers(table.require(name)) for name in fields}
    columns = [column for name in others if not is_bookkeeping(column := table.require(name))]
    settings = settings_columns(table, columns, inputs)
    series = {
        each.name: table.numbers(each)
        for each in columns
        if number_share(each) and each not in settings and name_key(each.name) not in names.COUNTER_NAMES
    }
    if not series:
        raise UserError(
            f"{table.path} has no output: its columns are {listed(table.names)}, and no numbers are left "
            "beside the parameters, the replicate and the day. Add a column of results."
        )
    counters = [name for name, values in series.items() if counts_rows(values)]
    return {name: values for name, values in series.items() if name not in counters} or series


def _index_times(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    time, distinct = pd.factorize(numbers, sort=True)
    # 0.1 + 0.2 in one run is 0.3 in another.
    rounded, merged = np.unique(distinct.round(DECIMALS), return_inverse=True)
    return (time, distinct) if len(rounded) == len(distinct) else (merged[time], rounded)


def _pick(
    table: Table,
    outputs: list[str],
    values: np.ndarray,
    wanted: list[str],
    space: ParameterSpace,
    columns: list[str],
) -> tuple[list[str], np.ndarray]:
    """The outputs that are wanted, by their own names or by those of their columns."""
    if outputs == ["output_0"] and len(wanted) == 1:
        return wanted, values
    if wanted and wanted != columns:
        found: dict[tuple[str, ...], list[int]] = {}
        for index, name in enumerate(outputs):
            for key in {_output_key(name), _output_key(field_of(name))}:
                found.setdefault(key, []).append(index)
        if absent := [name for name in wanted if _output_key(name) not in found]:
            raise UserError(
                f"{table.path} has no column {absent[0]!r}. Its outputs are {listed(outputs)}. Mend simulator.outputs."
            )
        picked = [(name, index) for name in wanted for index in found[_output_key(name)]]
        outputs = [
            outputs[index] if place_in(outputs[index]) and not place_in(name) else name
            for name, index in picked
        ]
        values = values[..., [index for _, index in picked]]
    if clashes := {field_of(name).lower() for name in outputs} & {name.lower() for name in space.names}:
        raise UserError(f"{table.path}: {min(clashes)!r} is both a parameter and an output. Rename one.")
    return outputs, values


def _output_key(name: str) -> tuple[str, ...]:
    """Punctuation counts in a place, or row -1 would be row 1."""
    return name_key(field_of(name)), *map(place_key, place_in(name))


def _without_empty_rows(table: Table, series: dict[str, np.ndarray]) -> tuple[Table, dict[str, np.ndarray]]:
    filled = np.zeros(len(table), bool)
    for name, values in series.items():
        if np.isnan(values).all():
            raise UserError(f"{table.path} has no value of the output {name!r}. Fill it in, or leave it out.")
        filled |= ~np.isnan(values)
    if filled.all():
        return table, series
    row = table.rows[filled.argmin()]
    notify(
        f"{table.path}, row {row}: no result is given. Such gaps ({(~filled).sum():,} in all) are left out."
    )
    return table.take(filled), {name: values[filled] for name, values in series.items()}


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
    if problem.places:
        return _frame_by_place(problem, problem.places, runs)
    scenario, replicate, day = np.nonzero(~np.isnan(runs.outputs).all(axis=3))
    frame = pd.DataFrame(problem.space.native_columns(runs.scenarios.values)).iloc[scenario]
    days = np.array(problem.days)[day]
    columns = {"replicate": replicate, "day": days}
    if problem.start_date:
        columns["date"] = (np.datetime64(problem.start_date) + np.floor(days).astype(int)).astype(str)
    for name, values in zip(problem.outputs, runs.outputs[scenario, replicate, day].T, strict=True):
        columns[name] = _counts_as_integers(values)
    return pd.concat([frame.reset_index(drop=True), pd.DataFrame(columns)], axis=1)


def _frame_by_place(problem: Problem, places: Places, runs: Runs) -> pd.DataFrame:
    """A row for each place. Labels are categories, since they repeat millions of times."""
    is_seen = ~np.isnan(runs.outputs).all(axis=3)
    labels = runs_frame(
        replace(problem, outputs=("seen",)), Runs(runs.scenarios, np.where(is_seen, 0, np.nan)[..., None])
    )
    labels = labels.iloc[:, :-1].astype(dict.fromkeys(problem.space.names, "category"))
    frame = labels.iloc[np.repeat(np.arange(len(labels)), len(places))].reset_index(drop=True)
    for axis, name in enumerate(places.axes):
        codes = np.tile(places.positions[:, axis], len(labels))
        frame[name] = pd.Categorical.from_codes(codes, pd.Index(places.coordinates(axis)))
    columns = places.spread(runs.outputs[is_seen]).reshape(len(frame), -1).T
    return frame.assign(**dict(zip(places.groups, map(_counts_as_integers, columns), strict=True)))


def _counts_as_integers(values: np.ndarray) -> np.ndarray:
    is_count = (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(np.int64) if is_count else values
