"""The scenarios that a store holds, by their settings, whichever parameters the study had when they ran."""

import ast
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.data.parameter import NativeValue
from inp_lightning.data.store import Attempt, RunStore
from inp_lightning.simulators.source import digest


@dataclass(frozen=True, eq=False)
class StoredScenario:
    """`row` is what its key and its seeds derive from. `settings` also has those parameters that came later."""

    key: str
    row: np.ndarray
    settings: dict[str, NativeValue]
    attempts: list[Attempt]

    @property
    def replicates(self) -> int:
        return 1 + max(each.replicate for each in self.attempts)


def scenario_key(study: str, row: np.ndarray) -> str:
    return digest(json.dumps([study, row.tolist()]).encode())


def version_store(folder: Path, version: int) -> RunStore:
    return RunStore(folder / "store" if version == 1 else folder / "store" / f"version-{version}")


def finished_versions(folder: Path) -> list[RunStore]:
    """The store of each version of the simulator that has finished a run in this folder."""
    stores = []
    for version in count(1):
        if not (store := version_store(folder, version)).has_finished_run():
            break
        stores.append(store)
    return stores


def census(store: RunStore) -> list[StoredScenario]:
    """Without the runs of checks, and what a cluster job of a simulator that was since mended may have left."""
    manifest = store.read_manifest()
    if not manifest:
        raise store.lost_manifest()
    studies = [*manifest.get("earlier_studies", ()), [manifest["study"], manifest["identity"]["parameter"]]]
    studies = [
        (study, {name: choices_in(text) for name, text in columns.items()}) for study, columns in studies
    ]
    found, was = [], manifest.get("was", {})
    for key in store.scenarios():
        paths = store.records(key)
        if attempts := [each for path in paths for each in store.read(path)]:
            readings = (
                (row, settings)
                for path in paths
                for study, columns in studies
                for row, settings in _read_as(store.parameters(path), columns)
                if scenario_key(study, row) == key
            )
            if reading := next(readings, None):
                settings = {name: reading[1].get(name, was.get(name)) for name in studies[-1][1]}
                found.append(StoredScenario(key, reading[0], settings, attempts))
    return found


def choices_in(described: str) -> list[NativeValue] | None:
    """Those of a parameter, as a store's identity describes it."""
    kind, _, rest = described.partition(" ")
    if kind != "categorical":
        return None
    # NumPy writes its own numbers as calls, such as np.int64(3).
    entries = ast.parse(rest, mode="eval").body.elts  # type: ignore[attr-defined]
    return [ast.literal_eval(each.args[0] if isinstance(each, ast.Call) else each) for each in entries]


def _read_as(
    parameters: Mapping[str, Any], columns: Mapping[str, list[NativeValue] | None]
) -> Iterator[tuple[np.ndarray, dict[str, NativeValue]]]:
    """The row and the settings, if a study with these `columns` could have given the simulator these parameters."""
    flat = [entry for each in parameters.values() for entry in (each if isinstance(each, list) else [each])]
    try:
        pairs = list(zip(flat, columns.values(), strict=True))
        row = np.array(
            [value if choices is None else choices.index(value) for value, choices in pairs], float
        )
    except ValueError:
        return
    yield row, dict(zip(columns, flat, strict=True))
