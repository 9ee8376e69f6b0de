"""The columns of a run table that say where: `node`, or `row` and `column`."""

from collections.abc import Sequence

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.table import Table
from inp_lightning.data.places import AXES, NODES, field_of, find_places
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_columns import besides, count, split

LEAST_PRESENCE = 0.5  # of the places, in the average scenario


def place_columns(table: Table, parameters: Sequence[str], reading: Reading) -> list[Column]:
    """Columns of these names count where the scenarios share their labels, as they would not share a result's."""
    if reading.node_column:
        return [table.require(*NODES)]
    named = [name for name in reading.outputs or () if field_of(name) == name]
    free, whole = besides(table, [*parameters, *reading.stated, *named]), np.zeros(len(table), np.int32)
    for axes in AXES:
        columns = [column for axis in axes if (column := table.find(axis)) and column in free]
        if len(columns) < len(axes) or len(free) + len(named) == len(columns):
            continue
        scenario = split(table, whole, [*map(table.require, parameters)])
        places = split(table, whole, columns)
        pairs = count(split(table, scenario, columns))
        if count(places) > 1 and pairs > max(LEAST_PRESENCE * count(places), 1) * count(scenario):
            return columns
    return []


def without_repeats(outputs: list[str], values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """A column that varies, but never between places, is one output for all of them, such as a total."""
    if (places := find_places(tuple(outputs))) is None:
        return outputs, values
    names: list[str | None] = list(outputs)
    for field, columns in zip(places.fields, places.columns, strict=True):
        first = values[..., columns[0]]
        is_shared = all(np.array_equal(first, values[..., other], equal_nan=True) for other in columns[1:])
        if is_shared and np.nanmax(first) > np.nanmin(first):
            for column in columns:
                names[column] = field if column == columns[0] else None
    kept = [index for index, name in enumerate(names) if name]
    return list(filter(None, names)), values if len(kept) == len(outputs) else values[..., kept]


def absence_notice(outputs: Sequence[str], values: np.ndarray) -> str | None:
    """A table may leave out its zeros, or misspell a place. Either would pass for gaps in (..., output) values."""
    if (places := find_places(tuple(outputs))) is None:
        return None
    is_seen = (~np.isnan(values))[..., places.columns].any(-2).reshape(-1, len(places))
    days, counts = int(is_seen.any(1).sum()), is_seen.sum(0)
    if counts.min() == days:
        return None
    return (
        f"{(counts < days).sum():,} of the {places} lack some days of some runs. The emptiest, "
        f"{', '.join(places.labels[counts.argmin()])!r}, has {counts.min():,} of {days:,}. These are gaps, not "
        "zeros. Add the rows that are zero, and spell each place in one way."
    )
