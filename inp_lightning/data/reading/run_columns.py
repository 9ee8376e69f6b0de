"""What each column of a run table is: time, a run's number, a setting, or a result."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
import pyarrow as pa

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.grouping import refine
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading import names
from inp_lightning.data.reading.clocks import (
    FEWEST_STEPS,
    SAME_MOMENT,
    Behaviour,
    Clock,
    Evidence,
    behaviour,
    compared,
    counts_rows,
    find_time,
    quoted,
)
from inp_lightning.data.reading.days import (
    Days,
    day_columns,
    holds_dates,
    read_days,
    read_moments,
    without_unit,
)
from inp_lightning.data.reading.options import Reading
from inp_lightning.errors import UserError, notify

SAMPLE_ROWS = 200_000
CALL, BULK = "call of the simulator", "other outputs"  # columns that are added to judge calls by


@dataclass(frozen=True, eq=False)
class Source:
    """What is known of a table of runs before its columns are judged.

    `keys` are the columns that name a file or a design's row, and `results` those that can only be results.
    With `are_calls`, the `parameters` tell apart the calls of a simulator, each of which is one run.
    """

    parameters: Sequence[str]
    reading: Reading
    keys: Sequence[str] = ()
    results: Sequence[str] = ()
    are_calls: bool = False
    say: Callable[[str], None] = notify


def codes_of(table: Table, column: Column) -> np.ndarray:
    """Keys that are equal where the cells are, and that sort as numbers do."""
    return (
        np.nan_to_num(table.numbers(column), nan=-np.inf) if number_share(column) == 1 else column.labels()[1]
    )


def count(groups: np.ndarray) -> int:
    return int(groups.max()) + 1


def split(table: Table, groups: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    for column in columns:
        groups = refine(groups, codes_of(table, column))
    return groups


def besides(table: Table, taken: Sequence[str]) -> list[Column]:
    found = [table.find(name) for name in taken]
    return [column for column in table.columns if column not in found]


def chosen_column(table: Table, name: str, key: str) -> Column:
    if column := table.find(name):
        return column
    raise UserError(
        f"{table.path} has no column {name!r}, which simulator.{key} names. It has {shown(table)}."
    )


def shown(table: Table) -> str:
    return listed([name for name in table.names if name not in (CALL, BULK)], 40)


def run_labels(table: Table, free: Sequence[Column], reading: Reading) -> list[Column]:
    """The columns whose names say that they number runs, the likeliest first."""
    labels = [
        each for each in free if names.run_rank(each.name) is not None and _may_number_runs(table, each)
    ]
    labels.sort(key=lambda each: names.run_rank(each.name) or 0)
    if reading.replicate_column:
        return [chosen_column(table, reading.replicate_column, "replicate_column")]
    return [] if reading.replicate_column is False else labels


def _may_number_runs(table: Table, column: Column) -> bool:
    if names.is_surely_run(column.name) or not number_share(column):
        return True
    numbers = np.unique(table.numbers(column))
    return not (numbers % 1).any() and np.ptp(numbers) < 2 * len(numbers)


def confirmed_labels(
    table: Table, labels: Sequence[Column], times: Sequence[str], source: Source
) -> list[Column]:
    """Without the columns, such as `sample`, whose names may be a result's and whose values are a result's."""
    doubtful = [each for each in labels if not names.is_surely_run(each.name) and number_share(each)]
    if source.reading.replicate_column or not doubtful:
        return list(labels)
    scenario = split(table, np.zeros(len(table), np.int32), [*map(table.require, source.parameters)])
    time = read_times(table, times, source.are_calls).numbers

    def numbers_runs(column: Column) -> bool:
        run = split(table, scenario, [column])
        if source.are_calls and not np.ptp(time):
            return count(run) == count(scenario) < len(table)
        if not np.ptp(time):
            return not np.ptp(np.bincount(run))
        clock = Behaviour(time, run)
        is_blocked = np.count_nonzero(np.diff(run)) < count(run) <= len(table) / 2
        return bool(clock.fills_a_grid or is_blocked or clock.covers_most_times)

    return [each for each in labels if each not in doubtful or numbers_runs(each)]


def find_clock(table: Table, outputs: Sequence[Column], source: Source) -> Clock:
    """The column of time. `outputs` are known to be results."""
    reading = source.reading
    if reading.time_column is False:
        return Clock()
    taken = [*map(table.require, source.parameters), *outputs]
    given = [table.find(name) for name in (*reading.stated, *source.keys)]
    free = [each for each in table.columns if each not in taken and each not in given]
    dated = [each.name for each in free if holds_dates(each)]
    days = [each.name for each in day_columns(table, [*taken, *given])]
    if reading.time_column:
        time = chosen_column(table, reading.time_column, "time_column")
        if holds_dates(time) or not dated:
            return Clock(time.name)
    elif (
        days and not dated and [each.name for each in free if names.time_rank(each.name) is not None] == days
    ):
        return Clock(days[0])
    candidates = [each.name for each in free if each.name in dated or number_share(_bare(each))]
    sample = _Sample(table, source, [each.name for each in taken])
    evidence = Evidence(
        candidates, [each.name for each in outputs], dated, cache(sample.values), sample.groups
    )
    if reading.time_column:
        return compared(time.name, evidence, is_stated=True)
    if (clock := find_time(evidence)).name is None and not days and not source.are_calls:
        _refuse_unnamed_times(table, evidence)
    return clock if clock.name or not days else Clock(days[0])


def _bare(column: Column) -> Column:
    return column if names.time_rank(column.name) is None else without_unit(column)


def _refuse_unnamed_times(table: Table, evidence: Evidence) -> None:
    """Event times under an unknown name would make each row a run of its own."""
    for name in evidence.names:
        if (
            name in evidence.dated
            or names.is_identifier(name)
            or names.is_agent(name)
            or names.is_stratum(name)
            or len(evidence.names) + len(evidence.outputs) < 2
        ):
            continue
        column, _ = behaviour(name, evidence)
        is_long = (
            np.count_nonzero(column.changes) >= FEWEST_STEPS * count(column.groups)
            if column.varies
            else False
        )
        if is_long and column.groups.any() and column.rises and not counts_rows(column.values):
            raise UserError(
                f"{table.path} has no column that is plainly time, but {name!r} rises from row to row in every "
                f"scenario. If it is time, set simulator.time_column={quoted(name)}. If each row is a whole run, set "
                "simulator.time_column=false."
            )


@dataclass(eq=False)
class _Sample:
    """Whole scenarios of a table, enough to judge its columns by."""

    whole: Table
    source: Source
    taken: Sequence[str]
    _runs: dict[tuple[str, ...], np.ndarray] = field(default_factory=dict)

    @cached_property
    def table(self) -> Table:
        if len(self.whole) <= SAMPLE_ROWS or not self.source.parameters:
            return self.whole
        codes = self.whole.require(self.source.parameters[0]).labels()[1]
        levels = np.searchsorted(np.cumsum(np.bincount(codes)), SAMPLE_ROWS)
        return self.whole.take(np.flatnonzero(codes <= max(levels, 1)))

    @cached_property
    def scenario(self) -> np.ndarray:
        columns = [self.table.require(name) for name in self.source.parameters]
        return split(self.table, np.zeros(len(self.table), np.int32), columns)

    @cached_property
    def labels(self) -> list[Column]:
        free = [each for each in self.table.columns if each.name not in self.taken]
        labels = run_labels(self.table, free, self.source.reading)
        sure = [each for each in labels if names.is_surely_run(each.name)]
        if self.source.are_calls or count(split(self.table, self.scenario, sure)) > count(self.scenario):
            labels = sure
        return [*labels, *map(self.table.require, self.source.keys)]

    def values(self, name: str) -> np.ndarray:
        column = self.table.require(name)
        return read_moments(column) if holds_dates(column) else self.table.numbers(_bare(column))

    def groups(self, besides: str) -> tuple[np.ndarray, np.ndarray | None]:
        labels = [each for each in self.labels if each.name != besides]
        key = tuple(each.name for each in labels)
        if key not in self._runs:
            self._runs[key] = split(self.table, self.scenario, labels)
        # Labels that tell nothing apart may be those of scenarios, and say nothing of runs.
        is_telling = count(self._runs[key]) > count(self.scenario) or any(map(_names_runs, key))
        return self.scenario, self._runs[key] if is_telling or self.source.are_calls else None


def _names_runs(name: str) -> bool:
    return names.run_rank(name) is not None and "seed" not in name.lower()


def read_times(
    table: Table, times: Sequence[str], are_calls: bool = False, keeps_hours: bool = False
) -> Days:
    """Each row's time. In a file's column `date`, times of day may be those of writing, and are refused."""
    if not times:
        return Days(np.zeros(len(table)))
    columns = [table.require(name) for name in times]
    time = columns[0]
    if holds_dates(time) and (are_calls or names.time_rank(time.name) != 0):
        moments = read_moments(time)
        if keeps_hours or len(np.unique(moments)) > len(np.unique(np.floor(moments))):
            days = read_days(table, [_without_clock(time)])
            return replace(days, numbers=(days.numbers + moments % 1).round(8))
    elif not holds_dates(time) and not number_share(without_unit(time)):
        time.refuse(
            ~time.missing_texts()[time.codes], "is no time. Use day numbers or ISO dates such as 2020-06-22"
        )
    days = read_days(table, [time])
    if (
        len(columns) > 1
        and np.ptp(origins := read_moments(columns[1]) - days.numbers) < SAME_MOMENT
        and origins[0] >= 1
    ):
        return replace(days, origin=datetime.date.fromordinal(int(origins[0] + SAME_MOMENT)))
    return days


def _without_clock(column: Column) -> Column:
    texts = [re.sub(r"[T ]\d{1,2}:\d\d.*", "", text) for text in column.texts.to_pylist()]
    return replace(column, texts=pa.array(texts, column.texts.type))


def is_bookkeeping(column: Column) -> bool:
    """Whether the name says that a column labels rows, and is no result."""
    return name_key(column.name) in names.SCENARIO_NAMES or names.is_surely_run(column.name)


def settings_columns(table: Table, columns: Sequence[Column], source: Source) -> list[Column]:
    """Those of the `columns` in which BehaviorSpace and Mesa's `batch_run` repeat a model's settings."""
    keys = [name_key(name) for name in table.names]
    if keys[0] == "run_number" and "[step]" in table.names:
        settings = [each for each in table.columns[: table.names.index("[step]")] if each in columns]
    elif keys[:3] == ["runid", "iteration", "step"]:
        settings = _mesa_settings(table, columns, [*map(table.require, source.parameters)])
    else:
        return []
    if varied := [each.name for each in settings if len(each.labels()[0]) > 1]:
        source.say(
            f"{table.path}: {listed(varied)} differs between runs like a setting, but is not in "
            "simulator.parameters. Runs that differ only in that are read as replicates."
        )
    return settings


def _mesa_settings(table: Table, columns: Sequence[Column], parameters: list[Column]) -> list[Column]:
    """Settings stand before reporters. Each holds for a whole run, and is crossed with all the others."""
    whole = np.zeros(len(table), np.int32)
    run, trial = split(table, whole, table.columns[:1]), split(table, whole, [table.columns[1], *parameters])
    last_listed, settings = max(map(table.columns.index, parameters), default=0), []
    for place, column in enumerate(table.columns):
        if place < 3 or column not in columns:
            continue
        is_crossed = count(split(table, trial, [column])) == count(trial) * len(column.labels()[0])
        is_setting = is_crossed and count(split(table, run, [column])) == count(run)
        if not is_setting or (place > last_listed and column.equals("0").all()) or column is columns[-1]:
            break
        settings.append(column)
    return settings
