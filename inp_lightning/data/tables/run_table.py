"""Run tables: one column per parameter, `replicate`, `day`, and one column per output."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import Parameter, ParameterSpace
from inp_lightning.data.tables.column import Column, notify
from inp_lightning.data.tables.days import (
    CLOCK_NAMES,
    Days,
    day_columns,
    day_labels,
    read_days,
    stack_days,
)
from inp_lightning.data.tables.grouping import check_repeats, first_rows, refine
from inp_lightning.data.tables.limits import check_size
from inp_lightning.data.tables.numbers import number_share
from inp_lightning.data.tables.parameters import (
    ParameterSpecs,
    declared_parameters,
    infer_parameter,
    notify_outside_range,
    parameter_values,
)
from inp_lightning.data.tables.reader import read_table
from inp_lightning.data.tables.spelling import listed, name_key
from inp_lightning.data.tables.table import Table
from inp_lightning.errors import UserError

REPLICATE_NAMES = ("replicate", "rep", "replication", "run", "run_id", "seed")
LABEL_NAMES = (*REPLICATE_NAMES, "scenario", "scenario_id")
COUNTER_NAMES = ("id", "index")


def read_runs(
    path: str | Path, parameters: ParameterSpecs, outputs: Sequence[str] | None = None
) -> tuple[Problem, Runs]:
    """The table's scenarios in order of first appearance. By default, all other numbers are outputs."""
    declared = declared_parameters(parameters)
    names = [outputs] if isinstance(outputs, str) else [str(name) for name in outputs or ()]
    table = read_table(path, [*declared, *names, "replicate", "day", "date"])
    table, series = _read_outputs(table, list(declared), names)
    table, series = _without_empty_rows(table, series)
    space, values, scenario = _read_scenarios(table, declared)

    taken = [table.find(name) for name in (*declared, *series)]
    times = _time_columns(table, taken)
    days = read_days(table, times) if times else Days(np.zeros(len(table)))
    day, distinct_days = pd.factorize(days.numbers, sort=True)
    labels = table.find(*REPLICATE_NAMES, besides=taken)
    replicate = (
        _number_replicates(table, labels, scenario) if labels else _count_repeats(table, scenario, day)
    )

    shape = (len(values), int(replicate.max()) + 1, len(distinct_days))
    remedy = "It has {:,} scenarios, up to {:,} replicates and {:,} days. Use fewer, and the same days in all"
    check_size(table.path, remedy.format(*shape), cells=shape[0] * shape[1] * shape[2] * len(series))
    slots = np.ravel_multi_index((scenario, replicate, day), shape)
    check_repeats(
        table,
        slots,
        list(series.values()),
        "scenario, replicate and day",
        "List every parameter, and give each run of a scenario its own replicate number",
    )
    cube = np.full((*shape, len(series)), np.nan)
    for index, column in enumerate(series.values()):
        cube.reshape(-1, len(series))[slots, index] = column
    if not names:
        _notify_forgotten_parameters(table.path, list(series), cube)
    start_date = days.origin.isoformat() if days.origin else None
    problem = Problem(space, day_labels(distinct_days), tuple(series), start_date=start_date)
    return problem, Runs(Scenarios(values), cube)


def _time_columns(table: Table, taken: Sequence[Column | None]) -> list[Column]:
    """A column `time` is the day only if its values recur, since it may also be a result."""
    if columns := day_columns(table, taken):
        return columns
    clock = table.find(*CLOCK_NAMES, besides=taken)
    return [clock] if clock and 2 * len(clock.texts.unique()) <= len(table) else []


def _read_outputs(
    table: Table, parameters: list[str], names: list[str]
) -> tuple[Table, dict[str, np.ndarray]]:
    taken = [table.require(name) for name in parameters]
    named = [table.find(name) for name in names]
    if clashes := [column.name for column in named if column in taken and column]:
        raise UserError(f"{clashes[0]!r} is listed both as a parameter and as an output. Choose one.")
    times = _time_columns(table, [*taken, *named])
    if not times and len(names) <= 1 and not any(named) and (stacked := stack_days(table, taken)):
        return stacked[0], {names[0] if names else "output_0": stacked[1]}
    if names:
        return table, {name: table.numbers(table.require(name)) for name in names}
    others = [
        each
        for each in table.columns
        if each not in (*taken, *times) and name_key(each.name) not in LABEL_NAMES
    ]
    numeric = [
        column for column in others if number_share(column) and name_key(column.name) not in COUNTER_NAMES
    ]
    if not numeric:
        raise UserError(
            f"{table.path} has no output: its columns are {listed(table.names)}, and no numbers are left "
            "beside the parameters, the replicate and the day. Add a column of results."
        )
    if ignored := [column.name for column in others if column not in numeric]:
        notify(f"{table.path}: columns of text or row numbers are ignored: {listed(ignored)}.")
    return table, {column.name: table.numbers(column) for column in numeric}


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


def _number_replicates(table: Table, labels: Column, scenario: np.ndarray) -> np.ndarray:
    """Each row's rank among the replicate labels of its scenario."""
    if number_share(labels):
        keys = table.numbers(labels, required=True)
    else:
        labels.refuse(labels.missing_texts()[labels.codes], "is a missing value. Fill it in")
        keys = labels.labels()[1]
    run = refine(scenario, keys)
    first = first_rows(run)
    ranks = pd.Series(keys[first]).groupby(scenario[first]).rank(method="first")
    return (ranks.to_numpy(np.int32) - 1)[run]


def _count_repeats(table: Table, scenario: np.ndarray, day: np.ndarray) -> np.ndarray:
    slots = pd.Series(refine(scenario, day))
    replicate = slots.groupby(slots).cumcount().to_numpy()
    if replicate.any() and day.any():
        notify(
            f"{table.path}, row {table.rows[(replicate > 0).argmax()]} repeats a scenario and day, and "
            "there is no column 'replicate'. Repeats are read as further runs, in file order."
        )
    return replicate


def _notify_forgotten_parameters(path: Path, names: list[str], cube: np.ndarray) -> None:
    if cube.shape[2] == 1:
        return
    for index, name in enumerate(names):
        low, high = (extreme.reduce(cube[..., index], axis=(1, 2)) for extreme in (np.fmin, np.fmax))
        if (low == high).all() and np.ptp(low):
            notify(
                f"{path}: {name!r} is read as an output, but changes only between scenarios. "
                "If it is a parameter, list it as one."
            )


def runs_frame(problem: Problem, runs: Runs) -> pd.DataFrame:
    """The run table of `runs`. Gaps in every output, and absent replicates, have no row."""
    scenario, replicate, day = np.nonzero(~np.isnan(runs.outputs).all(axis=3))
    frame = pd.DataFrame(problem.space.native_columns(runs.scenarios.values)).iloc[scenario]
    days = np.array(problem.days)[day]
    columns = {"replicate": replicate, "day": days}
    if problem.start_date:
        columns["date"] = (np.datetime64(problem.start_date) + np.floor(days).astype(int)).astype(str)
    for name, values in zip(problem.outputs, runs.outputs[scenario, replicate, day].T, strict=True):
        is_count = (np.abs(values) < 2**53).all() and not (values % 1).any()
        columns[name] = values.astype(np.int64) if is_count else values
    return pd.concat([frame.reset_index(drop=True), pd.DataFrame(columns)], axis=1)
