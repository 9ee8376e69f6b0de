"""What the runs in a store depend on, and the refusal to mix them with runs that depend on something else."""

import difflib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.source import is_user_class, source_of_object

MOST_LINES = 12


def identify(simulator: Simulator, seed: int) -> dict[str, Any]:
    """`source` is the part that `same_results` can excuse."""
    settings = dict(simulator.fingerprint())
    source = settings.pop("source", {})
    author = next(kind for kind in type(simulator).__mro__ if "fingerprint" in vars(kind))
    if is_user_class(type(simulator)) and not is_user_class(author):
        source = source | source_of_object(simulator)
    parameters = {
        parameter.name: f"{parameter.kind} {list(parameter.choices or parameter.bounds)}"
        for parameter in simulator.space
    }
    identity = {"seed": seed, "parameter": parameters, "simulator": settings, "source": source}
    try:
        return json.loads(json.dumps(identity, default=lambda value: value.tolist()))
    except (TypeError, AttributeError) as error:
        raise UserError(f"The simulator's fingerprint() must return JSON values: {error}.") from error


def check_unchanged(
    stored: dict[str, Any],
    current: dict[str, Any],
    same_results: bool,
    folder: Path,
    edited_files: Sequence[str] = (),
) -> None:
    changes = list(_changes(stored | {"source": None}, current | {"source": None}))
    before, after = list(stored["parameter"]), list(current["parameter"])
    if before != after and sorted(before) == sorted(after):
        changes.append(f"the order of the parameters: was {before}, is now {after}")
    edits = [
        *_edits(stored["source"], current["source"]),
        *(f"the content of {name}" for name in edited_files),
    ]
    edits = [] if same_results else edits
    if not changes and not edits:
        return
    remedy = "Undo the change, or use another output_dir."
    if not changes:
        remedy += " If the edit does not change results, say so with simulator.same_results=true."
    lines = [line[:200] for line in changes + edits]
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [f"... and {len(lines) - MOST_LINES} more lines"]
    listed = "\n  ".join(lines)
    raise UserError(
        f"The simulator or its settings changed since the runs in {folder}:\n  {listed}\n{remedy}"
    )


def _changes(before: Any, after: Any, name: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from _changes(before.get(key, "absent"), after.get(key, "absent"), f"{name} {key}".strip())
    elif json.dumps(before) != json.dumps(after):
        yield f"{name}: was {before}, is now {after}"


def _edits(before: dict[str, str], after: dict[str, str]) -> Iterator[str]:
    for name in before | after:
        old, new = before.get(name, "").splitlines(), after.get(name, "").splitlines()
        if old != new:
            yield f"source of {name}:"
            difference = list(difflib.unified_diff(old, new, n=0, lineterm=""))[2:]
            yield from (f"  {line}" for line in difference if not line.startswith("@@"))
