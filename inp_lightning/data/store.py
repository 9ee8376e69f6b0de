"""The store of finished runs: a manifest, and one small file per finished task, written atomically.

A file is never changed once written, so workers and cluster jobs add theirs without coordination.
"""

import errno
import io
import json
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.data.files import read_versioned_json, write_atomically, write_versioned_json
from inp_lightning.data.places import field_of
from inp_lightning.errors import UserError, notify

FORMAT_VERSION = 3  # before 3, a run was stored as numbers only, and in 1 without its columns of time
STUDY_FOLDER = "study"  # holds the store, inside the output_dir of a calibration in waves
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Layout:
    """The labels of a run's rows and columns.

    A column named in `texts` holds indices among its texts. One in `singles` repeats one number of the run.
    """

    days: tuple[float, ...]
    outputs: tuple[str, ...]
    start_date: str | None = None
    texts: tuple[tuple[str, tuple[str, ...]], ...] = ()
    singles: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Layout":
        texts = tuple((name, tuple(cells)) for name, cells in content.get("texts", ()))
        singles = tuple(content.get("singles", ()))
        return cls(tuple(content["days"]), tuple(content["outputs"]), content["start_date"], texts, singles)

    def __str__(self) -> str:
        origin = f" from {self.start_date}" if self.start_date else ""
        span = f"{self.days[0]:g} to {self.days[-1]:g}{origin}"
        return f"{len(self.days)} days ({span}) of {', '.join(dict.fromkeys(map(field_of, self.outputs)))}"


@dataclass(frozen=True, eq=False)
class Attempt:
    """One try at one run: its (day, output) `values` and their `layout`, or the `reason` why it failed."""

    replicate: int
    seconds: float
    layout: Layout | None = None
    values: np.ndarray | None = None
    reason: str = ""


@contextmanager
def explained_write_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise disk_full(str(error), folder) from error
        raise UserError(f"Cannot write to {folder}: {error}. Mend that, or choose another folder.") from error


def disk_full(cause: str, folder: Path) -> UserError:
    return UserError(
        f"The disk is full ({cause}). The runs stored in {folder} are safe. "
        "Free some space and run the same command again to resume."
    )


@dataclass(frozen=True)
class RunStore:
    folder: Path

    @property
    def lock_file(self) -> Path:
        """Where runs on several machines take turns at a file that they all write."""
        return self.folder / "turns"

    def read_manifest(self) -> dict[str, Any]:
        path = self.folder / "manifest.json"
        return read_versioned_json(path, FORMAT_VERSION) if path.exists() else {}

    def update_manifest(self, **entries: Any) -> None:
        with explained_write_errors(self.folder):
            write_versioned_json(
                self.folder / "manifest.json", self.read_manifest() | entries, FORMAT_VERSION
            )

    def lost_manifest(self) -> UserError:
        return UserError(f"{self.folder} has runs but no manifest.json. Restore it from a copy.")

    def scenarios(self) -> list[str]:
        """Their keys. Those of checks, which end in a purpose such as `-repeat`, are left out."""
        return sorted(path.name for path in self.folder.glob("runs/*") if "-" not in path.name)

    def record_path(self, scenario: str, first_replicate: int, attempt: int) -> Path:
        return self.folder / "runs" / scenario / f"{attempt}-{first_replicate}.npz"

    def records(self, scenario: str = "*") -> list[Path]:
        """The files of one scenario or of all, earlier attempts first."""
        paths = self.folder.glob(f"runs/{scenario}/*-*.npz")
        return sorted(paths, key=lambda path: [int(number) for number in path.stem.split("-")])

    def write(self, path: Path, parameters: dict[str, Any], attempts: Sequence[Attempt]) -> None:
        layouts = list(dict.fromkeys(attempt.layout for attempt in attempts if attempt.layout))
        header = {
            "format_version": FORMAT_VERSION,
            "parameters": parameters,
            "layouts": [asdict(layout) for layout in layouts],
            "attempts": [
                [each.replicate, each.seconds, each.layout and layouts.index(each.layout), each.reason]
                for each in attempts
            ],
        }
        flat = [attempt.values.ravel() for attempt in attempts if attempt.values is not None]
        content = io.BytesIO()
        np.savez(content, header=json.dumps(header).encode(), values=np.concatenate([np.empty(0), *flat]))
        with explained_write_errors(self.folder):
            write_atomically(path, content.getvalue())

    def read(self, path: Path) -> list[Attempt]:
        """The attempts in a file, or none if it is absent or fails its checksum."""
        try:
            with np.load(io.BytesIO(path.read_bytes())) as content:
                header, flat = json.loads(content["header"].item()), content["values"]
        except FileNotFoundError:
            return []
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            notify(f"{path} is damaged, so its runs are simulated again.")
            path.unlink()
            return []
        layouts = [Layout.from_json(entry) for entry in header["layouts"]]
        attempts = []
        for replicate, seconds, index, reason in header["attempts"]:
            if index is None:
                attempts.append(Attempt(replicate, seconds, reason=reason))
                continue
            layout = layouts[index]
            values, flat = np.split(flat, [len(layout.days) * len(layout.outputs)])
            attempts.append(Attempt(replicate, seconds, layout, values.reshape(len(layout.days), -1)))
        return attempts

    def parameters(self, path: Path) -> dict[str, Any]:
        """What the simulator received for the attempts in a file that `read` has found sound."""
        if not path.exists():
            return {}
        with np.load(path) as content:
            return json.loads(content["header"].item())["parameters"]

    def forget_failures(self, scenario: str, replicates: Collection[int]) -> None:
        """Delete the files that hold nothing but attempts at these replicates, which have all failed."""
        for path in self.records(scenario):
            if all(attempt.replicate in replicates for attempt in self.read(path)):
                path.unlink(missing_ok=True)

    def check_count(self) -> int:
        """The runs that checks have tried, each counted once however often it was."""
        paths = self.records("*-*")
        return len({(path.parent, attempt.replicate) for path in paths for attempt in self.read(path)})

    def has_finished_run(self) -> bool:
        return any(attempt.layout for path in self.records() for attempt in self.read(path))

    def forget(self, scenario: str = "*") -> None:
        for path in self.records(scenario):
            path.unlink()
