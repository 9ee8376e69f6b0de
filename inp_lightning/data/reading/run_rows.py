"""Which run and which output each row of a run table belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.grouping import check_repeats, first_rows, refine
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading import names
from inp_lightning.data.reading.clocks import Behaviour, counts_rows, quoted
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_columns import (
    SAMPLE_ROWS,
    Source,
    chosen_column,
    codes_of,
    count,
    is_bookkeeping,
    split,
)
from inp_lightning.data.sizes import check_study_size
from inp_lightning.errors import UserError

MOST_NAMES = 1_000
# A column's labels cross with the slots where a slot holds this many of them on average.
LEAST_CROSSING = 1.5
FULL_CROSSING = 0.9
# Event times may be equal once rounded. More ties than this are rows of different things.
MOST_TIES, FEWEST_EVENTS = 0.25, 20


@dataclass(eq=False)
class RowSorter:
    """A slot is one scenario at one time. Its rows must be told apart: as runs, or as outputs of a long table.

    `labels` are the columns named like run numbers, and `others` all that are neither parameters nor time.
    `series` loses the columns that prove to be no results.
    """

    table: Table
    source: Source
    scenario: np.ndarray
    time: np.ndarray
    times: np.ndarray
    series: dict[str, np.ndarray]
    labels: Sequence[str]
    others: Sequence[str]
    time_name: str | None
    places: Sequence[str] = ()
    used: list[str] = field(default_factory=list)
    runs: list[str] = field(default_factory=list)
    told_apart: str = ""
    has_ties: bool = False

    def sort(self) -> tuple[np.ndarray, list[Column]]:
        """Each row's replicate, and the columns that name its outputs."""
        table = self.table
        labels = [table.require(name) for name in self.labels]
        name_columns = [*(self._use(table.require(name)) for name in self.places), *self._stated_names()]
        replicate = self._number(labels[:1])
        if name_columns or not self._fills_slots_once(replicate):
            slots = refine(self.scenario, self.time)
            if not self._rows_are_days:
                self._refuse_further_time(split(table, slots, [*labels, *name_columns, *self._keys]))
            name_columns += self._find_names(
                split(table, slots, [*labels, *name_columns, *self._keys]),
                bool(labels) or self.source.are_calls,
            )
            replicate = self._tell_runs_apart(split(table, slots, name_columns), labels, name_columns)
        self._drop_other_clocks()
        self._notify_ignored()
        if name_columns:
            self._keep_values(name_columns)
        return replicate, name_columns

    @property
    def reading(self) -> Reading:
        return self.source.reading

    @property
    def _rows_are_days(self) -> bool:
        return self.source.are_calls and self.time_name is None

    @property
    def _keys(self) -> list[Column]:
        return (
            [] if self.reading.replicate_column is not None else [*map(self.table.require, self.source.keys)]
        )

    @property
    def _free(self) -> list[Column]:
        named = [self.table.find(name) for name in (*(self.reading.outputs or ()), *self.source.results)]
        columns = map(self.table.require, self.others)
        return [each for each in columns if each not in named and each.name not in self.used]

    def _fills_slots_once(self, replicate: np.ndarray) -> bool:
        shape = (count(self.scenario), count(replicate), count(self.time))
        if (size := np.prod(shape, dtype=float)) > 16 * len(replicate):
            return count(refine(refine(self.scenario, replicate), self.time)) == len(replicate)
        is_filled = np.zeros(int(size), bool)
        is_filled[np.ravel_multi_index((self.scenario, replicate, self.time), shape)] = True
        return np.count_nonzero(is_filled) == len(replicate)

    def _use(self, column: Column) -> Column:
        self.used.append(column.name)
        self.series.pop(column.name, None)
        return column

    def _number(self, labels: Sequence[Column]) -> np.ndarray:
        """Each row's rank among the runs of its scenario, in the order of their labels."""
        self.runs = [each.name for each in labels]
        if not labels:
            self.told_apart = ""
            return np.zeros(len(self.table), np.int32)
        self.told_apart = f", told apart by {listed([each.name for each in labels])}"
        run, keys = self.scenario, []
        for column in labels:
            if number_share(column):
                keys.append(self.table.numbers(column, required=True))
            else:
                column.refuse(column.missing_texts()[column.codes], "is a missing value. Fill it in")
                keys.append(column.labels()[1])
            run = refine(run, keys[-1])
        first = first_rows(run)
        order = np.lexsort([key[first] for key in reversed(keys)])
        ranks = np.empty(len(first), np.int32)
        ranks[order] = pd.Series(order).groupby(self.scenario[first][order]).cumcount()
        return ranks[run]

    def _stated_names(self) -> list[Column]:
        if stated := self.reading.names_columns:
            return [self._use(chosen_column(self.table, name, "names_column")) for name in stated]
        if self.reading.names_column is False or not any(map(names.holds_values, self.series)):
            return []
        named = [
            each
            for each in self._free
            if names.holds_names(each.name, surely=True) and not number_share(each)
        ]
        return [self._use(each) for each in named[:1] if len(each.labels()[0]) > 1]

    def _refuse_further_time(self, slots: np.ndarray) -> None:
        """A column that is named like time and divides the slots evenly numbers no runs, and names no outputs."""
        table, clocks = self.table, [each for each in self._free if names.time_rank(each.name) is not None]
        for column in clocks if self.reading.time_column is not False else ():
            sizes = np.bincount(split(table, slots, [column]))
            recurs = 2 * len(column.labels()[0]) <= len(table)
            if (
                not recurs
                or len(sizes) == count(slots)
                or np.ptp(sizes)
                or list(self.series) == [column.name]
            ):
                continue
            if not number_share(column):
                raise UserError(
                    f"{column.place(0)}: {column[0]!r} seems to be a time, but is not a number or date. Write "
                    "numbers, or dates such as 2020-06-22. If it is not a time, name it in simulator.names_column."
                )
            if self.time.any() and self.reading.replicate_column is None:
                raise UserError(
                    f"{table.path}: time seems to be spread over {self.time_name!r} and {column.name!r}. Add one "
                    "column that rises through a run, and name it in simulator.time_column."
                )

    def _find_names(self, slots: np.ndarray, knows_runs: bool) -> list[Column]:
        """The columns that make a table long: each of their labels has a row of its own in a slot."""
        found: list[Column] = []
        for column in self._free if self.reading.names_column is not False else ():
            is_text = not number_share(column) and not column.missing_texts().all()
            may_label = (
                is_text or names.is_stratum(column.name) or names.holds_names(column.name, surely=True)
            )
            if not may_label or any(map(names.is_agent, self.others)):
                continue
            labels, codes = column.labels()
            finer = refine(slots, codes)
            is_crossed = LEAST_CROSSING * count(slots) <= count(finer) >= len(labels) * count(slots) / 2
            if not is_crossed or len(labels) > MOST_NAMES or all(map(names.is_numbered_run, labels)):
                continue
            if not is_text and not self._numbers_rows_alike(column, slots, finer):
                continue
            is_named = names.holds_names(column.name) or names.is_stratum(column.name)
            if self._rows_are_days and not (is_text and is_named and not np.ptp(np.bincount(finer))):
                continue
            if not (knows_runs or is_named or any(map(names.holds_values, self.series))):
                raise UserError(f"{self.table.path}: {_question(column)}")
            found.append(self._use(column))
            slots = finer
        return found

    def _numbers_rows_alike(self, column: Column, slots: np.ndarray, finer: np.ndarray) -> bool:
        """Whether `age`, say, labels other columns' values and is no result: slots hold all of its values alike."""
        is_full = count(finer) >= FULL_CROSSING * len(column.labels()[0]) * count(slots)
        is_even = not np.ptp(np.bincount(finer))
        return is_full and is_even and count(slots) > 1 and any(name != column.name for name in self.series)

    def _tell_runs_apart(
        self, slots: np.ndarray, labels: list[Column], name_columns: list[Column]
    ) -> np.ndarray:
        table, keys = self.table, self._keys
        most = count(split(table, slots, [*labels, *keys]))
        options = [*([each] for each in labels), labels, *([each] for each in keys), [*labels, *keys]]
        labels = next(each for each in options if count(split(table, slots, each)) == most)
        if self._rows_are_days:
            return self._number(labels)
        agent = next((each for each in self._free if names.is_agent(each.name)), None)
        if most < len(table) and not agent and (number := self._find_run_number(slots, labels)):
            labels = [*labels, number]
        if agent and most < len(table):
            self._keep_what_agents_share(agent, split(table, slots, labels))
        elif not labels and most < len(table) and not self.source.are_calls:
            return self._count_repeats(slots, name_columns)
        replicate = self._number(labels)
        if count(slots := refine(slots, replicate)) < len(table) and not agent:
            self._check_repeats(slots, labels)
        return replicate

    def _find_run_number(self, slots: np.ndarray, labels: list[Column]) -> Column | None:
        """A column of any name that numbers the rows of each slot, as runs would."""
        if self.reading.replicate_column is not None or self.source.are_calls:
            return None
        table, has_time = self.table, self.time.any()
        runs, slots = split(table, self.scenario, labels), split(table, slots, labels)
        most = np.zeros(count(runs), int)
        np.maximum.at(most, runs[first_rows(slots)], np.bincount(slots))
        for column in self._free:
            keys = codes_of(table, column)
            if is_bookkeeping(column) or list(self.series) == [column.name] or not np.isfinite(keys).all():
                continue
            if (keys % 1).any() or count(refine(slots, keys)) < len(table):
                continue
            first = first_rows(refine(runs, keys))
            # With times of their own, runs share few slots.
            if len(first) > (max(most.sum(), len(table) // 4) if has_time else most.sum()):
                continue
            is_text = not number_share(column)
            counts = not is_text and most.max() > 2 - has_time and Behaviour(keys[first], runs[first]).counts
            if counts or (has_time and not labels and (is_text or len(np.unique(keys)) == len(first))):
                self.source.say(
                    f"{table.path}: {column.name!r} tells apart rows of the same scenario and day, so it is read as "
                    "the run's number. If it is a parameter, list it as one. If it is time, set "
                    f"simulator.time_column={quoted(column.name)}."
                )
                return self._use(column)
        return None

    def _keep_what_agents_share(self, agent: Column, slots: np.ndarray) -> None:
        first = first_rows(slots)[slots]
        self.series.pop(agent.name, None)
        own = [
            name
            for name, each in self.series.items()
            if not np.array_equal(each, each[first], equal_nan=True)
        ]
        if len(own) == len(self.series) or (own and self.reading.outputs):
            raise UserError(
                f"{self.table.path} has a row for each agent ({agent.name!r}), and {listed(own)} differs between "
                "them. Give one row for each run and step, with the agents counted or summed."
            )
        self.series = {name: values for name, values in self.series.items() if name not in own}
        self.source.say(
            f"{self.table.path} has a row for each {agent.name!r}. Only what all agents of a step share is read."
        )

    def _count_repeats(self, slots: np.ndarray, name_columns: list[Column]) -> np.ndarray:
        table = self.table
        replicate = pd.Series(slots).groupby(slots).cumcount().to_numpy()
        if not self.time.any():
            self.told_apart = ", a row each"
            self._remark_on_curves(replicate, slots)
            return replicate
        if (in_turn := self._runs_in_turn(name_columns)) is not None:
            replicate = in_turn
        self.told_apart = ", in file order"
        if self.reading.replicate_column is None and replicate.any():
            self.source.say(
                f"{table.path}, row {table.rows[(replicate > 0).argmax()]} repeats a scenario and day, and "
                "there is no column 'replicate'. Repeats are read as further runs, in file order."
            )
        return replicate

    def _remark_on_curves(self, place: np.ndarray, slots: np.ndarray) -> None:
        if self.reading.time_column is not None or self.time_name:
            return
        rows = Behaviour(place[:SAMPLE_ROWS].astype(float), slots[:SAMPLE_ROWS])
        if curves := [name for name, values in self.series.items() if rows.orders(values[:SAMPLE_ROWS])]:
            self.source.say(
                f"{self.table.path}: no column is time, so each row is read as a whole run, but {curves[0]!r} "
                "moves from row to row as a curve does. If the rows are days, add a column 'day'."
            )

    def _runs_in_turn(self, name_columns: list[Column]) -> np.ndarray | None:
        """Each row's run where runs follow one another, so that each begins as time falls back to the start."""
        series = split(self.table, self.scenario, name_columns)
        steps = pd.Series(self.time).groupby(series).diff()
        if (steps > 0).sum() < (1 - MOST_TIES) * (steps >= 0).sum() or (steps > 0).sum() < (steps < 0).sum():
            return None
        restarts = (steps < 0) | ((steps == 0) & (self.time == 0))
        replicate = restarts.groupby(series).cumsum().to_numpy()
        is_tied = (steps == 0) & ~restarts
        if self.time[restarts].max(initial=0) > MOST_TIES * self.time.max() or (
            is_tied.any() and not self._has_event_times
        ):
            return None
        return replicate

    @property
    def _has_event_times(self) -> bool:
        """Whether times are so many that two rows of a run can share one by rounding, or at a jump."""
        return count(self.time) > FEWEST_EVENTS and bool((self.times % 1).any())

    def _check_repeats(self, slots: np.ndarray, labels: list[Column]) -> None:
        table = self.table
        if self._has_event_times and count(slots) >= (1 - MOST_TIES) * len(table):
            return  # the later row holds
        if self.source.are_calls:
            for column in self._free:
                finer = split(table, slots, [column])
                if (
                    list(self.series) != [column.name]
                    and self._numbers_rows_alike(column, slots, finer)
                    and count(finer) > count(slots)
                ):
                    raise UserError(f"{table.path}: {_question(column)}")
            self.has_ties = count(slots) < (1 - MOST_TIES) * len(table)
            return  # a run that has a day twice fails alone
        remedy = "List every parameter, and give each run of a scenario its own replicate number"
        if labels:
            remedy = (
                f"Runs are told apart by {listed([each.name for each in labels])}. {remedy}, or name another "
                "column, or false, in simulator.replicate_column"
            )
        if self.time_name is None:
            remedy += ". No column is read as time: if one is, name it in simulator.time_column"
        for column in self._free:
            finer = split(table, slots, [column])
            if (
                count(finer) == len(table)
                and 4 * len(column.labels()[0]) <= len(table)
                and list(self.series) != [column.name]
            ):
                remedy = _question(column).removesuffix(".")
                break
        check_repeats(table, slots, list(self.series.values()), "scenario, replicate and day", remedy)

    def _drop_other_clocks(self) -> None:
        """Columns such as `year` beside the time, and counters of scenarios or runs under any name."""
        if self.reading.outputs or not self.time.any():
            return
        for name, values in list(self.series.items()):
            if len(self.series) > 1 and (self._follows_time(name, values) or self._counts_scenarios(values)):
                del self.series[name]

    def _follows_time(self, name: str, values: np.ndarray) -> bool:
        if names.time_rank(name) is None:
            return False
        by_time = np.empty(len(self.times))
        by_time[self.time] = values
        is_telling = len(values) > len(by_time) or (np.diff(by_time) >= 0).all()
        return bool(is_telling) and np.array_equal(values, by_time[self.time])

    def _counts_scenarios(self, values: np.ndarray) -> bool:
        if values[0] != values[1]:
            return False
        by_scenario = values[first_rows(self.scenario)]
        return counts_rows(by_scenario) and np.array_equal(values, by_scenario[self.scenario])

    def _notify_ignored(self) -> None:
        ignored = [
            each.name
            for each in self._free
            if each.name not in self.series
            and not is_bookkeeping(each)
            and (
                not number_share(each)
                or name_key(each.name) in names.COUNTER_NAMES
                or counts_rows(self.table.numbers(each))
            )
        ]
        if ignored and not self.reading.outputs:
            self.source.say(
                f"{self.table.path}: columns of text or row numbers are ignored: {listed(ignored)}."
            )

    def _keep_values(self, columns: list[Column]) -> None:
        """Of a long table's other columns, those that hold its values."""
        if not self.series:
            raise UserError(f"{self.table.path} has no column of values beside {columns[0].name!r}. Add one.")
        if tuple(self.series) != self.reading.outputs and len(columns) > len(self.places):
            self.series = {
                name: each for name, each in self.series.items() if names.holds_values(name)
            } or self.series


def name_outputs(
    table: Table, columns: Sequence[Column], values: Sequence[str]
) -> tuple[list[str], np.ndarray | int]:
    """The outputs that the `columns` name for the columns of `values`, and the index of each row's first."""
    if not columns:
        return list(values), 0
    for column in columns:
        column.refuse(column.equals(""), "names no output. Name one in every row")
        labels, codes = column.labels()
        if max(map(len, labels)) > names.LONGEST_SYMBOL:
            column.refuse_twins(labels, codes, "name", "Spell them alike")
    label = split(table, np.zeros(len(table), np.int32), columns)
    check_study_size(1, count(label) * len(values))
    outputs = [
        names.long_output_name(value, len(values) == 1, {each.name: each[row] for each in columns})
        for row in first_rows(label)
        for value in values
    ]
    if len(set(outputs)) < len(outputs) or {"day", "replicate"} & {name.lower() for name in outputs}:
        raise UserError(f"{table.path}: the outputs {listed(outputs)} need names of their own. Rename them.")
    return outputs, label * len(values)


def _question(column: Column) -> str:
    return (
        f"The column {column.name!r} ({listed(column.labels()[0], 3)}) tells apart rows of the same scenario and "
        f"day. If it names outputs, set simulator.names_column={quoted(column.name)}. If it names runs, set "
        "simulator.replicate_column, and if it is time, simulator.time_column. If it is a parameter, list it as one."
    )
