"""Reading a store's runs onto the study's days and outputs, and saying how."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from inp_lightning.data.formats.column import BadCell
from inp_lightning.data.inputs import declared
from inp_lightning.data.places import find_places
from inp_lightning.data.reading.edges import Edges
from inp_lightning.data.reading.remarks import remarks_on_outputs
from inp_lightning.data.reading.timeline import (
    DECIMALS,
    CommonDays,
    End,
    common_days,
    day_labels,
    ending_notices,
    grid_notice,
    serial_notice,
    step_in_days,
)
from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.runs import Graph, Problem
from inp_lightning.data.sizes import check_study_size
from inp_lightning.data.store import Attempt, Layout, RunStore
from inp_lightning.data.understanding import describe_problem, write_understood
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.results.run_reader import Run, RunReader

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
        self._reader = RunReader(simulator)
        self._grid_step: float | None = None
        self._outcomes: dict[Attempt, Outcome] = {}
        self._told: set[object] = set()
        self.understood: list[str] = []
        self.described: Problem | None = None
        self._planned_runs = 1
        if known := getattr(simulator, "understood", None):  # its runs were read when it was made
            self._say(known)
            return
        self._edges = Edges.read(simulator.reading.edges) if simulator.reading.edges else None
        # These change no day and no output.
        unread = dict.fromkeys(("after_end", "step_days", "edges", "population", "inputs", "bounds"))
        settings = asdict(replace(simulator.reading, **unread))
        self._settings = json.loads(
            json.dumps({key: each for key, each in settings.items() if each is not None}, default=float)
        )
        manifest = store.read_manifest()
        recorded = manifest.get("interpretation") or {"settings": {}, "roles": None, "grid_step": None}
        if manifest["layout"] and recorded["settings"] == self._settings:
            layout = Layout.from_json(manifest["layout"])
            self._reader = RunReader.resumed(simulator, recorded, layout)
            self._adopt(layout, recorded["grid_step"])
        elif manifest["layout"]:
            folders = dict.fromkeys(sorted(path.parent.name for path in store.records()))
            self.infer_layout(
                [[each for path in store.records(key) for each in store.read(path)] for key in folders]
            )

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
        attempts = [each for attempts in scenarios for each in attempts if each.layout]
        # A fault that a run shows alone must not sway how the others are read.
        usable = [each for each in attempts if self._read_alone(each).fault is None] or attempts
        reader, runs = RunReader.judge(self._simulator, usable)
        layout, step = self._common_layout(runs)
        self._reader = reader
        self._adopt(layout, step)
        recorded = {"settings": self._settings, **reader.record(), "grid_step": step}
        self._keep(layout=asdict(layout), interpretation=recorded)

    def _keep(self, **entries: Any) -> None:
        self._store.update_manifest(**entries)

    @property
    def step_days(self) -> float | None:
        assert self.layout is not None
        return step_in_days(self._simulator.reading, self._reader.roles.time_name, self.layout.start_date)

    def _common_layout(self, runs: Sequence[Run]) -> tuple[Layout, float | None]:
        simulator, reading, outputs = self._simulator, self._simulator.reading, runs[0].outputs
        start_date = min((run.start_date for run in runs if run.start_date), default=None)
        times = [run.times_since(start_date) for run in runs]
        distinct = np.unique(np.concatenate(times))
        if len(np.unique(distinct.round(DECIMALS))) < len(distinct):  # 0.1 + 0.2 in one run is 0.3 in another
            times = [each.round(DECIMALS) for each in times]
        usual, agreeing = Counter(each.tobytes() for each in times).most_common(1)[0]
        if simulator.days is not None and not runs[0].has_time and start_date is None:
            times = [np.sort(np.array(simulator.days, dtype=float))]
        elif agreeing >= CLEAR_MAJORITY * len(runs) and reading.after_end is None:
            longest = CommonDays(np.unique(np.concatenate(times)), outputs)
            ends = {
                run.laid_on(longest, each)[1]
                for each, run in zip(times, runs, strict=True)
                if each.tobytes() == usual
            }
            times = times if End.EXTINCT in ends else [np.frombuffer(usual)]
        days, step = common_days(times, reading)
        return Layout(day_labels(days), outputs, start_date), step

    def _adopt(self, layout: Layout, step: float | None) -> None:
        days, after_end = np.array(layout.days, dtype=float), self._simulator.reading.after_end
        self._days = CommonDays(days, layout.outputs, after_end, step is not None)
        self.layout, self._grid_step = layout, step
        self._reader.keeps_hours = bool((days % 1).any())
        self._outcomes.clear()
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
        """Until the layout is inferred, each run is judged alone, and the first good one is described."""
        if attempt.layout is None or attempt.values is None:
            return Outcome(fault=attempt.reason)
        if attempt not in self._outcomes:
            self._outcomes[attempt] = (
                self._read(attempt, self.layout) if self.layout else self._read_alone(attempt)
            )
        if not self.understood and self._outcomes[attempt].fault is None:
            self._preview(attempt)
        return self._outcomes[attempt]

    def _read_alone(self, attempt: Attempt) -> Outcome:
        try:
            self._reader.try_alone(attempt)
        except (UnusableResult, BadCell) as error:
            return Outcome(fault=str(error))
        except UserError:
            pass  # a question, which is asked of the first run or of the whole batch
        return Outcome(attempt.values)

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

    def _read(self, attempt: Attempt, layout: Layout) -> Outcome:
        if attempt.layout == layout and np.isfinite(np.asarray(attempt.values)).all():
            return Outcome(attempt.values)
        try:
            run = self._reader.read(attempt)
            times = run.times_since(layout.start_date)
        except (UnusableResult, UserError) as error:
            return Outcome(fault=str(error))
        laid, end = run.laid_on(self._days, times)
        if np.isnan(laid).all():
            own = Layout(day_labels(run.times), run.outputs, run.start_date)
            return Outcome(fault=f"returned the wrong shape: {own}, where other runs have {layout}")
        return Outcome(laid, end=end, is_resampled=self._days.resamples(times))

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
