"""The files among a program's arguments, whatever their suffix: inputs that must stay as they are, or logs.

A file that changes while the study runs is taken for one that the program writes, and is compared no more.
"""

import hashlib
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from inp_lightning.data.store import RunStore
from inp_lightning.errors import notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.command import CommandSimulator


class InputFiles:
    """The manifest's `files` holds a digest of each, by its path from the working folder, and None for a log."""

    def __init__(self, simulator: Simulator, store: RunStore, sources: Collection[str]) -> None:
        """Files with the names of `sources` are compared as code, and left out here."""
        paths = simulator.files() if isinstance(simulator, CommandSimulator) else []
        self._store = store
        self._paths = {
            _name(path): path for path in paths if path.name not in sources and os.access(path, os.R_OK)
        }
        self._stamps = {name: _stamp(path) for name, path in self._paths.items()}
        self._digests: dict[str, str | None] = {name: _digest(path) for name, path in self._paths.items()}

    def edited_since(self, manifest: dict[str, Any]) -> list[str]:
        stored = manifest.get("files", {})
        return [name for name, now in self._digests.items() if stored.get(name) not in (None, now)]

    def record(self, is_fresh: bool) -> None:
        stored = self._store.read_manifest().get("files", {})
        logs = [name for name, digest in stored.items() if digest is None and not is_fresh]
        self._digests |= dict.fromkeys(logs)
        if self._digests != stored:
            self._store.update_manifest(files=self._digests)

    def review(self) -> None:
        for name, path in self._paths.items():
            if self._digests[name] is None or (stamp := _stamp(path)) == self._stamps[name]:
                continue
            self._stamps[name] = stamp
            if stamp and _digest(path) == self._digests[name]:
                continue
            self._digests[name] = None
            self._store.update_manifest(files=self._digests)
            notify(
                f"{name}, an argument of the program, changed while the study ran. A log may, and it is not "
                "compared from now on. If the program reads it, runs may have had different inputs, or each "
                "other's: put it right, and start again in a new output_dir."
            )


def _name(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
