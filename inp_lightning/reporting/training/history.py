"""What a run remembers of each round, so that its report can be drawn from the folder alone."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.errors import UserError

FORMAT_VERSION = 1
FOLDER = "history"
SUMMARY_FIGURE = "summary.png"


@dataclass(frozen=True)
class RoundRecord:
    """One round, in JSON's types. Scenarios are lists of (scenario, parameter) values."""

    labels: dict[str, Any]
    row: dict[str, Any]
    """The round's columns of metrics.csv and details.csv."""
    judged_on: str | None
    """The best evidence of the error: "test", "validation", "cross_validation", "holdout", or None."""
    added: list[list[float]]
    candidates: list[list[float]]
    scores: list[float]
    judged: list[list[float]]
    errors: list[float]

    def metric(self, name: str) -> float:
        """A metric on the best evidence, or NaN."""
        return self.row.get(f"{'test' if self.judged_on == 'test' else 'val'}_{name}", float("nan"))


@dataclass(frozen=True)
class Closeup:
    """The bulkier facts, kept for the latest round only."""

    by_output: dict[str, list[float]]
    examples: list[dict[str, Any]]
    failures: list[dict[str, Any]]


class History:
    def __init__(self, output_dir: str | Path) -> None:
        self.folder = Path(output_dir) / FOLDER

    def exists(self) -> bool:
        return self._path(0).is_file()

    def entries(self) -> list[RoundRecord]:
        return [_read(RoundRecord, path) for path in self._paths()]

    def closeup(self) -> Closeup:
        return _read(Closeup, self.folder / "latest.json")

    def write(self, index: int, entry: RoundRecord, closeup: Closeup) -> None:
        """Replace this round, and forget all later ones."""
        for path in reversed(self._paths()):
            if path >= self._path(index):
                path.unlink()
        write_versioned_json(self.folder / "latest.json", asdict(closeup), FORMAT_VERSION)
        write_versioned_json(self._path(index), vars(entry), FORMAT_VERSION)

    def _path(self, index: int) -> Path:
        return self.folder / f"round-{index:06d}.json"

    def _paths(self) -> list[Path]:
        return sorted(self.folder.glob("round-*.json"))


def _read(kind: type, path: Path) -> Any:
    content = read_versioned_json(path, FORMAT_VERSION)
    del content["format_version"]
    try:
        return kind(**content)
    except TypeError as error:
        raise UserError(f"{path} is damaged ({error}). Restore it from a copy.") from error
