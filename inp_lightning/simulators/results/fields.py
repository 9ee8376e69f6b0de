"""A dict that holds arrays (day, node) or (day, row, column), as one column for each field and place."""

from typing import Any

import numpy as np

from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.places import AXES, NODES, output_name
from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.sizes import check_study_size

NAMING_KEYS = ("node", "nodes")


def take_node_names(result: dict[str, Any]) -> tuple[dict[str, Any], list[str] | None]:
    """The result without an entry `node` that names the second axis of its arrays, and those names."""
    key = next((key for key in result if name_key(key) in NAMING_KEYS), None)
    if key is None or np.ndim(result[key]) != 1:
        return result, None
    if not any(np.ndim(content) == 2 for content in result.values()):
        return result, None
    names = [str(name).strip() for name in result[key]]
    if len(set(names)) < len(names) or not all(names):
        raise UnusableResult(f"returned an empty or repeated name in {key!r}. Give each node its own")
    return {name: content for name, content in result.items() if name != key}, names


def flatten_fields(fields: dict[str, np.ndarray], nodes: list[str] | None) -> dict[str, np.ndarray]:
    shapes = {cells.shape for cells in fields.values()}
    listing = ", ".join(f"{name} {cells.shape}" for name, cells in fields.items())
    days, *shape = next(iter(shapes))
    if len(shapes) > 1 or len(shape) > len(AXES):
        raise UnusableResult(
            f"returned the wrong shape: {listing}. Outputs by place are all (day, node) or all (day, row, column)"
        )
    axes = AXES[len(shape) - 1]
    if nodes is not None and (axes != NODES or len(nodes) != shape[0]):
        raise UnusableResult(
            f"returned the wrong shape: {listing} for {len(nodes)} nodes. Return (day, node)"
        )
    check_study_size(days, len(fields) * int(np.prod(shape)))
    labels = np.ndindex(*shape) if nodes is None else zip(nodes)
    places = [dict(zip(axes, place, strict=True)) for place in labels]
    return {
        output_name(name, place): series
        for name, cells in fields.items()
        for place, series in zip(places, cells.reshape(days, len(places)).T, strict=True)
    }
