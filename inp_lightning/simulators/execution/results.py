"""From whatever a simulator returns to the columns of numbers that are stored.

Every column is kept, and `interpretation` says later which is time and which are outputs. Changing how
they are read therefore costs no run.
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
from inp_lightning.data.sizes import check_study_size
from inp_lightning.data.store import Layout
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.field_results import flatten_fields, take_node_names
from inp_lightning.simulators.execution.interpretation import DATES, UnusableResult, curves, find_roles
from inp_lightning.simulators.execution.long_results import widen

RETURN_TYPES = "a number, an array (day,) or (day, output), a dict of named series or maps, or a DataFrame"


def read_result(result: Any, simulator: Simulator) -> tuple[Layout, np.ndarray]:
    """The (row, column) values to store, with their labels. Raises `UnusableResult` for a failed run."""
    result = _as_columns(result)
    if isinstance(result, Mapping):
        columns, start_date = _stack({str(name): column for name, column in result.items()}, simulator)
        labels, values = list(columns), np.array(list(columns.values())).T
    else:
        (labels, values), start_date = _label(_numbers(result, "its result"), simulator), None
    if not values.size:
        raise UnusableResult("returned no values")
    check_study_size(*values.shape)
    days = np.arange(len(values), dtype=float)
    if simulator.days is not None and not any(
        names.time_rank(name.removesuffix(DATES)) == 0 for name in labels
    ):
        days, start_date = _declared_days(simulator.days)
        if len(days) < len(values):
            raise UnusableResult(f"returned the wrong shape: {len(values)} rows for {len(days)} days")
    run = Layout(day_labels(days[: len(values)]), tuple(labels), start_date), values
    is_declared = simulator.days is not None and tuple(simulator.outputs or ()) == run[0].outputs
    if is_declared and np.isfinite(values).all():  # nothing is left to find, and such runs can be very quick
        return run
    with suppress(UserError):  # a question for the user, who is asked once the run is safe in the store
        curves(run, find_roles([run], [0], simulator), simulator)
    return run


def _as_columns(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype.names:
        return {name: result[name] for name in result.dtype.names}
    if isinstance(result, list) and result and all(isinstance(row, Mapping) for row in result):
        return {name: [row.get(name, np.nan) for row in result] for name in result[-1]}
    if hasattr(result, "to_pandas"):  # Polars, Arrow and xarray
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
    columns = {f"output_{name}" if isinstance(name, int) else name: cells for name, cells in frame.items()}
    index = frame.index.to_timestamp() if isinstance(frame.index, pandas.PeriodIndex) else frame.index
    if index.nlevels > 1:
        return {name: index.get_level_values(name) for name in index.names if name is not None} | columns
    has_day = any(names.time_rank(str(name)) == 0 for name in columns)
    if has_day or (index.name is None and index.equals(pandas.RangeIndex(len(frame)))):
        return columns
    has_clock = any(_may_be_clock(str(name), cells) for name, cells in columns.items())
    is_named = names.time_rank(str(index.name)) is not None and len(frame) > 1
    if is_named and (has_clock or index.dtype.kind not in "Mm"):
        return {index.name: index} | columns
    return columns if has_clock and index.dtype.kind != "M" else columns | {"day": index}


def _may_be_clock(name: str, cells: Any) -> bool:
    """Whether a column of a DataFrame is a likelier time than its index, which may be left from a filter."""
    if not len(cells) or not ((is_dated := _is_date(cells.iloc[0])) or names.time_rank(name)):
        return False
    is_ordered = cells.is_monotonic_increasing or cells.is_monotonic_decreasing
    return cells.nunique() > 1 and (is_dated or is_ordered or cells.duplicated().any())


def _is_date(cell: Any) -> bool:
    is_text = isinstance(cell, str) and re.match(r"\d{4}-\d\d", cell) is not None
    return is_text or isinstance(cell, np.datetime64 | datetime.date)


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
    if len(simulator.outputs) != values.shape[1]:
        raise UnusableResult(
            f"returned the wrong shape: {values.shape[1]} columns for the outputs {list(simulator.outputs)}"
        )
    return list(simulator.outputs), values


def _stack(result: dict[str, Any], simulator: Simulator) -> tuple[dict[str, np.ndarray], str | None]:
    """Columns of one length, with dates as days since the date that is returned beside them."""
    result, nodes = take_node_names(result)
    if missing := [name for name in simulator.outputs or () if name not in result]:
        raise UnusableResult(f"returned {list(result)}, which lacks the outputs {missing}")
    wanted = {name_key(name) for name in simulator.reading.outputs or simulator.outputs or ()}
    picked = [name for name in result if name_key(name) in wanted]
    echoes = {name_key(name) for name in simulator.space.names}
    columns, needed = {}, []
    for name, content in result.items():
        is_time = names.time_rank(name) == 0
        is_spare = (
            (bool(picked) and name not in picked) or name_key(name) in echoes or names.is_surely_run(name)
        )
        try:
            columns[name] = np.atleast_1d(_cells(content, name))
        except UnusableResult:
            if is_time or not is_spare:
                raise
        else:
            if is_time or not (is_spare or columns[name].dtype.kind in "UM"):
                needed.append(name)
    fields = {name: columns[name] for name in needed if columns[name].ndim > 1}
    shapes = {columns[name].shape[:1] for name in needed} or {each.shape for each in columns.values()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        listing = ", ".join(f"{name} {columns[name].shape}" for name in needed or columns)
        raise UnusableResult(f"returned the wrong shape: {listing}. Each output needs one value per day")
    columns, start_date = _count_days({name: each for name, each in columns.items() if each.shape in shapes})
    if fields:
        numbers = {name: cells for name, cells in columns.items() if cells.dtype == float}
        return flatten_fields(fields, nodes) | numbers, start_date
    return widen(columns, simulator.reading), start_date


def _cells(content: Any, name: str) -> np.ndarray:
    """Numbers, dates or text."""
    with suppress(TypeError, ValueError):  # rows of unequal length
        cells = np.atleast_1d(np.asarray(content))
        first = cells.flat[0] if cells.size else None
        if cells.dtype.kind == "m" or isinstance(first, datetime.timedelta):
            return cells.astype("timedelta64[us]") / np.timedelta64(1, "D")
        if hasattr(first, "to_timestamp"):
            cells, first = np.array([period.to_timestamp() for period in cells]), datetime.date.min
        if isinstance(first, datetime.datetime) and first.tzinfo:
            cells = np.array([moment.replace(tzinfo=None) for moment in cells])
        if _is_date(first):
            return cells.astype("datetime64[s]")
    try:
        return _numbers(content, repr(name))
    except UnusableResult:
        texts = np.atleast_1d(np.asarray(content, dtype=object))
        if names.time_rank(name) == 0:
            raise UnusableResult(
                f"labelled its rows {texts[:3].tolist()}. Use day numbers or ISO dates such as 2020-06-22"
            ) from None
        if not all(isinstance(text, str) for text in texts):
            raise
        return texts.astype(str)


def _count_days(columns: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], str | None]:
    dated = {name: cells for name, cells in columns.items() if cells.dtype.kind == "M"}
    kept = [
        name
        for name, cells in dated.items()
        if len(cells) == 1 or names.time_rank(name) == 0 or (cells != cells[:1]).any()
    ]
    if not kept or not dated[kept[0]].size:
        return {name: cells for name, cells in columns.items() if name not in dated}, None
    start = dated[min(kept, key=lambda name: names.time_rank(name) != 0)].min().astype("datetime64[D]")
    return {
        name + DATES * (name in dated): (cells - start) / np.timedelta64(1, "D") if name in dated else cells
        for name, cells in columns.items()
        if name not in dated or name in kept
    }, str(start)


def _declared_days(days: Any) -> tuple[np.ndarray, str | None]:
    columns, start_date = _count_days({"day": _cells(list(days), "day")})
    return next(iter(columns.values())), start_date
