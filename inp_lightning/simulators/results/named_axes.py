"""xarray's arrays as columns, by the names of their axes and never by their order."""

import sys
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.places import GRID, NODES
from inp_lightning.data.reading import names
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.sizes import check_study_size

GRID_AXES = (GRID, ("y", "x"), ("lat", "lon"), ("latitude", "longitude"))


def by_named_axes(result: Any, reading: Reading) -> Any:
    """A DataArray, a Dataset or a dict that holds DataArrays, as a dict of columns. Other results pass unchanged."""
    if (xarray := sys.modules.get("xarray")) is None:
        return result
    if isinstance(result, xarray.DataArray):
        result = {"output_0" if result.name is None else result.name: result}
    if not isinstance(result, Mapping):
        return result
    arrays = {str(name): each for name, each in result.items() if isinstance(each, xarray.DataArray)}
    if not arrays:
        return result
    others = {name: each for name, each in result.items() if str(name) not in arrays}
    try:
        data = xarray.Dataset(dict(zip(arrays, xarray.align(*arrays.values(), join="exact"), strict=True)))
    except ValueError as error:
        if all(each.ndim < 2 for each in arrays.values()):  # such as the axis itself, beside its curves
            return result
        raise UnusableResult(
            "returned arrays whose axes of one name differ. Give them the same labels"
        ) from error
    wanted = {name_key(name) for name in reading.outputs or ()}
    time = _time_axis(data)
    has_runs = any(names.run_rank(str(axis)) is not None for axis in data.dims if axis != time)
    is_overruled = reading.names_columns or (
        reading.time_column and name_key(reading.time_column) != name_key(str(time))
    )
    if has_runs or (len(data.dims) > 1 and (time is None or is_overruled)):
        # The names settle nothing, so the rows are kept long, for their values or the user's keys to do so.
        return others | dict(data.to_dataframe().reset_index().items())
    columns = {} if time is None else {time: data[time].to_numpy()}
    columns |= {name: each.to_numpy() for name, each in data.coords.items() if each.dims == (time,)}
    for name, array in data.data_vars.items():
        check_study_size(array.sizes.get(time, 1), array.size // max(array.sizes.get(time, 1), 1))
        columns |= _columns(name, array, time, len(data) == 1 and name_key(name) not in wanted, reading)
    return columns | others


def _time_axis(data: Any) -> Any:
    found = [
        axis for axis in data.dims if names.time_rank(str(axis)) is not None or data[axis].dtype.kind in "Mm"
    ]
    if not found and len(data.dims) == 1:
        found = [axis for axis in data.dims if data[axis].dtype.kind in "iuf"]
    return found[0] if len(found) == 1 else None


def _columns(name: str, array: Any, time: Any, is_alone: bool, reading: Reading) -> dict[str, np.ndarray]:
    """A column for each combination of labels on the other axes. With no axis of time, a number for each."""
    axes = {name_key(str(axis)): axis for axis in array.dims if axis != time}
    titles = {axis: str(axis) for axis in axes.values()}
    for pair in GRID_AXES:
        if axes.keys() >= set(pair):
            titles |= {axes[old]: new for old, new in zip(pair, GRID, strict=True)}
    node = next(iter(axes), "") if reading.edges and len(axes) == 1 else name_key(reading.node_column or "")
    if node in axes:
        titles[axes[node]] = NODES[0]
    # As in a long table, the names of outputs come before strata.
    order = sorted(titles, key=lambda axis: not names.holds_names(titles[axis], surely=True))
    cells = array.transpose(*order, ...).to_numpy()
    labels = [
        [f"{each:.15g}" if isinstance(each, float) else str(each) for each in array[axis].to_numpy().tolist()]
        for axis in order
    ]
    return {
        names.long_output_name(name, is_alone, dict(zip(map(titles.__getitem__, order), label, strict=True)))
        if order
        else name: cells[at]
        for at, label in zip(np.ndindex(*cells.shape[: len(order)]), product(*labels), strict=True)
    }
