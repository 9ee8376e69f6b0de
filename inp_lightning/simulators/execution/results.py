"""From whatever a simulator returns to labelled (day, output) values."""

import datetime
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from inp_lightning.data.store import Layout
from inp_lightning.simulators.base import Simulator

RETURN_TYPES = "a number, an array (day,) or (day, output), a dict of named series, or a DataFrame"
TIME_NAMES = ("day", "date")


class UnusableResult(ValueError):
    """The message completes the sentence "The simulator ..."."""


def read_result(result: Any, simulator: Simulator) -> tuple[Layout, np.ndarray]:
    result = _columns_of_pandas(result)
    times = None
    if isinstance(result, Mapping):
        columns = {str(name): column for name, column in result.items()}
        labels = {name.strip().lower(): name for name in columns}
        found = [columns.pop(labels[name]) for name in TIME_NAMES if name in labels]
        times = found[0] if found else None
        names, values = _stack(columns, simulator)
    else:
        names, values = _label(_numbers(result, "its result"), simulator)
    if not values.size:
        raise UnusableResult("returned no values")
    taken = {name.lower() for name in (*simulator.space.names, "replicate")}
    if clashes := [name for name in names if name.lower() in taken]:
        raise UnusableResult(f"returned {clashes[0]!r}, a name that the run table already uses. Rename it")

    if times is None:
        times = range(len(values)) if simulator.days is None else simulator.days
    days, start_date = _days(times)
    if len(days) != len(values):
        raise UnusableResult(f"returned the wrong shape: {len(values)} rows for {len(days)} days")
    if len(np.unique(days)) < len(days) or not np.isfinite(days).all():
        raise UnusableResult("returned a day twice, or a row with no day. Return one row per day")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        fault = "NaN" if np.isnan(values[row, column]) else "infinity"
        raise UnusableResult(f"returned {fault} for {names[column]} on day {days[row]:g}")
    order = np.argsort(days)
    numbering = tuple(int(day) if day.is_integer() else day for day in days[order].tolist())
    return Layout(numbering, tuple(names), start_date), values[order]


def _columns_of_pandas(result: Any) -> Any:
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
    columns = {f"output_{name}" if isinstance(name, int) else name: frame[name] for name in frame}
    if not any(str(name).strip().lower() in TIME_NAMES for name in columns) and not (
        frame.index.name is None and frame.index.equals(pandas.RangeIndex(len(frame)))
    ):
        columns["day"] = frame.index
    return columns


def _numbers(content: Any, what: str) -> np.ndarray:
    try:
        if content is None or np.iscomplexobj(content):
            raise TypeError
        if np.ma.isMaskedArray(content):
            return np.ma.filled(content.astype(float), np.nan)
        return np.array(content, dtype=float)
    except (TypeError, ValueError) as error:
        shown = " ".join(repr(content).split())[:80]
        raise UnusableResult(f"returned {shown} as {what}. Return {RETURN_TYPES}") from error


def _label(values: np.ndarray, simulator: Simulator) -> tuple[list[str], np.ndarray]:
    if values.ndim > 2:
        raise UnusableResult(f"returned the wrong shape: {values.shape}. Return {RETURN_TYPES}")
    values = values if values.ndim == 2 else values.reshape(-1, 1)
    if simulator.outputs is None:
        return [f"output_{index}" for index in range(values.shape[1])], values
    if len(simulator.outputs) != values.shape[1]:
        raise UnusableResult(
            f"returned the wrong shape: {values.shape[1]} columns for the outputs {list(simulator.outputs)}"
        )
    return list(simulator.outputs), values


def _stack(columns: dict[str, Any], simulator: Simulator) -> tuple[list[str], np.ndarray]:
    names = list(columns if simulator.outputs is None else simulator.outputs)
    if missing := [name for name in names if name not in columns]:
        raise UnusableResult(f"returned {list(columns)}, which lacks the outputs {missing}")
    series = [np.atleast_1d(_numbers(columns[name], repr(name))) for name in names]
    if len({each.shape for each in series}) > 1 or any(each.ndim > 1 for each in series):
        shapes = ", ".join(f"{name} {each.shape}" for name, each in zip(names, series, strict=True))
        raise UnusableResult(f"returned the wrong shape: {shapes}. Each output needs one value per day")
    return names, np.array(series).T


def _days(times: Any) -> tuple[np.ndarray, str | None]:
    """Day numbers, and the date of day 0 where `times` are dates."""
    times = np.atleast_1d(np.asarray(times))
    try:
        if times.dtype.kind == "m":
            return times / np.timedelta64(1, "D"), None
        first = times[0]
        if isinstance(first, np.datetime64 | datetime.date) or (isinstance(first, str) and "-" in first[1:]):
            dates = times.astype("datetime64[s]")
            start = dates.min().astype("datetime64[D]")
            return (dates - start) / np.timedelta64(1, "D"), str(start)
        return times.astype(float), None
    except (TypeError, ValueError, IndexError) as error:
        raise UnusableResult(
            f"labelled its rows {times[:3].tolist()}. Use day numbers or ISO dates such as 2020-06-22"
        ) from error
