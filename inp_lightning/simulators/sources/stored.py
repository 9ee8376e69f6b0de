"""A store's runs, read without the simulator that made them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from inp_lightning.data.reading.options import Reading
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.store import Attempt, RunStore
from inp_lightning.errors import silenced
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.census import StoredScenario
from inp_lightning.simulators.results.store_reader import StoreReader
from inp_lightning.simulators.sources.source import Source


class _Departed(Simulator):
    """All that a manifest remembers of how its simulator's results were read."""

    def __init__(self, manifest: dict[str, Any], names: Sequence[str]) -> None:
        known = manifest.get("reading", {})
        settings = (manifest.get("interpretation") or {}).get("settings", {})
        self.space = ParameterSpace.parse({name: [0, 1] for name in names})
        self.days, self.outputs = known.get("days"), known.get("outputs")
        self.reading = Reading(**known.get("settings", settings))

    def run(self, parameters: dict[str, Any], seed: int) -> Any:
        raise NotImplementedError("Only its stored runs are left.")


def stored_source(store: RunStore, scenarios: Sequence[StoredScenario], name: str) -> Source | None:
    """The good runs of these scenarios, if there are any."""
    if not any(attempt.layout for each in scenarios for attempt in each.attempts):
        return None
    simulator = _Departed(store.read_manifest(), list(scenarios[0].settings))
    with silenced():
        reader = StoreReader(simulator, store)
        reader.take_up_store()
        if reader.layout is None:
            reader.infer_layout([each.attempts for each in scenarios])
        runs = [_good_runs(reader, each.attempts) for each in scenarios]
    layout = reader.layout
    assert layout is not None
    values = np.full((len(runs), max(map(len, runs)), len(layout.days), len(layout.outputs)), np.nan)
    for own, good in zip(values, runs, strict=True):
        own[: len(good)] = good or np.nan
    settings = {key: [each.settings[key] for each in scenarios] for key in scenarios[0].settings}
    source = Source(name, settings, values, layout.days, layout.outputs, layout.start_date)
    source = replace(source, step_days=reader.step_days)
    return source[np.flatnonzero([*map(len, runs)])] if any(runs) else None


def _good_runs(reader: StoreReader, attempts: Sequence[Attempt]) -> list[np.ndarray]:
    good: dict[int, np.ndarray] = {}
    for attempt in attempts:
        if (values := reader.outcome(attempt).values) is not None:
            good.setdefault(attempt.replicate, values)
    return [good[replicate] for replicate in sorted(good)]
