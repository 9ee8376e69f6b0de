"""What the runs in a store depend on, and the refusal to mix them with runs that depend on something else."""

import difflib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.source import is_user_class, source_of_object

MOST_LINES = 12


def identify(simulator: Simulator, space: ParameterSpace, seed: int) -> dict[str, Any]:
    """`source` is the part that `same_results` can excuse."""
    settings = dict(simulator.fingerprint())
    source = settings.pop("source", {})
    author = next(kind for kind in type(simulator).__mro__ if "fingerprint" in vars(kind))
    if is_user_class(type(simulator)) and not is_user_class(author):
        source = source | source_of_object(simulator)
    parameters = {
        parameter.name: f"{parameter.kind} {list(parameter.choices or parameter.bounds)}"
        for parameter in space
    }
    identity = {"seed": seed, "parameter": parameters, "simulator": settings, "source": source}
    try:
        return json.loads(json.dumps(identity, default=lambda value: value.tolist()))
    except (TypeError, AttributeError) as error:
        raise UserError(f"The simulator's fingerprint() must return JSON values: {error}.") from error


@dataclass(frozen=True)
class Changes:
    """Lines that say how a simulator differs from the one that made a store's runs. Ranges and choices may."""

    seed: list[str]
    parameters: list[str]
    """Those that are gone, or are new and have no `was`."""
    settings: list[str]
    edits: list[str]
    added: list[str]
    """The new parameters that have one."""

    @classmethod
    def between(
        cls,
        stored: dict[str, Any],
        current: dict[str, Any],
        space: ParameterSpace,
        edited_files: Sequence[str],
    ) -> "Changes":
        before, after = stored["parameter"], current["parameter"]
        added = {each.name: each.was for each in space if each.name not in before and each.was is not None}
        gone, new = (
            {name: text for name, text in own.items() if name not in other and name not in added}
            for own, other in ((before, after), (after, before))
        )
        return cls(
            list(_changes(stored["seed"], current["seed"], "seed")),
            list(_changes(gone, new, "parameter")),
            list(_changes(stored["simulator"], current["simulator"], "simulator")),
            [
                *_edits(stored["source"], current["source"]),
                *(f"the content of {name}" for name in edited_files),
            ],
            [f"{name}={was}" for name, was in added.items()],
        )

    def of_simulator(self, same_results: bool) -> list[str]:
        return self.parameters + self.settings + ([] if same_results else self.edits)

    def check(self, same_results: bool, folder: Path) -> None:
        """A simulator must be edited to take a new parameter, so `was` vouches for its edits."""
        lines = self.seed + self.of_simulator(same_results)
        if lines and self.added and not (self.seed or self.parameters):
            notify(
                f"The simulator has changed, and is taken to give the results so far at {', '.join(self.added)}, as "
                "`was` says. If it does not, stop, and give simulator.revised=true."
            )
        elif lines:
            lines = [line[:200] for line in lines]
            if len(lines) > MOST_LINES:
                lines[MOST_LINES:] = [f"... and {len(lines) - MOST_LINES} more lines"]
            listed = "\n  ".join(lines)
            raise UserError(
                f"The simulator or its settings changed since the runs in {folder}:\n  {listed}\n{self._remedy}"
            )

    @property
    def _remedy(self) -> str:
        remedy = "Undo the change, or use another output_dir."
        if self.seed:
            return f"{remedy} There, simulator.related can name this one."
        remedy += (
            " If its results have changed, simulator.revised=true keeps these runs as an earlier version's."
        )
        if any(": was absent" in line for line in self.parameters):
            remedy += " If a new parameter had one value so far, give that, such as {low:0,high:1,was:0}."
        if not (self.parameters or self.settings):
            remedy += " If the edit does not change results, say so with simulator.same_results=true."
        return remedy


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
