"""The state of every run, derived from the store alone, so that resuming changes nothing."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.store import Attempt, Layout, RunStore
from inp_lightning.simulators.execution.census import StoredScenario, scenario_key
from inp_lightning.simulators.execution.failures import Failure
from inp_lightning.simulators.execution.task import Task
from inp_lightning.simulators.results.interpreter import Interpreter
from inp_lightning.simulators.results.store_reader import Outcome


@dataclass(eq=False)
class Entry:
    """One scenario, with the attempts at each replicate. `key` names its folder in the store."""

    key: str
    row: np.ndarray
    parameters: dict[str, Any]
    attempts: defaultdict[int, list[Attempt]] = field(default_factory=lambda: defaultdict(list))

    def add(self, attempts: Sequence[Attempt]) -> None:
        for attempt in attempts:
            self.attempts[attempt.replicate].append(attempt)


class Ledger:
    def __init__(
        self,
        store: RunStore,
        space: ParameterSpace,
        seed: int,
        retries: int,
        interpreter: Interpreter,
        seed_columns: np.ndarray | None = None,
        kept: Mapping[tuple[float, ...], StoredScenario] | None = None,
    ) -> None:
        """`kept` are scenarios that ran under other parameters, by their rows of today."""
        self.store, self._space, self._seed, self._retries = store, space, seed, retries
        self._study, self.interpreter = store.read_manifest()["study"], interpreter
        self._seed_columns, self._kept = seed_columns, kept or {}
        self._entries: dict[str, Entry] = {}

    @property
    def layout(self) -> Layout | None:
        return self.interpreter.layout

    def entry(self, row: np.ndarray, purpose: str = "") -> Entry:
        """A scenario's runs. Those made for another `purpose` have the same seeds and are kept apart."""
        kept = self._kept.get(tuple(row.tolist()))
        key = (kept.key if kept else scenario_key(self._study, row)) + purpose
        if key not in self._entries:
            entry = self._entries[key] = Entry(key, row, self._space.native(row))
            for path in self.store.records(key):
                entry.add(self.store.read(path))
        return self._entries[key]

    def forget(self, entry: Entry) -> None:
        self.store.forget(entry.key)
        entry.attempts.clear()

    def seed(self, entry: Entry, replicate: int) -> int:
        if self._seed_columns is not None:
            row = entry.row[np.flatnonzero(self._seed_columns)]
        else:
            row = self._kept.get(tuple(entry.row.tolist()), entry).row
        return derive_seed(self._seed, row.tobytes(), replicate)

    def task(self, entry: Entry, replicates: Sequence[int]) -> Task:
        attempt = len(entry.attempts[replicates[0]])
        path = self.store.record_path(entry.key, replicates[0], attempt)
        seeds = tuple(self.seed(entry, replicate) for replicate in replicates)
        return Task(self.store, path, entry.parameters, tuple(replicates), seeds)

    def infer_layout(self, entries: Sequence[Entry]) -> None:
        self.interpreter.infer_layout(
            [
                [each for _, attempts in sorted(entry.attempts.items()) for each in attempts]
                for entry in entries
            ]
        )

    def review(self, counts: Mapping[Entry, int]) -> None:
        """Say what was assumed of these scenarios' first replicates, or stop and ask."""
        found = [
            [self._good(entry, replicate) for replicate in range(count)] for entry, count in counts.items()
        ]
        self.interpreter.review([[outcome for outcome in outcomes if outcome] for outcomes in found])

    def _fault(self, attempt: Attempt) -> str | None:
        return self.interpreter.outcome(attempt).fault

    def _good(self, entry: Entry, replicate: int) -> Outcome | None:
        outcomes = map(self.interpreter.outcome, entry.attempts[replicate])
        return next((outcome for outcome in outcomes if outcome.fault is None), None)

    def result(self, entry: Entry, replicate: int) -> np.ndarray | None:
        outcome = self._good(entry, replicate)
        return outcome.values if outcome else None

    def succeeded(self, entry: Entry, replicate: int) -> bool:
        return self._good(entry, replicate) is not None

    def gave_up(self, entry: Entry, replicate: int) -> bool:
        return len(entry.attempts[replicate]) > self._retries and not self.succeeded(entry, replicate)

    def is_settled(self, entry: Entry, replicate: int) -> bool:
        return self.succeeded(entry, replicate) or self.gave_up(entry, replicate)

    def failure(self, entry: Entry, replicate: int) -> Failure | None:
        attempts = entry.attempts[replicate]
        faults = [fault for fault in map(self._fault, attempts) if fault is not None]
        if not faults:
            return None
        seed, recovered = self.seed(entry, replicate), self.succeeded(entry, replicate)
        return Failure(
            self._space.native_row(entry.row), replicate, seed, faults[-1], len(attempts), recovered
        )
