"""Which column of an observed file holds which output."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.quantities import Name, stem
from inp_lightning.data.observed.regions import REGION_NAMES
from inp_lightning.data.observed.times import time_columns
from inp_lightning.data.reading.days import stack_days
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError


@dataclass(frozen=True, eq=False)
class Series:
    """One output's value in each row. A file with one column per date gives its values no name."""

    name: str
    values: np.ndarray
    is_named: bool = True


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


def match_outputs(table: Table, problem: Problem, mapping: dict[str, str]) -> tuple[Table, dict[str, Series]]:
    times = time_columns(table, problem)
    if not times and (stacked := stack_days(table)):
        outputs = list(mapping.values()) or problem.outputs
        if len(outputs) > 1:
            raise UserError(
                f"{table.path} has one column per day, so it holds one of {listed(problem.outputs)}. "
                f"Say which, as in columns={{values: {problem.outputs[0]}}}."
            )
        return stacked[0], {outputs[0]: Series(outputs[0], stacked[1], is_named=False)}

    found = {output: table.require(name) for name, output in mapping.items()}
    for output in problem.outputs:
        if output not in found and (column := table.find(output, besides=found.values())):
            found[output] = column
    others = [
        column
        for column in table.columns
        if column not in (*times, *found.values())
        and name_key(column.name) not in (*REGION_NAMES, "population")
        and number_share(column)
    ]
    # Outputs that are no totals come first, since counts and totals alike can be fitted to them.
    for output in sorted(problem.outputs, key=lambda name: Name.of(name).says_total):
        alike = [each for each in others if _counts_alike(each, output) and each not in found.values()]
        if output not in found and alike:
            found[output] = min(
                alike, key=lambda each: Name.of(each.name).says_total != Name.of(output).says_total
            )
    unknown = [each.name for each in others if not any(_counts_alike(each, name) for name in problem.outputs)]
    if not found or (unknown and not mapping):
        fault = (
            f"the unknown output {listed(unknown)}" if unknown else f"no output among {listed(table.names)}"
        )
        pairs = [f"{column.name}: {output}" for output, column in found.items()]
        remedy = f"keep to those that match with columns={{{', '.join(pairs)}}}"
        raise UserError(
            f"{table.path} has {fault}. The surrogate predicts {listed(problem.outputs)}. Say which output a "
            f"column holds, as in columns={{{unknown[0] if unknown else 'COLUMN'}: OUTPUT}}"
            f"{f', or {remedy}' if found else ''}."
        )
    return table, {output: Series(column.name, table.numbers(column)) for output, column in found.items()}


def _counts_alike(column: Column, output: str) -> bool:
    """Whether both count the same events, such as `cum_cases` and `new_cases`. Newly infected is no census."""
    one, other = Name.of(column.name), Name.of(output)
    is_mixed = (one.census and other.events) or (other.census and one.events)
    return bool(stem(output)) and stem(column.name) == stem(output) and not is_mixed
