"""From whatever a simulator returns to the columns that are stored.

Every column is kept as it came, and none is judged here. Changing how they are read therefore costs no run.
"""

import datetime
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.reading import names
from inp_lightning.data.reading.timeline import day_labels
from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.sizes import check_study_size
from inp_lightning.data.store import Layout
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.results.fields import flatten_fields, take_node_names
from inp_lightning.simulators.results.named_axes import by_named_axes

RETURN_TYPES = "a number, an array (day,) or (day, output), a dict of named series or maps, or a DataFrame"


def read_result(result: Any, simulator: Simulator) -> tuple[Layout, np.ndarray]:
    """The (row, column) values to store, with their labels. Raises `UnusableResult` for a failed run."""
    result = _as_columns(by_named_axes(result, simulator.reading), simulator)
    texts = []
    singles: list[str] = []
    if isinstance(result, Mapping):
        columns, singles = _stack(
            {str(name): each for name, each in result.items() if each is not None}, simulator
        )
        for name, cells in columns.items():
            if cells.dtype != float:
                distinct, columns[name] = np.unique(_as_texts(cells), return_inverse=True)
                texts.append((name, tuple(distinct.tolist())))
        labels, values = list(columns), np.array(list(columns.values()), dtype=float).T
    else:
        labels, values = _label(_numbers(result, "its result"), simulator)
    if not values.size:
        raise UnusableResult("returned no values")
    check_study_size(*values.shape)
    days, start_date = np.arange(len(values), dtype=float), None
    if simulator.days is not None and not any(names.time_rank(name) == 0 for name in labels):
        days = _cells(list(simulator.days), "day")
        if days.dtype != float:
            moments = days.astype("datetime64[s]")
            start = moments.min().astype("datetime64[D]")
            days, start_date = (moments - start) / np.timedelta64(1, "D"), str(start)
        if len(days) < len(values):
            raise UnusableResult(f"returned the wrong shape: {len(values)} rows for {len(days)} days")
    return Layout(
        day_labels(days[: len(values)]), tuple(labels), start_date, tuple(texts), tuple(singles)
    ), values


def _as_columns(result: Any, simulator: Simulator) -> Any:
    if isinstance(result, np.ndarray) and result.dtype.names:
        return {name: result[name] for name in result.dtype.names}
    if isinstance(result, list) and result and all(isinstance(row, Mapping) for row in result):
        return {name: [row.get(name, np.nan) for row in result] for name in result[-1]}
    if hasattr(result, "to_pandas"):  # Polars and Arrow
        result = result.to_pandas()
    pandas = sys.modules.get("pandas")  # slow to import, and loaded already if the result is its own
    if pandas is None or not isinstance(result, pandas.DataFrame | pandas.Series):
        return result
    frame = result
    if isinstance(result, pandas.Series):
        if pandas.api.types.is_string_dtype(result.index):
            return result.to_dict()
        frame = result.to_frame("output_0" if result.name is None else result.name)
    if frame.columns.has_duplicates:
        raise UnusableResult(f"returned two columns of one name, among {list(frame.columns)}")
    columns = {_header(name): cells for name, cells in frame.items()}
    index = frame.index.to_timestamp() if isinstance(frame.index, pandas.PeriodIndex) else frame.index
    if index.nlevels > 1:
        return {name: index.get_level_values(name) for name in index.names if name is not None} | columns
    has_day = any(names.time_rank(str(name)) == 0 for name in columns)
    if has_day or (index.name is None and index.equals(pandas.RangeIndex(len(frame)))):
        return columns
    is_named = index.name is not None and (
        names.time_rank(str(index.name)) is not None
        or index.dtype.kind == "O"
        or index.name in simulator.reading.stated
    )
    if index.dtype.kind == "M" and index.name not in simulator.reading.stated:
        return columns | {"date": index}
    return (
        {index.name: index} | columns if is_named and len(frame) > 1 else columns | {names.ROW_NAMES: index}
    )


def _header(name: Any) -> Any:
    if isinstance(name, datetime.date):
        return str(name)[:10]
    return f"output_{name}" if isinstance(name, int) else name


def _numbers(content: Any, what: str) -> np.ndarray:
    try:
        if content is None or np.iscomplexobj(content):
            raise TypeError
        if np.ma.isMaskedArray(content):
            return np.ma.filled(content.astype(float), np.nan)
        return np.array(content, dtype=float)
    except (TypeError, ValueError) as error:
        if hasattr(content, "to_df"):
            raise UnusableResult(
                f"returned a {type(content).__name__} object as {what}. Return a table, such as that of to_df()"
            ) from error
        shown = " ".join(repr(content).split())[:80]
        raise UnusableResult(f"returned {shown} as {what}. Return {RETURN_TYPES}") from error


def _label(values: np.ndarray, simulator: Simulator) -> tuple[list[str], np.ndarray]:
    if values.ndim > 2:
        raise UnusableResult(
            f"returned the wrong shape: {values.shape}. Name each map, as in {{'cases': cases}}"
        )
    values = values if values.ndim == 2 else values.reshape(-1, 1)
    if simulator.outputs is None:
        return [f"output_{index}" for index in range(values.shape[1])], values
    values = values.T if simulator.reading.time_axis else values
    if len(simulator.outputs) != values.shape[1]:
        raise UnusableResult(
            f"returned the wrong shape: {values.shape[1]} columns for the outputs {list(simulator.outputs)}"
        )
    return list(simulator.outputs), values


def _stack(result: dict[str, Any], simulator: Simulator) -> tuple[dict[str, np.ndarray], list[str]]:
    """Columns of one length, and the names of those that repeat a single number which stood beside curves."""
    result, nodes = take_node_names(result)
    if missing := [name for name in simulator.outputs or () if name not in result]:
        raise UnusableResult(f"returned {list(result)}, which lacks the outputs {missing}")
    reading, space = simulator.reading, simulator.space
    wanted = {name_key(name) for name in reading.outputs or simulator.outputs or ()}
    picked = [name for name in result if name_key(name) in wanted]
    spare = {name_key(name) for name in (*space.names, *space.groups, *(reading.unused_columns or ()))}
    columns, needed = {}, []
    for name, content in result.items():
        is_time = names.time_rank(name) == 0
        is_spare = (
            (bool(picked) and name not in picked) or name_key(name) in spare or names.is_surely_run(name)
        )
        try:
            columns[name] = _cells(content, name)
        except UnusableResult:
            if is_time or not is_spare:
                raise
        else:
            if is_time or not (is_spare or columns[name].dtype.kind in "UM"):
                needed.append(name)
    for name in space.groups:
        columns.pop(name, None)
    needed = [name for name in needed if columns[name].ndim] or needed
    times = {
        len(cells) for name, cells in columns.items() if cells.ndim == 1 and names.time_rank(name) is not None
    }
    for name in needed:  # `solve_ivp` gives (output, time) beside its times
        if columns[name].ndim > 1 and len(columns[name]) not in times and columns[name].shape[-1] in times:
            columns[name] = np.moveaxis(columns[name], -1, 0)
    shapes = {columns[name].shape[:1] or (1,) for name in needed or columns}
    if len(shapes) > 1:
        listing = ", ".join(f"{name} {columns[name].shape}" for name in needed or columns)
        raise UnusableResult(
            f"returned the wrong shape: {listing}. Give each curve one value per day, or pick those that have in "
            "simulator.outputs"
        )
    shape = next(iter(shapes), (1,))
    singles = [
        name for name, cells in columns.items() if not cells.ndim and cells.dtype == float and shape != (1,)
    ]
    fields = {name: columns[name] for name in needed if columns[name].ndim > 1}
    plain = {
        name: np.broadcast_to(cells, shape)
        for name, cells in columns.items()
        if name in singles or (cells.shape or (1,)) == shape
    }
    return (flatten_fields(fields, nodes) if fields else {}) | plain, singles


def _cells(content: Any, name: str) -> np.ndarray:
    """Numbers, dates or text."""
    with suppress(TypeError, ValueError):  # rows of unequal length
        cells = np.asarray(content)
        first = cells.flat[0] if cells.size else None
        if cells.dtype.kind == "m" or isinstance(first, datetime.timedelta):
            return np.asarray(cells.astype("timedelta64[us]") / np.timedelta64(1, "D"))
        if hasattr(first, "to_timestamp"):
            cells, first = np.array([period.to_timestamp() for period in cells.flat]), datetime.date.min
        if isinstance(first, datetime.datetime) and first.tzinfo:
            cells = np.array([moment.replace(tzinfo=None) for moment in cells.flat])
        if isinstance(first, np.datetime64 | datetime.date):
            return cells.astype("datetime64[s]")
        if cells.dtype.kind in "OU" and cells.ndim < 2 and any(isinstance(cell, str) for cell in cells.flat):
            texts = np.array([cell if isinstance(cell, str) else str(cell) for cell in cells.flat]).reshape(
                cells.shape
            )
            with suppress(ValueError):
                return texts if any(re.match(r"0\d", text) for text in texts.flat) else texts.astype(float)
            return texts
    return _numbers(content, repr(name))


def _as_texts(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind != "M":
        return cells
    days = cells.astype("datetime64[D]")
    return (days if (days == cells).all() else cells).astype(str)
