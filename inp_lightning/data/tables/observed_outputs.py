"""Which column of an observed file holds which output, and whether as running totals."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from inp_lightning.data.runs import Problem
from inp_lightning.data.tables.column import Column, notify
from inp_lightning.data.tables.days import CLOCK_NAMES, day_columns, stack_days
from inp_lightning.data.tables.numbers import number_share
from inp_lightning.data.tables.regions import REGION_NAMES
from inp_lightning.data.tables.spelling import listed, name_key
from inp_lightning.data.tables.table import Table
from inp_lightning.data.tables.totals import looks_cumulative, names_total, total_names
from inp_lightning.errors import UserError


@dataclass(frozen=True, eq=False)
class Series:
    """One output's value in each row. `is_total` is None where nothing says whether these are totals."""

    name: str
    values: np.ndarray
    is_total: bool | None


def checked_mapping(columns: Mapping[str, str], problem: Problem) -> dict[str, str]:
    if not isinstance(columns, Mapping):
        raise UserError(f"columns is {columns}. Write it as {{column: {problem.outputs[0]}}}.")
    outputs = {name_key(name): name for name in problem.outputs} | {name: name for name in problem.outputs}
    mapping: dict[str, str] = {}
    for column, given in columns.items():
        output = outputs.get(str(given), outputs.get(name_key(str(given))))
        if output is None:
            raise UserError(
                f"columns maps {column!r} to the unknown output {given!r}. Use {listed(problem.outputs)}."
            )
        if output in mapping.values():
            raise UserError(f"columns maps two columns to the output {output!r}. Keep one.")
        mapping[str(column)] = output
    return mapping


def time_columns(table: Table, problem: Problem) -> list[Column]:
    outputs = [table.find(name) for name in problem.outputs]
    clock = table.find(*CLOCK_NAMES, besides=outputs)
    return day_columns(table) or ([clock] if clock else [])


def match_outputs(table: Table, problem: Problem, mapping: dict[str, str]) -> tuple[Table, dict[str, Series]]:
    times = time_columns(table, problem)
    if not times and (stacked := stack_days(table)):
        outputs = list(mapping.values()) or problem.outputs
        if len(outputs) > 1:
            raise UserError(
                f"{table.path} has one column per day, so it holds one of {listed(problem.outputs)}. "
                f"Say which, as in columns={{values: {problem.outputs[0]}}}."
            )
        return stacked[0], {outputs[0]: Series(outputs[0], stacked[1], None)}

    found = {output: table.require(name) for name, output in mapping.items()}
    for names in (lambda output: [output], total_names):
        for output in problem.outputs:
            if output not in found and (column := table.find(*names(output), besides=found.values())):
                found[output] = column
    known = (
        *REGION_NAMES,
        "population",
        *(name for output in problem.outputs for name in total_names(output)),
    )
    unknown = [
        column.name
        for column in table.columns
        if column not in (*times, *found.values())
        and name_key(column.name) not in known
        and number_share(column)
    ]
    if not found or (unknown and not mapping):
        fault = (
            f"the unknown output {listed(unknown)}" if unknown else f"no output among {listed(table.names)}"
        )
        example = f"{next(iter(found.values())).name}: {next(iter(found))}" if found else None
        example = example or f"{unknown[0] if unknown else 'column'}: {problem.outputs[0]}"
        raise UserError(
            f"{table.path} has {fault}. The surrogate predicts {listed(problem.outputs)}. "
            f"Rename the column, or say which to use, as in columns={{{example}}}."
        )
    return table, {
        output: Series(
            column.name, table.numbers(column), names_total(column.name) and not names_total(output)
        )
        for output, column in found.items()
    }


def is_total(path: Path, series: Series, curves: list[np.ndarray], output: str) -> bool:
    if (
        series.is_total
        or names_total(output)
        or not looks_cumulative([series.values[rows] for rows in curves])
    ):
        return bool(series.is_total)
    if series.is_total is None:
        notify(
            f"{path}: the values hardly ever fall, so are read as running totals. "
            "If not, set cumulative=false."
        )
        return True
    notify(
        f"{path}: {series.name!r} is read as daily values, but hardly ever falls. "
        "For running totals, set cumulative=true."
    )
    return False
