"""Which of a folder's runs are the target's, after its parameters or the simulator itself have changed.

Each version of the simulator has a store of its own. Within one, new parameters only rename the study, whose
earlier scenarios are then found by their settings. Either step is one write of a manifest, so a kill loses nothing.
"""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.store import RunStore, explained_write_errors
from inp_lightning.errors import UserNotice, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.census import StoredScenario, census, finished_versions, version_store
from inp_lightning.simulators.execution.identity import Changes, identify
from inp_lightning.simulators.execution.input_files import InputFiles
from inp_lightning.simulators.source import digest

Row = tuple[float, ...]


class SameVersion(UserNotice):
    """`revised` is still given for a version that has begun."""


class Past(NamedTuple):
    """Scenarios that the study has paid for, and that are not the target's."""

    name: str
    version: int
    store: RunStore
    scenarios: list[StoredScenario]

    @property
    def fidelity(self) -> str | None:
        return self.store.read_manifest().get("fidelity")

    @property
    def cost(self) -> float:
        costs, setting = self.store.read_manifest().get("costs") or {}, self.fidelity or ""
        return sum(each.replicates * costs.get(str(each.settings.get(setting)), 1) for each in self.scenarios)


@dataclass(frozen=True, eq=False)
class Lineage:
    """`kept` are the target's scenarios, by their rows of today. It is empty until the parameters have changed."""

    store: RunStore
    inputs: InputFiles
    version: int
    is_fresh: bool
    kept: dict[Row, StoredScenario] = field(default_factory=dict)
    past: list[Past] = field(default_factory=list)

    @property
    def epoch(self) -> str:
        """Changes whenever rows that were noted earlier mean something else, or stand for other runs."""
        manifest = self.store.read_manifest()
        return manifest["study"] if self.version > 1 or manifest.get("earlier_studies") else ""

    def kept_rows(self, width: int) -> np.ndarray:
        """A row for each run of the `kept` scenarios."""
        return np.array([row for row, each in self.kept.items() for _ in range(each.replicates)]).reshape(
            -1, width
        )

    @property
    def paid_scenarios(self) -> int:
        return sum(len(each.scenarios) for each in self.past)

    @property
    def paid_runs(self) -> int:
        """The cost of the `past`, in runs of the target."""
        checks = sum(each.store.check_count() for each in self.past if each.version < self.version)
        return checks + math.ceil(round(sum(each.cost for each in self.past), 6))


def open_lineage(simulator: Simulator, space: ParameterSpace, folder: Path, seed: int) -> Lineage:
    """Take up the folder's latest version, or begin one. `space` is all that the simulator receives."""
    identity, stores = identify(simulator, space, seed), finished_versions(folder)
    is_fresh = not stores or _is_new_version(simulator, space, identity, stores[-1], folder, len(stores))
    version = len(stores) + is_fresh
    store = version_store(folder, version)
    if is_fresh:
        _begin(store, identity, version, simulator.sources.revised)
    else:
        _follow(store, identity, space)
    _note_reading(store, simulator)
    lineage = Lineage(store, InputFiles(simulator, store, identity["source"]), version, is_fresh)
    lineage.inputs.record(is_fresh)
    for number, earlier in enumerate(stores[: version - 1], 1):
        lineage.past.append(Past(f"version {number}", number, earlier, _unreserved(earlier, store)))
    if store.read_manifest().get("earlier_studies"):
        lineage = _sorted_by_range(lineage, space)
    return lineage


def _is_new_version(
    simulator: Simulator,
    space: ParameterSpace,
    identity: dict[str, Any],
    store: RunStore,
    folder: Path,
    version: int,
) -> bool:
    """Raises where the simulator has changed, and nothing says how."""
    if not (manifest := store.read_manifest()):
        raise store.lost_manifest()
    edited = InputFiles(simulator, store, identity["source"]).edited_since(manifest)
    changes = Changes.between(manifest["identity"], identity, space, edited)
    revised, same_results = simulator.sources.revised, getattr(simulator, "same_results", False)
    if not revised or changes.seed:
        changes.check(same_results, folder)
        return False
    is_new = revised != manifest.get("revised") and not (revised is True and manifest.get("revised"))
    if is_new or changes.of_simulator(same_results):
        return True
    if revised is True:
        notify(
            f"The simulator shows no change since version {version} began in {folder}, so that version goes on. If its "
            "results have changed again, as by a data file, give a label: simulator.revised=new_data.",
            SameVersion,
        )
    return False


def _begin(store: RunStore, identity: dict[str, Any], version: int, revised: bool | str) -> None:
    """Nothing in this store is worth keeping, so a mended simulator may start over. `study` is part of every
    scenario's key, which shuts out what cluster jobs of the old simulator may still write.
    """
    with explained_write_errors(store.folder):
        store.folder.mkdir(exist_ok=True)
    store.forget()
    study = digest(json.dumps(identity if version == 1 else [identity, version]).encode())
    forgotten = dict.fromkeys(("layout", "ignores_seed", "costs"))
    store.update_manifest(
        identity=identity, study=study, revised=revised, earlier_studies=[], was={}, **forgotten
    )


def _follow(store: RunStore, identity: dict[str, Any], space: ParameterSpace) -> None:
    manifest = store.read_manifest()
    before, known = manifest["identity"]["parameter"], manifest.get("was", {})
    entries: dict[str, Any] = {"identity": identity}
    was = known | {
        each.name: each.was
        for each in space
        if each.was is not None and (each.name in known or each.name not in before)
    }
    if list(before.items()) != list(identity["parameter"].items()) or was != known:
        entries |= {
            "earlier_studies": [*manifest.get("earlier_studies", ()), [manifest["study"], before]],
            "study": digest(json.dumps([manifest["study"], identity["parameter"]]).encode()),
            "was": was,
        }
    if len(entries) > 1 or identity != manifest["identity"]:
        store.update_manifest(**entries)


def _note_reading(store: RunStore, simulator: Simulator) -> None:
    """What it takes to use these runs once this simulator is gone."""
    settings = asdict(replace(simulator.reading, edges=None, inputs=None, bounds=None))
    protocol, fidelity = simulator.protocol(), simulator.sources.fidelities
    fixed = [
        each for each in (protocol.validation, protocol.test) if each is not None and simulator.makes_runs
    ]
    entries = {
        "reading": {"settings": settings, "days": simulator.days, "outputs": simulator.outputs},
        "fidelity": fidelity and fidelity.name,
        "reserved": sorted(
            {*store.read_manifest().get("reserved", ())}
            | {_mark(simulator.space.native_row(row)) for values in fixed for row in values}
        ),
    }
    entries = json.loads(json.dumps(entries, default=lambda value: np.asarray(value).tolist()))
    if not entries.items() <= store.read_manifest().items():
        store.update_manifest(**entries)


def _mark(settings: dict[str, Any]) -> str:
    return digest(json.dumps(settings, sort_keys=True, default=lambda value: value.item()).encode())


def _unreserved(store: RunStore, latest: RunStore) -> list[StoredScenario]:
    """Fixed validation and test scenarios are never trained on, and cost no budget."""
    manifest = store.read_manifest()
    reserved = {*manifest.get("reserved", ()), *latest.read_manifest()["reserved"]}
    setting = manifest.get("fidelity")
    return [
        each
        for each in census(store)
        if _mark({name: value for name, value in each.settings.items() if name != setting}) not in reserved
    ]


def _sorted_by_range(lineage: Lineage, space: ParameterSpace) -> Lineage:
    """Runs outside today's ranges still teach, but must not judge the surrogate."""
    outside = []
    for each in _unreserved(lineage.store, lineage.store):
        row = np.array([parameter.value_of(each.settings[parameter.name]) for parameter in space]) + 0.0
        if space.contains(row):
            lineage.kept.setdefault(tuple(row.tolist()), each)
        else:
            outside.append(each)
    if outside:
        lineage.past.append(Past("runs outside the ranges", lineage.version, lineage.store, outside))
    return lineage
