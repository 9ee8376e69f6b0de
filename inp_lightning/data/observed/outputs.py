"""Which column of an observed file holds which output, and in which rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, product

import numpy as np
import pyarrow as pa

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.cells import holds_values
from inp_lightning.data.observed.options import ObservedOptions
from inp_lightning.data.observed.quantities import Name, stem
from inp_lightning.data.observed.regions import REGION_NAMES
from inp_lightning.data.observed.roles import Roles
from inp_lightning.data.reading import names
from inp_lightning.data.reading.days import stack_days
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, notify

STACKED = "values"  # the name of the cells of a file with one column per day
SAMPLE_SIZE_NAMES = ("sample_size", "n", "tested", "n_tested", "number_tested", "sampled", "denominator")
STANDARD_ERROR_NAMES = ("standard_error", "se", "stderr", "std_err", "std_error")
PROVISIONAL_NAMES = ("provisional", "is_provisional", "preliminary", "incomplete", "is_incomplete")
MOST_GROUPS = 500


@dataclass(frozen=True)
class Source:
    """An output's `column`, in the rows that have these `labels` by column. `name` says what it counts."""

    column: str
    name: str
    labels: Mapping[str, str] = field(default_factory=dict)

    def rows(self, table: Table) -> np.ndarray:
        held = [table.require(column).equals(label) for column, label in self.labels.items()]
        return np.all([np.ones(len(table), bool), *held], axis=0)


def checked_mapping(columns: Mapping[str, str], problem: Problem) -> dict[str, str]:
    """A column may also be mapped to what several groups' outputs start with, such as `cases` of `cases_child`."""
    outputs = {name_key(name): name for name in problem.outputs} | {name: name for name in problem.outputs}
    mapping: dict[str, str] = {}
    for column, given in columns.items():
        output = outputs.get(str(given), outputs.get(name_key(str(given))))
        if output is None and not any(name.startswith(f"{given}_") for name in problem.outputs):
            raise UserError(
                f"columns maps {column!r} to the unknown output {given!r}. Use {listed(problem.outputs)}."
            )
        if (output or given) in mapping.values():
            raise UserError(f"columns maps two columns to the output {output or given!r}. Keep one.")
        mapping[str(column)] = output or given
    return mapping


def stacked(table: Table, problem: Problem, mapping: dict[str, str]) -> tuple[Table, Source, str] | None:
    """A table with one column per day as one with a row per day, and the source and name of its one output."""
    row = table.take(np.arange(1))
    zeros = pa.array(["0"], pa.large_string())
    blank = tuple(replace(each, texts=zeros, codes=np.zeros(1, np.int32)) for each in row.columns)
    if (found := stack_days(replace(row, columns=blank))) is None:
        return None
    outputs = list(mapping.values()) or problem.outputs
    if len(outputs) > 1 or outputs[0] not in problem.outputs:
        raise UserError(
            f"{table.path} has one column per day, so it holds one of {listed(problem.outputs)}. "
            f"Say which, as in columns={{{STACKED}: {problem.outputs[0]}}}."
        )
    day, others = found[0].columns[0], found[0].names[1:]
    days = [column for column in table.columns if column.name not in others]
    cells = np.repeat(np.arange(len(table), dtype=np.int32), len(days))
    rows, starts = table.rows[cells], np.cumsum([0, *(len(each.texts) for each in days[:-1])])
    codes = (np.column_stack([each.codes for each in days]) + starts).ravel()
    values = Column(table.path, STACKED, pa.concat_arrays([each.texts for each in days]), codes, rows)
    kept = (each.take(cells, rows) for each in table.columns if each.name in others and each.name != STACKED)
    columns = (replace(day, codes=np.tile(day.codes, len(table)), rows=rows), *kept, values)
    long = replace(table, columns=columns, row_names=table.row_names and table.row_names.take(cells, rows))
    return long, Source(STACKED, outputs[0]), outputs[0]


def match_outputs(
    table: Table,
    problem: Problem,
    options: ObservedOptions,
    mapping: dict[str, str],
    roles: Roles,
    times: list[Column],
) -> dict[str, Source]:
    mapped = {table.require(name): output for name, output in mapping.items()}
    found = {output: column for column, output in mapped.items() if output in problem.outputs}
    for output in problem.outputs:
        if output not in found and (column := table.find(output, besides=[*mapped, *roles.taken(table)])):
            found[output] = column
    free = [column for column in roles.free(table) if column not in (*times, *found.values())]
    known = (*REGION_NAMES, "population", *SAMPLE_SIZE_NAMES[2:], *STANDARD_ERROR_NAMES, *PROVISIONAL_NAMES)
    others = [each for each in free if name_key(each.name) not in known and holds_values(each)]
    # Outputs that are no totals come first, since counts and totals alike can be fitted to them.
    for output in sorted(problem.outputs, key=lambda name: Name.of(name).says_total):
        alike = [each for each in others if _counts_alike(each.name, output) and each not in found.values()]
        if output not in found and alike:
            found[output] = min(alike, key=lambda each: _unlikeness(each.name, output))
    sources = {output: Source(column.name, column.name) for output, column in found.items()}
    others = [each for each in others if each not in found.values()]
    if options.group_column is not False:
        labels = [table.require(str(options.group_column))] if options.group_column else free
        values = {each: mapped.get(each, each.name) for each in others}
        sources |= _by_group(labels, values, [name for name in problem.outputs if name not in found], roles)
    used = {source.column for source in sources.values()}
    unknown = [
        each.name
        for each in others
        if each.name not in (*used, *roles.of)
        and not any(_counts_alike(each.name, name) for name in problem.outputs)
    ]
    plain = [name for name in unknown if names.holds_values(name) or name_key(name) == "observation"]
    if not sources and len(problem.outputs) == len(plain) == 1:
        notify(f"{table.path}: {plain[0]!r} is read as {problem.outputs[0]!r}, the simulator's only output.")
        sources = {problem.outputs[0]: Source(plain[0], plain[0])}
    is_unplaced = any(column.name not in used for column in mapped)
    if not sources or is_unplaced or (unknown and not mapping and len(sources) < len(problem.outputs)):
        raise _unmatched(table, problem, sources, unknown)
    roles.of |= {source.column: "observed" for source in sources.values()}
    return sources


def _unmatched(table: Table, problem: Problem, sources: dict[str, Source], unknown: list[str]) -> UserError:
    fault = f"the unknown output {listed(unknown)}" if unknown else f"no output among {listed(table.names)}"
    pairs = [f"{source.column}: {output}" for output, source in sources.items() if not source.labels]
    remedy = f"keep to those that match with columns={{{', '.join(pairs)}}}"
    return UserError(
        f"{table.path} has {fault}. The surrogate predicts {listed(problem.outputs)}. Say which output a "
        f"column holds, as in columns={{{unknown[0] if unknown else 'COLUMN'}: OUTPUT}}"
        f"{f', or {remedy}' if pairs else ''}."
    )


def _by_group(
    labels: list[Column], values: dict[Column, str], outputs: list[str], roles: Roles
) -> dict[str, Source]:
    """The outputs that a simulator would name so, had it returned these rows. `values` are named by their stems."""
    if not (outputs and values):
        return {}
    spelled = "\n".join(map(name_key, outputs))

    def is_known(label: str) -> bool:
        return bool(label) and (stem(label) or name_key(label)) in spelled

    labels = [
        each for each in labels if len(own := each.labels()[0]) <= MOST_GROUPS and any(map(is_known, own))
    ]
    labels = [each for each in labels if each not in values or names.is_stratum(each.name)]
    keys = {name_key(name): name for name in outputs} | {name: name for name in outputs}
    best: dict[str, Source] = {}
    for columns in (*combinations(labels, 1), *combinations(labels, 2)):
        codes = np.column_stack([each.labels()[1] for each in columns])
        groups = [
            {each.name: each[row] for each in columns}
            for row in np.unique(codes, axis=0, return_index=True)[1]
        ]
        found = _group_sources(values, [each for each in groups if all(map(is_known, each.values()))], keys)
        if len(found) > len(best):
            best = found
            left = [
                ", ".join(each.values())
                for each in groups
                if all(each != source.labels for source in found.values())
            ]
    if best:
        first = next(iter(best.values()))
        roles.of |= dict.fromkeys(first.labels, "the group")
        if left:
            notify(f"{labels[0].path}: the rows of {listed(left)} match no output, and are left out.")
    return best


def _group_sources(
    values: dict[Column, str], groups: list[dict[str, str]], outputs: dict[str, str]
) -> dict[str, Source]:
    """Where the labels alone name an output, any column may hold it. Then one must be named as values are."""
    offers: dict[str, list[tuple[tuple[bool, ...], Source]]] = {}
    for (column, value), group in product(values.items(), groups):
        if column.name not in group and (output := _output_of(value, group, outputs)):
            is_plain = names.holds_values(column.name) or any(map(names.holds_names, group))
            name = "_".join([column.name] * (not is_plain) + [*group.values()])
            rank = (
                value == column.name,
                is_plain and not names.holds_values(column.name),
                *_unlikeness(name, output),
            )
            offers.setdefault(output, []).append((rank, Source(column.name, name, group)))
    best = {
        output: [source for rank, source in own if rank == min(dict(own))] for output, own in offers.items()
    }
    return {output: sources[0] for output, sources in best.items() if len(sources) == 1}


def _output_of(value: str, group: dict[str, str], outputs: dict[str, str]) -> str | None:
    spellings = [names.long_output_name(value, alone, group) for alone in (False, True)]
    spellings.append("_".join([value, *group.values()]))
    for name in (*spellings, *map(name_key, spellings)):
        if name in outputs:
            return outputs[name]
    return next((each for each in outputs.values() for name in spellings if _counts_alike(name, each)), None)


def _counts_alike(column: str, output: str) -> bool:
    """Whether both count the same events, such as `cum_cases` and `new_cases`. Newly infected is no census."""
    one, other = Name.of(column), Name.of(output)
    is_mixed = (one.census and other.events) or (other.census and one.events)
    return bool(stem(output)) and stem(column) == stem(output) and not is_mixed


def _unlikeness(column: str, output: str) -> tuple[bool, bool]:
    one, other = Name.of(column), Name.of(output)
    return (one.smoothed, one.window) != (other.smoothed, other.window), one.says_total != other.says_total
