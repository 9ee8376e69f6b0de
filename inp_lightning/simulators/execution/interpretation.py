"""Which stored column of a function's or a program's runs is time, and which are outputs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.places import field_of
from inp_lightning.data.reading import names
from inp_lightning.data.reading.clocks import (
    FEWEST_STEPS,
    Behaviour,
    Evidence,
    find_time,
    guessed_time,
    quoted,
)
from inp_lightning.data.reading.timeline import day_labels
from inp_lightning.data.store import Layout
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.long_results import DATES, Columns, widen

Stored = tuple[Layout, np.ndarray]

# Event times may be equal once rounded. More ties than this are rows of different things.
MOST_TIES = 0.25


class UnusableResult(ValueError):
    """The message completes the sentence "The simulator ..."."""


@dataclass(frozen=True)
class Roles:
    """Without a `time` column, the rows' own labels are the days. `notes` are what the user should be told."""

    outputs: tuple[str, ...]
    time: str | None = None
    replicate: str | None = None
    left_out: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def time_name(self) -> str | None:
        return self.time and self.time.removesuffix(DATES)


def _columns(run: Stored, simulator: Simulator) -> tuple[Columns, Sequence[str] | None]:
    """The run's columns by name, and the names of those that are wanted, if the user has said."""
    (layout, values), reading = run, simulator.reading
    labels, wanted = layout.outputs, reading.outputs or simulator.outputs
    is_array = labels == tuple(f"output_{index}" for index in range(len(labels)))
    if is_array and wanted and len(wanted) == len(labels) and not set(wanted) & set(labels):
        labels, wanted = tuple(wanted), None
    columns = dict(zip(labels, values.T, strict=True))
    return widen(columns, reading) if reading.names_column else columns, wanted


def _find(columns: Columns, name: str, key: str) -> str:
    if name in columns:
        return name
    found = [each for each in columns if name_key(each.removesuffix(DATES)) == name_key(name)]
    if not found:
        shown = listed([each.removesuffix(DATES) for each in columns], 40)
        raise UserError(
            f"simulator.{key} names {name!r}, but the simulator returns {shown}. The run is kept."
        )
    return found[0]


def find_roles(
    runs: Sequence[Stored], scenarios: Sequence[int], simulator: Simulator, known: Sequence[str] = ()
) -> Roles:
    """Judge by the runs that have the commonest columns. `known` are the outputs, where they are settled.

    Raises `UserError` where the user must choose.
    """
    reading, parsed = simulator.reading, [_columns(run, simulator) for run in runs]
    commonest = Counter(frozenset(columns) for columns, _ in parsed).most_common(1)[0][0]
    chosen = [index for index, (columns, _) in enumerate(parsed) if frozenset(columns) == commonest]
    first, wanted = parsed[chosen[0]]
    # A field is judged as a whole, by its sum over the places.
    members: dict[str, list[str]] = {}
    for name in first:
        members.setdefault(field_of(name), []).append(name)
    columns = {
        field: np.concatenate([np.sum([parsed[index][0][name] for name in own], axis=0) for index in chosen])
        for field, own in members.items()
    }
    fields = [field for field, own in members.items() if own != [field]]
    lengths = [len(next(iter(parsed[index][0].values()))) for index in chosen]
    call = np.repeat(np.arange(len(chosen)), lengths)
    scenario = np.repeat([scenarios[i] for i in chosen], lengths)

    outputs = [
        _find(columns, name, "outputs") for name in dict.fromkeys(map(field_of, known or wanted or ()))
    ]
    free = [name for name in columns if name not in (*outputs, *fields)]
    parameters = {name_key(name) for name in simulator.space.names}
    # Many tools repeat a run's parameters and number in every row.
    labels = [name for name in free if names.run_rank(name) is not None and not (columns[name] % 1).any()]
    echoes = [
        name
        for name in free
        if name_key(name) in parameters
        or (name in labels and (names.is_surely_run(name) or max(lengths) > 1))
    ]
    echoes = [name for name in echoes if not Behaviour(columns[name], call).varies]
    agents = [
        name
        for name in free
        if names.is_agent(name) and max(lengths) > 1 and Behaviour(columns[name], call).recurs
    ]
    replicate = (
        _find(columns, reading.replicate_column, "replicate_column") if reading.replicate_column else None
    )
    if reading.replicate_column is None:
        replicate = next((name for name in labels if name not in echoes and names.is_surely_run(name)), None)
    free = [name for name in free if name not in (*echoes, *agents, replicate)] or free * (
        not outputs and not fields
    )
    run = (
        call
        if replicate is None
        else np.unique([call, columns[replicate]], axis=1, return_inverse=True)[1].ravel()
    )

    time, notes = _time(columns, free, outputs or fields, scenario, run, bool(agents), simulator)
    if run.max() > call.max():
        notes.append(
            f"Each call of the simulator returns several runs, numbered by {replicate!r}, and only the first is used. "
            "Make one run a call: the study asks for its own replicates."
        )
    if not outputs:
        outputs = [name for name in free if name != time and not _is_other_clock(name, columns, time, run)]
        outputs = [*fields, *outputs]
        if agents and time:
            slot = np.unique([run, columns[time]], axis=1, return_inverse=True)[1].ravel()
            outputs = [name for name in outputs if not Behaviour(columns[name], slot).varies]
            notes.append(
                f"The simulator returns a row for each {agents[0]!r}. Only what all agents of a step share is read."
            )
    left_out = [name.removesuffix(DATES) for name in columns if name not in (*outputs, time)]
    return Roles(
        tuple(name for field in outputs for name in members[field]),
        time,
        replicate,
        tuple(left_out),
        tuple(notes),
    )


def _time(
    columns: Columns,
    free: list[str],
    outputs: list[str],
    scenario: np.ndarray,
    run: np.ndarray,
    has_agents: bool,
    simulator: Simulator,
) -> tuple[str | None, list[str]]:
    if stated := simulator.reading.time_column:
        return _find(columns, stated, "time_column"), []
    if stated is False:
        return None, []
    stored = {name.removesuffix(DATES): name for name in free}
    if days := [name for plain, name in stored.items() if names.time_rank(plain) == 0]:
        stored = {
            plain: name
            for plain, name in stored.items()
            if name == min(days, key=lambda each: each.endswith(DATES)) or name not in days
        }
    elif simulator.days is not None:
        return None, []
    evidence = Evidence(
        list(stored),
        outputs,
        [plain for plain, name in stored.items() if plain != name],
        lambda plain: columns[stored.get(plain, plain)],
        lambda _: (scenario, run),
    )
    plain, is_guess = find_time(evidence)
    if plain is None:
        return None, []
    column = Behaviour(columns[stored[plain]], run)
    if not column.varies and len(run) > run.max() + 1 and not has_agents and not days:
        return None, []  # a setting, such as the number of steps
    if names.is_span(plain) and not has_agents and np.mean(column.changes == 0) > MOST_TIES:
        return None, []  # the week that each day falls in, say
    if not is_guess:
        return stored[plain], []
    # Rows are days unless shown otherwise, and a result that no parameter moves may also count up evenly.
    signs = [column.counts, plain == free[0], column.distinct[1] - column.distinct[0] == 1]
    is_long = len(set(scenario)) > 1 and len(column.distinct) >= FEWEST_STEPS
    if is_long and column.changes.all() and np.count_nonzero(signs) >= 2:
        return stored[plain], [guessed_time(plain)]
    return None, []


def _is_other_clock(name: str, columns: Columns, time: str | None, run: np.ndarray) -> bool:
    if name.endswith(DATES) or names.time_rank(name) == 0:
        return True
    if time is None or names.time_rank(name) is None:
        return False
    at_a_time = Behaviour(columns[name], np.unique(columns[time], return_inverse=True)[1])
    return not at_a_time.varies and bool((Behaviour(columns[name], run).changes >= 0).all())


def curves(run: Stored, roles: Roles, simulator: Simulator) -> Stored:
    """The run's outputs on its own times, in order of time."""
    layout, (columns, _) = run[0], _columns(run, simulator)
    found = [
        name
        for name in columns
        if name != roles.time and field_of(name).removesuffix(DATES) not in roles.left_out
    ]
    if set(roles.outputs) - set(found) or (
        set(found) - set(roles.outputs) and not (simulator.reading.outputs or simulator.outputs)
    ):
        raise UnusableResult(
            f"returned the wrong shape: {listed(found)}, where other runs have {listed(roles.outputs)}"
        )
    if not roles.outputs:
        raise UnusableResult(f"returned no values beside {listed(list(columns))}")
    taken = {name.lower() for name in (*simulator.space.names, "replicate")}
    if clashes := [field for field in map(field_of, roles.outputs) if field.lower() in taken]:
        raise UnusableResult(f"returned {clashes[0]!r}, a name that the run table already uses. Rename it")
    values = np.array([columns[name] for name in roles.outputs]).T
    times, start_date = np.array(layout.days[: len(values)], dtype=float), layout.start_date
    if roles.time in columns:
        times, start_date = columns[roles.time], _start_date(layout, columns, roles.time)
    elif any(name.endswith(DATES) for name in columns) and simulator.days is None:
        start_date = None
    rows = np.arange(len(values))
    if roles.replicate in columns:
        rows = rows[columns[roles.replicate] == columns[roles.replicate][0]]
    if not np.isfinite(times[rows]).all():
        raise UnusableResult("returned a row with no day. Return one row per day")
    rows = _one_row_a_time(rows[np.argsort(times[rows], kind="stable")], times, values, columns, roles)
    times, values = _checked(
        times[rows], values[rows], roles.outputs, simulator.reading.after_end is not None
    )
    return Layout(day_labels(times), roles.outputs, start_date), values


def _start_date(layout: Layout, columns: Columns, time: str) -> str | None:
    if time.endswith(DATES):
        return layout.start_date
    for name, days in columns.items():
        if name.endswith(DATES) and names.time_rank(time) and not np.ptp(offsets := days - columns[time]):
            return str(np.datetime64(layout.start_date) + int(offsets[0]))
    return None


def _one_row_a_time(
    rows: np.ndarray, times: np.ndarray, values: np.ndarray, columns: Columns, roles: Roles
) -> np.ndarray:
    """Of rows that share a time, the last, if they agree or are events."""
    is_last = np.append(np.diff(times[rows]) > 0, True)
    ties = np.flatnonzero(~is_last)
    agree = np.array_equal(values[rows[ties]], values[rows[ties + 1]], equal_nan=True)
    if agree or ((times % 1).any() and len(ties) <= MOST_TIES * len(rows)):
        return rows[is_last]
    for name, cells in columns.items():
        pairs = np.unique([times[rows], cells[rows]], axis=1).shape[1]
        if pairs == len(rows) >= 2 * len(np.unique(cells[rows])) and len(columns) > 2:
            raise UserError(
                f"The simulator returns several rows for one {roles.time_name!r}, which {name!r} tells apart. If that "
                f"numbers runs, set simulator.replicate_column={quoted(name)}. If it names outputs, set "
                "simulator.names_column, and if it is time, simulator.time_column. The run is kept."
            )
    raise UnusableResult(f"returned a day twice (in {roles.time_name!r}). Return one row per day")


def _checked(
    times: np.ndarray, values: np.ndarray, outputs: Sequence[str], may_end: bool
) -> tuple[np.ndarray, np.ndarray]:
    is_gap = np.isnan(values)
    if may_end and not is_gap.all():  # the unused rows of a run that has ended
        length = np.flatnonzero(~is_gap.all(axis=1))[-1] + 1
        times, values, is_gap = times[:length], values[:length], is_gap[:length]
    faults = ~np.isfinite(values)
    if len(values) > 1 and not is_gap[0].all():
        faults[0] &= ~is_gap[0]  # a change since the row before has no first value
    if faults.any():
        row, column = np.argwhere(faults)[0]
        fault = "NaN" if is_gap[row, column] else "infinity"
        raise UnusableResult(f"returned {fault} for {outputs[column]} on day {times[row]:g}")
    return times, values
