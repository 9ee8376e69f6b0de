"""Saying how a study's runs are read, and keeping that for when it resumes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict

import numpy as np

from inp_lightning.data.inputs import declared
from inp_lightning.data.places import find_places
from inp_lightning.data.reading.edges import Edges
from inp_lightning.data.reading.remarks import remarks_on_outputs
from inp_lightning.data.reading.timeline import (
    End,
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
from inp_lightning.simulators.results.run_reader import RunReader
from inp_lightning.simulators.results.store_reader import Outcome, StoreReader

Announce = Callable[[list[str]], None]


class Interpreter(StoreReader):
    """The reader of a study's own store. It notes what it infers in the manifest, and tells the user."""

    def __init__(self, simulator: Simulator, store: RunStore, announce: Announce | None = None) -> None:
        super().__init__(simulator, store)
        self._announce = announce
        self._told: set[object] = set()
        self.understood: list[str] = []
        self.described: Problem | None = None
        self._planned_runs = 1
        if known := getattr(simulator, "understood", None):  # its runs were read when it was made
            self._say(known)
            return
        self._edges = Edges.read(simulator.reading.edges) if simulator.reading.edges else None
        self.take_up_store()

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
        super().infer_layout(scenarios)
        assert self.layout is not None
        recorded = {"settings": self._settings, **self._reader.record(), "grid_step": self._grid_step}
        self._store.update_manifest(layout=asdict(self.layout), interpretation=recorded)

    def _adopt(self, layout: Layout, step: float | None) -> None:
        super()._adopt(layout, step)
        self._describe(layout, self._reader, step)

    def _describe(self, layout: Layout, reader: RunReader, step: float | None) -> None:
        simulator, roles, time = self._simulator, reader.roles, reader.roles.time_name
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
        source = roles.describe_time() or ("one for each row" if by_row else "")
        columns = roles.describe_columns(simulator.reading)
        self._say(describe_problem(problem, source, "one for each call of the simulator", columns))
        for note in filter(None, [*reader.notes, serial_notice(layout.days, time)]):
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
        outcome = super().outcome(attempt)
        if not self.understood and attempt.layout and outcome.fault is None:
            self._preview(attempt)
        return outcome

    def _preview(self, attempt: Attempt) -> None:
        """Say all that one run can show."""
        reader, (run,) = RunReader.judge(self._simulator, [attempt])
        layout, step = self._common_layout([run])
        self._describe(layout, reader, step)
        curves = np.where(run.is_single, np.nan, run.values)
        self._remark(layout, curves[None], bool(reader.roles.time or self._simulator.days is not None))
        steps = np.diff(run.times)
        if step is None and (run.times % 1).any() and len(steps) and not np.allclose(steps, steps[0]):
            notify(
                "The first run's times are uneven. If other runs have times of their own, all are put on a common "
                "grid, which simulator.grid_step and simulator.last_day set."
            )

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
        if "remarks" not in self._told and len(firsts := [each[0].values for each in scenarios if each]) > 1:
            self._told.add("remarks")
            self._remark(self.layout, np.array(firsts), True)

    def _remark(self, layout: Layout, values: np.ndarray, has_time: bool) -> None:
        """`values` is (scenario, day, output)."""
        if not (self._simulator.reading.outputs or self._simulator.outputs):
            for remark in remarks_on_outputs(layout.outputs, values[:, None], has_time):
                self._notify(remark, remark)

    def _notify(self, topic: object, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            notify(message)


def _check_place_columns(outputs: tuple[str, ...], parameters: Sequence[str]) -> None:
    if places := find_places(outputs):
        for name in (*parameters, *places.groups):
            if name.lower() in places.axes:
                raise UserError(
                    f"Tables of outputs by place have a column {name.lower()!r}, so no parameter or output can be "
                    f"called {name!r}. Rename it."
                )
