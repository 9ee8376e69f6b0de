"""The state of every run, derived from the store alone, so that resuming changes nothing."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.store import Attempt, Layout, RunStore
from inp_lightning.simulators.execution.failures import Failure
from inp_lightning.simulators.execution.task import Task
from inp_lightning.simulators.source import digest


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
    def __init__(self, store: RunStore, space: ParameterSpace, seed: int, retries: int) -> None:
        self.store, self._space, self._seed, self._retries = store, space, seed, retries
        manifest = store.read_manifest()
        self._study = manifest["study"]
        self.layout = Layout.from_json(manifest["layout"]) if manifest["layout"] else None
        self._entries: dict[str, Entry] = {}

    def entry(self, row: np.ndarray, purpose: str = "") -> Entry:
        """A scenario's runs. Those made for another `purpose` have the same seeds and are kept apart."""
        key = digest(json.dumps([self._study, row.tolist()]).encode()) + purpose
        if key not in self._entries:
            entry = self._entries[key] = Entry(key, row, self._space.native(row))
            for path in self.store.records(key):
                entry.add(self.store.read(path))
        return self._entries[key]

    def forget(self, entry: Entry) -> None:
        self.store.forget(entry.key)
        entry.attempts.clear()

    def seed(self, entry: Entry, replicate: int) -> int:
        return derive_seed(self._seed, entry.row.tobytes(), replicate)

    def task(self, entry: Entry, replicates: Sequence[int]) -> Task:
        attempt = len(entry.attempts[replicates[0]])
        path = self.store.record_path(entry.key, replicates[0], attempt)
        seeds = tuple(self.seed(entry, replicate) for replicate in replicates)
        return Task(self.store, path, entry.parameters, tuple(replicates), seeds)

    def elect_layout(self, entries: Sequence[Entry]) -> None:
        """Take the commonest shape as the right one. The first to arrive would depend on the worker count."""
        votes = Counter(
            attempt.layout
            for entry in entries
            for _, attempts in sorted(entry.attempts.items())
            for attempt in attempts
            if attempt.layout
        )
        self.layout = max(votes, key=lambda layout: (votes[layout], len(layout.days)))
        self.store.update_manifest(layout=asdict(self.layout))

    def _fault(self, attempt: Attempt) -> str | None:
        found, expected = attempt.layout, self.layout
        if found is None:
            return attempt.reason
        if expected is None or found == expected:
            return None
        if (
            sorted(found.outputs) == sorted(expected.outputs)
            and replace(found, outputs=expected.outputs) == expected
        ):
            return None
        return f"returned the wrong shape: {found}, where other runs have {expected}"

    def result(self, entry: Entry, replicate: int) -> np.ndarray | None:
        for attempt in entry.attempts[replicate]:
            if attempt.layout and attempt.values is not None and self._fault(attempt) is None:
                names = attempt.layout.outputs
                return attempt.values[
                    :, [names.index(name) for name in (self.layout or attempt.layout).outputs]
                ]
        return None

    def succeeded(self, entry: Entry, replicate: int) -> bool:
        return any(self._fault(attempt) is None for attempt in entry.attempts[replicate])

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
        return Failure(entry.parameters, replicate, seed, faults[-1], len(attempts), recovered)
