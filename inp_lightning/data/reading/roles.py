"""The role of each column in a table of runs, whether a file holds it or a simulator's calls have made it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.places import NODES, field_of, place_in, place_key
from inp_lightning.data.reading import names
from inp_lightning.data.reading.calendar_parts import refuse_restart
from inp_lightning.data.reading.clocks import counts_rows
from inp_lightning.data.reading.days import Days
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_columns import (
    BULK,
    Source,
    besides,
    confirmed_labels,
    is_bookkeeping,
    read_times,
    run_labels,
    settings_columns,
    shown,
)
from inp_lightning.data.reading.run_cube import Rows
from inp_lightning.data.reading.run_places import place_columns
from inp_lightning.data.reading.run_rows import RowSorter, name_outputs
from inp_lightning.data.reading.run_times import with_times
from inp_lightning.data.reading.timeline import DECIMALS
from inp_lightning.data.understanding import MOST_NAMES
from inp_lightning.errors import UserError

UNNAMED = "output_0"


@dataclass(frozen=True)
class Roles:
    """The columns that are no parameters, by role.

    `time` is the column of time and any that dates it, and `parts` the calendar's columns that were joined into
    it. With `headers` the table has a column per time. `names` say which output a row holds, and `values` hold it.
    `keys` link results to a design or to their files.
    """

    values: tuple[str, ...]
    time: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    headers: tuple[str, ...] = ()
    runs: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()

    @property
    def time_name(self) -> str | None:
        return self.time[0] if self.time else None

    def describe_time(self) -> str:
        if self.headers:
            return f"from the headers {self.headers[0]!r} to {self.headers[-1]!r}"
        if self.parts:
            return f"from the columns {listed(self.parts[::-1])}"
        return "".join(
            f"{words} {name!r}"
            for words, name in zip(("from the column", ", dated by"), self.time, strict=False)
        )

    def describe_columns(self, reading: Reading) -> str:
        labels = [reading.node_column or name if name in NODES else name for name in self.names]
        listings = {
            "Named by": labels,
            "Values from": self.values if labels and not self.headers else (),
            "Linked by": self.keys,
            "Not learned": self.unused,
        }
        return " ".join(f"{role}: {listed(each, MOST_NAMES)}." for role, each in listings.items() if each)


def renamed(path: Path, columns: Sequence[str], reading: Reading, is_strict: bool = True) -> list[str | None]:
    """The names under which the columns are read. None for one that is to be passed over."""
    new: list[str | None] = list(columns)
    changes: list[tuple[str, str, str | None]]
    changes = [("unused_columns", name, None) for name in reading.unused_columns or ()]
    if reading.node_column:
        changes = [("", NODES[0], None), *changes, ("node_column", reading.node_column, NODES[0])]
    for key, name, new_name in changes:
        found = [at for at, each in enumerate(columns) if field_of(each) == name]
        found = found or [at for at, each in enumerate(columns) if name_key(field_of(each)) == name_key(name)]
        if key and not found and is_strict:
            raise UserError(
                f"{path} has no column {name!r}, which simulator.{key} names. It has {listed(columns, 40)}."
            )
        for at in found:
            new[at] = new_name
    return new


class RoleFinder:
    """Finds time, places and results at once. `sort` finds the rest, given the scenario of each row of `table`."""

    def __init__(self, table: Table, source: Source) -> None:
        reading, wanted = source.reading, [*(source.reading.outputs or ()), *source.results]
        self.source, self.told_apart, self.has_ties = source, "", False
        self._places = [each.name for each in place_columns(table, source.parameters, reading)]
        self.timed = with_times(table, replace(source, keys=[*source.keys, *self._places]))
        table, times = self.timed.table, self.timed.times
        self._taken = [*source.parameters, *times, *self.timed.parts, *self._places]
        named = run_labels(table, besides(table, [*self._taken, *wanted]), reading)
        self._labels = [each.name for each in confirmed_labels(table, named, times, source)]
        self._others = [each.name for each in besides(table, [*self._taken, *self._labels, *source.keys])]
        self.table = table
        self._series = self._read_series() if self.timed.values is None else {UNNAMED: self.timed.values}
        if not source.are_calls:
            self._drop_empty_rows()

    def sort(self, scenario: np.ndarray) -> tuple[Roles, Rows, list[str], Days]:
        """The roles, where each row belongs, the outputs, and the rows' times."""
        table, source, timed = self.table, self.source, self.timed
        days = read_times(table, timed.times, source.are_calls)
        time, times = _index_times(days.numbers)
        if timed.times and not timed.parts and not days.origin and source.reading.time_column is None:
            refuse_restart(table.path, timed.times[0], days.numbers, times)
        time_name = timed.times[0] if timed.times else None
        sorter = RowSorter(
            table,
            source,
            scenario,
            time,
            times,
            self._series,
            self._labels,
            self._others,
            time_name,
            self._places,
        )
        replicate, name_columns = sorter.sort()
        self.told_apart, self.has_ties = sorter.told_apart, sorter.has_ties
        outputs, first_output = name_outputs(table, name_columns, list(sorter.series))
        labels = [each.name for each in name_columns]
        if len(labels) > len(self._places) and not source.reading.names_column:
            source.say(
                f"{table.path} is read as a long table, with an output for each {listed(labels)}: "
                f"{listed(outputs, 6)}. If that is a parameter, list it as one. If it names runs, set "
                "simulator.replicate_column."
            )
        unused = besides(table, [*self._taken, *labels, *sorter.runs, *sorter.series, *source.keys])
        roles = Roles(
            tuple(sorter.series),
            timed.times,
            timed.parts,
            timed.headers,
            tuple(sorter.runs),
            tuple(labels),
            tuple(name for name in source.keys if name not in sorter.runs),
            tuple(each.name for each in unused),
        )
        return (
            roles,
            Rows(scenario, replicate, time, times, first_output, [*sorter.series.values()]),
            outputs,
            days,
        )

    def _read_series(self) -> dict[str, np.ndarray]:
        """The columns of results. Outputs that are named and are no columns may be the labels of a long table."""
        table, source = self.table, self.source
        fields = dict.fromkeys(map(field_of, source.reading.outputs or ()))
        if any(map(table.find, fields)):
            if absent := [name for name in fields if not table.find(name)]:
                raise _no_output(table.path, absent[0], [name for name in self._others if name != BULK])
            return {name: table.numbers(table.require(name)) for name in fields}
        columns = [column for name in self._others if not is_bookkeeping(column := table.require(name))]
        settings = settings_columns(table, columns, source)
        series = {
            each.name: table.numbers(each)
            for each in columns
            # A simulator's result that is NaN throughout must be seen, and not passed over as text.
            if (number_share(each) or (source.are_calls and each.equals("nan").all()))
            and each not in settings
            and name_key(each.name) not in names.COUNTER_NAMES
        }
        if not series:
            raise UserError(
                f"{table.path} has no output: its columns are {shown(table)}, and no numbers are left beside the "
                "parameters, the replicate and the day. Add a column of results, or name one in simulator.outputs."
            )
        counters = [
            name for name, values in series.items() if counts_rows(values) and name not in source.results
        ]
        return {name: values for name, values in series.items() if name not in counters} or series

    def _drop_empty_rows(self) -> None:
        table, filled = self.table, np.zeros(len(self.table), bool)
        for name, values in self._series.items():
            if np.isnan(values).all():
                raise UserError(
                    f"{table.path} has no value of the output {name!r}. Fill it in, or leave it out."
                )
            filled |= ~np.isnan(values)
        if not filled.all():
            self.source.say(
                f"{table.path}, row {table.rows[filled.argmin()]}: no result is given. Such gaps "
                f"({(~filled).sum():,} in all) are left out."
            )
            self.table = table.take(filled)
            self._series = {name: values[filled] for name, values in self._series.items()}


def _index_times(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    time, distinct = pd.factorize(numbers, sort=True)
    # 0.1 + 0.2 in one run is 0.3 in another.
    rounded, merged = np.unique(distinct.round(DECIMALS), return_inverse=True)
    return (time, distinct) if len(rounded) == len(distinct) else (merged[time], rounded)


def pick_outputs(
    path: Path, outputs: Sequence[str], wanted: Sequence[str], parameters: Sequence[str]
) -> tuple[list[str], list[int]]:
    """The outputs that are wanted, by their own names or by those of their fields, and where they stand."""
    if list(outputs) == [UNNAMED] and len(wanted) == 1:
        outputs = wanted
    picked = list(enumerate(outputs))
    if wanted and list(wanted) != list(outputs):
        picked = []
        for name, found in zip(wanted, find_outputs(outputs, wanted), strict=True):
            if not found:
                raise _no_output(path, name, outputs)
            picked += [
                (at, outputs[at] if place_in(outputs[at]) and not place_in(name) else name) for at in found
            ]
    taken = {name.lower() for name in (*parameters, "replicate")}
    if clashes := {field_of(name).lower() for _, name in picked} & taken:
        raise UserError(f"{path}: {min(clashes)!r} is both a parameter and an output. Rename one.")
    return [name for _, name in picked], [at for at, _ in picked]


def find_outputs(outputs: Sequence[str], wanted: Sequence[str]) -> list[list[int]]:
    """Where each wanted output stands, or all places of a wanted field. The closest spelling counts."""
    exact: dict[str, list[int]] = {}
    for at, name in enumerate(outputs):
        for key in {name, field_of(name)}:
            exact.setdefault(key, []).append(at)
    loose: dict[tuple[str, ...], list[int]] = {}
    if not exact.keys() >= set(wanted):
        for name, found in exact.items():
            loose.setdefault(_output_key(name), []).extend(found)
    return [exact.get(name) or loose.get(_output_key(name), []) for name in wanted]


def _output_key(name: str) -> tuple[str, ...]:
    """`sick_young` is `young_sick`. Punctuation counts in a place, or row -1 would be row 1."""
    return "_".join(sorted(name_key(field_of(name)).split("_"))), *map(place_key, place_in(name))


def _no_output(path: Path, name: str, outputs: Sequence[str]) -> UserError:
    fields = listed(list(dict.fromkeys(map(field_of, outputs))), 40)
    return UserError(f"{path} has no column {name!r}, which simulator.outputs names. It has {fields}.")
