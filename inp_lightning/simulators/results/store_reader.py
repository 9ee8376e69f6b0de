"""Reading a store's runs onto the study's days and outputs. It writes nothing, so the store may be another study's."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from inp_lightning.data.formats.column import BadCell
from inp_lightning.data.reading.timeline import (
    DECIMALS,
    CommonDays,
    End,
    common_days,
    day_labels,
    step_in_days,
)
from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.store import Attempt, Layout, RunStore
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.results.run_reader import Run, RunReader

# Days that this share of the first runs agree on are the study's, whatever the others do.
CLEAR_MAJORITY = 0.8


@dataclass(frozen=True, eq=False)
class Outcome:
    """An attempt's (day, output) `values`, or its `fault`."""

    values: np.ndarray | None = None
    fault: str | None = None
    end: End = End.WHOLE
    is_resampled: bool = False


class StoreReader:
    """Infers the days and outputs from the first batch. The manifest then holds them until the `Reading` changes."""

    def __init__(self, simulator: Simulator, store: RunStore) -> None:
        self._simulator, self._store = simulator, store
        self.layout: Layout | None = None
        self._reader = RunReader(simulator)
        self._grid_step: float | None = None
        self._outcomes: dict[Attempt, Outcome] = {}

    def take_up_store(self) -> None:
        """Adopt the manifest's layout, or infer it again if the `Reading` has changed."""
        simulator, store = self._simulator, self._store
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

    def infer_layout(self, scenarios: Sequence[Sequence[Attempt]]) -> None:
        """Judge by all of these attempts. The first to arrive would depend on the worker count."""
        attempts = [each for attempts in scenarios for each in attempts if each.layout]
        # A fault that a run shows alone must not sway how the others are read.
        usable = [each for each in attempts if self._read_alone(each).fault is None] or attempts
        self._reader, runs = RunReader.judge(self._simulator, usable)
        self._adopt(*self._common_layout(runs))

    @property
    def step_days(self) -> float | None:
        assert self.layout is not None
        return step_in_days(self._simulator.reading, self._reader.roles.time_name, self.layout.start_date)

    def outcome(self, attempt: Attempt) -> Outcome:
        """Until the layout is inferred, each run is judged alone."""
        if attempt.layout is None or attempt.values is None:
            return Outcome(fault=attempt.reason)
        if attempt not in self._outcomes:
            self._outcomes[attempt] = (
                self._read(attempt, self.layout) if self.layout else self._read_alone(attempt)
            )
        return self._outcomes[attempt]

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

    def _read_alone(self, attempt: Attempt) -> Outcome:
        try:
            self._reader.try_alone(attempt)
        except (UnusableResult, BadCell) as error:
            return Outcome(fault=str(error))
        except UserError:
            pass  # a question, which is asked of the first run or of the whole batch
        return Outcome(attempt.values)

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
