"""Runs that failed, and how they are reported."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserNotice


class RunsFailed(UserNotice):
    """Some runs failed at every attempt, and are left out."""


@dataclass(frozen=True)
class Failure:
    """A run that was `recovered` failed at first, and succeeded when it was tried again."""

    parameters: dict[str, Any]
    replicate: int
    seed: int
    reason: str
    attempts: int = 1
    recovered: bool = False


def write_failures(failures: Sequence[Failure], path: Path) -> None:
    if not failures:
        path.unlink(missing_ok=True)
        return
    import pandas as pd  # slow to import, and most studies have no failure

    from inp_lightning.data.formats.writer import write_table

    frame = pd.DataFrame([failure.parameters for failure in failures])
    for field in ("replicate", "seed", "reason", "attempts", "recovered"):
        frame[f"run_{field}" if field in frame else field] = [getattr(failure, field) for failure in failures]
    with explained_write_errors(path.parent):
        write_table(frame, path)


def commonest(failures: Sequence[Failure]) -> str:
    """The most frequent reason, with what it takes to reproduce it."""
    reason = Counter(failure.reason for failure in failures).most_common(1)[0][0]
    example = next(failure for failure in failures if failure.reason == reason)
    indented = reason.replace("\n", "\n  ")
    return f"With {example.parameters} and seed {example.seed}:\n  {indented}"
