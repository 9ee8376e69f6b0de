"""Outputs by place. A field such as `cases` has an output at each place, named `cases[node=3]` or `u[row=0,column=5]`.

Arrays therefore keep their one axis of outputs, and every format that holds the outputs' names holds the places.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

NODES, GRID = ("node",), ("row", "column")
AXES = (NODES, GRID)
NOWHERE = -1
MINUS_SIGN = "\u2212"

Place = tuple[str, ...]

_NAME = re.compile(r"(.+?)\[(?:node=(.+)|row=(.+?),column=(.+))\]", re.DOTALL)
_WHOLE = re.compile(r"\+?(-?)0*(\d+)(\.0*)?")


def output_name(field: str, place: Mapping[str, object]) -> str:
    """`place` has a label for `node`, or for `row` and `column`."""
    if NODES[0] in place:
        return f"{field}[node={place['node']}]"
    row, column = (str(place[axis]).replace(MINUS_SIGN, "-").removesuffix(".0") for axis in GRID)
    return f"{field}[row={row},column={column}]"


def field_of(output: str) -> str:
    """An output that has no place is its own field."""
    return found[1] if output.endswith("]") and (found := _NAME.fullmatch(output)) else output


def place_in(output: str) -> Place:
    """The labels in an output's name. One that has no place has none."""
    return tuple(filter(None, found.groups()[1:])) if (found := _NAME.fullmatch(output)) else ()


def by_field(given: Mapping[str, Any], outputs: Sequence[str]) -> dict[str, Any]:
    """A setting by output, from one whose keys may also be fields. Keys that are neither are kept."""
    spread = {name: given[field] for name in outputs if (field := field_of(name)) in given}
    fields = set(map(field_of, spread))
    return spread | {key: value for key, value in given.items() if key not in fields}


def place_key(label: str) -> str:
    """What is left of a label without its case, or a spreadsheet's changes to a number: 06001 is 6001.0."""
    label = label.strip().replace(MINUS_SIGN, "-")
    return found[1] + found[2] if (found := _WHOLE.fullmatch(label)) else label.casefold()


@dataclass(frozen=True, eq=False)
class Places:
    """`columns` (field, place) are indices among the `outputs`. Any other output has no place."""

    outputs: tuple[str, ...]
    axes: tuple[str, ...]
    labels: tuple[Place, ...]
    fields: tuple[str, ...]
    columns: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def __str__(self) -> str:
        if self.axes == NODES:
            return f"{len(self):,} node{'s' * (len(self) > 1)}"
        rows, columns = (len(self.ticks(axis)) for axis in (0, 1))
        return f"{len(self):,} cells of a grid of {rows} rows and {columns} columns"

    @cached_property
    def placeless(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.outputs)), self.columns)

    @cached_property
    def groups(self) -> tuple[str, ...]:
        """The fields, and then the outputs that have no place."""
        return (*self.fields, *(self.outputs[index] for index in self.placeless))

    @cached_property
    def group_of(self) -> np.ndarray:
        """Each output's index among the `groups`."""
        group = np.empty(len(self.outputs), int)
        group[self.columns] = np.arange(len(self.fields))[:, None]
        group[self.placeless] = len(self.fields) + np.arange(len(self.placeless))
        return group

    @cached_property
    def place_of(self) -> np.ndarray:
        """Each output's place, or `NOWHERE`."""
        place = np.full(len(self.outputs), NOWHERE)
        place[self.columns] = np.arange(len(self))
        return place

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Map (..., output) to (..., group), with each field summed over its places."""
        sums = [np.take(values, columns, -1).sum(-1, keepdims=True) for columns in self.columns]
        return np.concatenate([*sums, values[..., self.placeless]], axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Map (..., output) to (..., place, group). An output that has no place is repeated at each."""
        repeated = np.broadcast_to(self.placeless, (len(self), len(self.placeless)))
        return values[..., np.hstack([self.columns.T, repeated])]

    def ticks(self, axis: int) -> list[str]:
        """The distinct labels along an axis. A grid's are in order, if they are numbers."""
        labels = list(dict.fromkeys(place[axis] for place in self.labels))
        try:
            return sorted(labels, key=float) if self.axes == GRID else labels
        except ValueError:
            return labels

    @cached_property
    def positions(self) -> np.ndarray:
        """(place, axis) indices among the `ticks`."""
        ranks = [{label: at for at, label in enumerate(self.ticks(axis))} for axis in range(len(self.axes))]
        return np.array([list(map(dict.get, ranks, place)) for place in self.labels])

    def coordinates(self, axis: int) -> np.ndarray:
        """The `ticks` as users gave them: whole numbers, unless that would lose a leading zero, or text."""
        ticks = self.ticks(axis)
        is_numbered = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", label) for label in ticks)
        return np.array(ticks, dtype=int if is_numbered else object)

    def find(self, labels: Iterable[Place]) -> np.ndarray:
        """The index of each place, however a spreadsheet has spelled it, or `NOWHERE`."""
        exact = {place: index for index, place in enumerate(self.labels)}
        loose = {tuple(map(place_key, place)): index for place, index in exact.items()}
        found = [exact.get(place, loose.get(tuple(map(place_key, place)), NOWHERE)) for place in labels]
        return np.array(found, dtype=int)


@lru_cache(maxsize=8)
def find_places(outputs: tuple[str, ...]) -> Places | None:
    """The places that these names tell of. A field counts if it has all the places of the largest."""
    fields: dict[str, dict[Place, int]] = {}
    for index, name in enumerate(outputs):
        if place := place_in(name):
            fields.setdefault(field_of(name), {})[place] = index
    if not fields:
        return None
    largest = max(fields.values(), key=len)
    numbered: list[Place] = [(str(node),) for node in range(len(largest))]
    labels = numbered if set(numbered) == largest.keys() else list(largest)
    whole = {field: found for field, found in fields.items() if found.keys() == largest.keys()}
    columns = np.array([[found[place] for place in labels] for found in whole.values()])
    return Places(outputs, AXES[len(labels[0]) - 1], tuple(labels), tuple(whole), columns)
