"""Reading a store's runs onto the study's days and outputs, and saying how."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from inp_lightning.data.inputs import declared
from inp_lightning.data.places import find_places
from inp_lightning.data.reading.clocks import quoted, remarks_on_outputs
from inp_lightning.data.reading.names import time_rank
from inp_lightning.data.reading.timeline import (
    DECIMALS,
    End,
    Timeline,
    common_days,
    day_labels,
    ending_notices,
    grid_notice,
    serial_notice,
    step_in_days,
)
from inp_lightning.data.runs import Graph, Problem
from inp_lightning.data.sizes import check_study_size
from inp_lightning.data.store import Attempt, Layout, RunStore
from inp_lightning.data.understanding import describe_problem, write_understood
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.interpretation import (
    Roles,
    Stored,
    UnusableResult,
    curves,
    find_roles,
)
from inp_lightning.simulators.table import TableSimulator

Announce = Callable[[list[str]], None]

# Days that this share of the first runs agree on are the study's, whatever the others do.
CLEAR_MAJORITY = 0.8


@dataclass(frozen=True, eq=False)
class Outcome:
    """An attempt's (day, output) `values`, or its `fault`."""

    values: np.ndarray | None = None
    fault: str | None = None
    end: End = End.WHOLE
    is_resampled: bool = False


class Interpreter:
    """Infers the days and outputs from the first batch. The manifest then holds them until the `Reading` changes."""

    def __init__(self, simulator: Simulator, store: RunStore, announce: Announce | None = None) -> None:
        self._simulator, self._store, self._announce = simulator, store, announce
        self.layout: Layout | None = None
        self._roles = Roles(())
        self._grid_step: float | None = None
        self._outcomes: dict[Attempt, Outcome] = {}
        self._told: set[object] = set()
        self.understood: list[str] = []
        self.described: Problem | None = None
        self._planned_runs, self._edges = 1, None
        if simulator.reading.edges and not isinstance(simulator, TableSimulator):
            from inp_lightning.data.reading.edges import Edges  # brings pandas, which workers do without

            self._edges = Edges.read(simulator.reading.edges)
        # These change no day and no output.
        unread = dict.fromkeys(("after_end", "step_days", "edges", "population", "inputs", "bounds"))
        settings = asdict(replace(simulator.reading, **unread))
        self._settings = json.loads(
            json.dumps({key: each for key, each in settings.items() if each is not None}, default=float)
        )
        manifest = store.read_manifest()
        recorded = manifest.get("interpretation") or {"settings": {}, "roles": None, "grid_step": None}
        if isinstance(simulator, TableSimulator):
            self._say(simulator.understood)
        elif manifest["layout"] and recorded["settings"] == self._settings:
            layout = Layout.from_json(manifest["layout"])
            self._adopt(layout, _noted_roles(recorded["roles"], layout), recorded["grid_step"])
        elif manifest["layout"]:
            folders = dict.fromkeys(sorted(path.parent.name for path in store.records()))
            self.infer_layout(
                [[each for path in store.records(key) for each in store.read(path)] for key in folders]
            )

    @property
    def step_days(self) -> float | None:
        start_date = self.layout.start_date if self.layout else None
        return step_in_days(self._simulator.reading, self._roles.time_name, start_date)

    def expect(self, runs: int) -> None:
        """Refuse a study of so many runs as soon as their size is known, if they would not fit in memory."""
        self._planned_runs, simulator = runs, self._simulator
        days, outputs = (
            (self.described.days, self.described.outputs)
            if self.described
            else (simulator.days, simulator.outputs)
        )
        if days is not None and outputs is not None:
            check_study_size(len(days), len(outputs), runs)

    def _graph(self, layout: Layout) -> Graph | None:
        places, graph = find_places(layout.outputs), self._simulator.graph
        if self._edges:
            return self._edges.graph(places)
        if places and graph and graph.node_count != len(places):
            raise UserError(
                f"The simulator's graph has {graph.node_count} nodes, but its outputs are at {places}."
            )
        return graph

    def infer_layout(self, scenarios: Sequence[Sequence[Attempt]]) -> None:
        """Judge by all of these attempts. The first to arrive would depend on the worker count."""
        layout, roles, step = self._judge(scenarios)
        recorded = {"settings": self._settings, "roles": asdict(roles), "grid_step": step}
        self._adopt(layout, roles, step)
        self._store.update_manifest(layout=asdict(layout), interpretation=recorded)

    def _judge(self, scenarios: Sequence[Sequence[Attempt]]) -> tuple[Layout, Roles, float | None]:
        simulator, reading = self._simulator, self._simulator.reading
        found = [(index, run) for index, attempts in enumerate(scenarios) for run in _stored(attempts)]
        roles = find_roles([run for _, run in found], [index for index, _ in found], simulator)
        runs, fault = [], None
        for _, run in found:
            try:
                runs.append(curves(run, roles, simulator))
            except UnusableResult as error:
                fault = error
        if not runs:
            raise UserError(
                f"The simulator {fault}. Its runs are kept: change how they are read (such as simulator.outputs or "
                "simulator.time_column), or use another output_dir."
            )
        start_date = min((layout.start_date for layout, _ in runs if layout.start_date), default=None)
        times = [_times(layout, start_date) for layout, _ in runs]
        distinct = np.unique(np.concatenate(times))
        if len(np.unique(distinct.round(DECIMALS))) < len(distinct):  # 0.1 + 0.2 in one run is 0.3 in another
            times = [each.round(DECIMALS) for each in times]
        usual, agreeing = Counter(each.tobytes() for each in times).most_common(1)[0]
        if simulator.days is not None and roles.time is None and start_date is None:
            times = [np.sort(np.array(simulator.days, dtype=float))]
        elif agreeing >= CLEAR_MAJORITY * len(runs) and reading.after_end is None:
            longest = Timeline(np.unique(np.concatenate(times)), roles.outputs)
            ends = {
                longest.lay(each, run[1])[1]
                for each, run in zip(times, runs, strict=True)
                if each.tobytes() == usual
            }
            times = times if End.EXTINCT in ends else [np.frombuffer(usual)]
        days, step = common_days(times, reading)
        return Layout(day_labels(days), roles.outputs, start_date), roles, step

    def _adopt(self, layout: Layout, roles: Roles, step: float | None) -> None:
        days, after_end = np.array(layout.days, dtype=float), self._simulator.reading.after_end
        self._timeline = Timeline(days, layout.outputs, after_end, step is not None)
        self.layout, self._roles, self._grid_step = layout, roles, step
        self._outcomes.clear()
        self._describe(layout, roles, step)

    def _describe(self, layout: Layout, roles: Roles, step: float | None) -> None:
        simulator, time = self._simulator, roles.time_name
        step_days = step_in_days(simulator.reading, time, layout.start_date)
        check_study_size(len(layout.days), len(layout.outputs), self._planned_runs)
        _check_place_columns(layout.outputs, simulator.space.names)
        problem = Problem(
            simulator.space,
            layout.days,
            layout.outputs,
            self._graph(layout),
            start_date=layout.start_date,
            population=simulator.reading.population or simulator.population,
            step_days=step_days,
        )
        self.described = declared(problem, simulator.reading.inputs, simulator.reading.bounds)
        by_row = (
            simulator.days is None and len(layout.days) > 1 and layout.days == tuple(range(len(layout.days)))
        )
        source = f"from the column {time!r}" if time else "one for each row" if by_row else ""
        self._say(describe_problem(problem, source, "one for each call of the simulator", roles.left_out))
        for note in filter(None, [*roles.notes, serial_notice(layout.days, time)]):
            self._notify(note, note)
        if step and not simulator.reading.grid_step:
            self._notify("grid", grid_notice(step))

    def _say(self, lines: list[str]) -> None:
        """What the first run showed is corrected where the whole first batch shows more."""
        new = [line for line in lines if line not in self.understood]
        if new:
            write_understood(self._store.folder.parent, lines)
        if new and self._announce:
            self._announce([f"From more runs: {line}" for line in new] if self.understood else new)
        self.understood = lines

    def outcome(self, attempt: Attempt) -> Outcome:
        """Until the layout is inferred, every stored result counts, and the first is described."""
        if attempt.layout is None or attempt.values is None:
            return Outcome(fault=attempt.reason)
        if self.layout is None:
            if not self.understood:
                self._describe(*self._judge([[attempt]]))
            return Outcome(attempt.values)
        if attempt not in self._outcomes:
            try:
                self._outcomes[attempt] = self._read((attempt.layout, attempt.values), self.layout)
            except (UnusableResult, UserError) as error:
                self._outcomes[attempt] = Outcome(fault=str(error))
        return self._outcomes[attempt]

    def _read(self, run: Stored, layout: Layout) -> Outcome:
        if run[0] == layout and np.isfinite(run[1]).all():
            return Outcome(run[1])
        roles = self._roles
        if roles.time is None and set(run[0].outputs) - {*roles.outputs, *roles.left_out}:
            # Format version 1 stored runs without their column of time, so a store may hold both kinds.
            with suppress(UserError):
                found = find_roles([run], [0], self._simulator, roles.outputs)
                roles = found if found.time else roles
        own, values = curves(run, roles, self._simulator)
        times = _times(own, layout.start_date)
        laid, end = self._timeline.lay(times, values)
        if np.isnan(laid).all() or (own.start_date is None) != (layout.start_date is None):
            raise UnusableResult(f"returned the wrong shape: {own}, where other runs have {layout}")
        return Outcome(laid, end=end, is_resampled=self._timeline.resamples(times))

    def review(self, scenarios: Sequence[Sequence[Outcome]]) -> None:
        """Say what was assumed of these good runs, or stop and ask."""
        assert self.layout is not None
        outcomes = [outcome for scenario in scenarios for outcome in scenario]
        ends = Counter(outcome.end for outcome in outcomes)
        if self._simulator.reading.last_day is not None:
            ends[End.WHOLE] += ends.pop(End.LATE, 0)
        for end, notice in ending_notices(ends, self.layout.days[-1]).items():
            self._notify(end, notice)
        if self._grid_step is None and any(outcome.is_resampled for outcome in outcomes):
            self._notify(
                "grid",
                "Some runs have other times than the first runs had, and are interpolated onto those. "
                "Set simulator.grid_step to choose the times.",
            )
        is_named = (
            self._simulator.reading.outputs or self._simulator.outputs or find_places(self.layout.outputs)
        )
        if (
            "remarks" not in self._told
            and not is_named
            and len(firsts := [each[0].values for each in scenarios if each]) > 1
        ):
            self._told.add("remarks")
            for remark in remarks_on_outputs(self.layout.outputs, np.array(firsts)[:, None]):
                self._notify(remark, remark)

    def _notify(self, topic: object, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            notify(message)


def _noted_roles(noted: dict[str, Any] | None, layout: Layout) -> Roles:
    """A store that notes none keeps the outputs that it was begun with."""
    if noted:
        return Roles(**noted | {key: tuple(noted[key]) for key in ("outputs", "left_out", "notes")})
    notes = [
        f"{name!r} is an output in this folder, but is named like time. If it is time, set "
        f"simulator.time_column={quoted(name)}. The runs are kept."
        for name in layout.outputs
        if time_rank(name) is not None and len(layout.days) > 1
    ]
    return Roles(layout.outputs, notes=tuple(notes[:1]))


def _stored(attempts: Iterable[Attempt]) -> list[Stored]:
    return [(each.layout, each.values) for each in attempts if each.layout and each.values is not None]


def _times(layout: Layout, start_date: str | None) -> np.ndarray:
    times = np.array(layout.days, dtype=float)
    if layout.start_date and start_date:
        times += (np.datetime64(layout.start_date) - np.datetime64(start_date)).astype(int)
    return times


def _check_place_columns(outputs: tuple[str, ...], parameters: Sequence[str]) -> None:
    if places := find_places(outputs):
        for name in (*parameters, *places.groups):
            if name.lower() in places.axes:
                raise UserError(
                    f"Tables of outputs by place have a column {name.lower()!r}, so no parameter or output can be "
                    f"called {name!r}. Rename it."
                )
