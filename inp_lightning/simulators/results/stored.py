"""A stored run under the names and in the orientation that the user has given it."""

import datetime
import re

import numpy as np

from inp_lightning.data.places import field_of
from inp_lightning.data.reading.calls import PATH, Call
from inp_lightning.data.reading.days import Days
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.roles import renamed
from inp_lightning.data.reading.run_files import no_header
from inp_lightning.data.store import Layout
from inp_lightning.errors import UserError

OLD_DATES = " (dates)"  # before format 3, this marked a column as days since the run's start date
# Neighbouring days resemble each other, and neighbouring outputs seldom do.
FEWEST_CURVE_POINTS, LEAST_SMOOTHNESS = 8, 0.5


def _is_array(columns: tuple[str, ...], word: str = "output") -> bool:
    return all(name == f"{word}_{index}" for index, name in enumerate(columns))


def as_call(layout: Layout, cells: np.ndarray, reading: Reading) -> tuple[Call, bool]:
    """The call, and whether `reading.outputs` has served to name its columns, and so picks none."""
    columns, days, texts = layout.outputs, np.array(layout.days, dtype=float), dict(layout.texts)
    origin = datetime.date.fromisoformat(layout.start_date) if layout.start_date else None
    if any(name.endswith(OLD_DATES) for name in columns):
        cells, origin = cells.copy(), None
        for at, name in enumerate(columns):
            if name.endswith(OLD_DATES):
                seconds, cells[:, at] = np.unique((cells[:, at] * 86_400).round(), return_inverse=True)
                moments = np.datetime64(layout.start_date, "s") + seconds.astype("timedelta64[s]")
                texts[name.removesuffix(OLD_DATES)] = tuple(moments.astype(str).tolist())
        columns = tuple(name.removesuffix(OLD_DATES) for name in columns)
    is_file, is_labelled = _is_array(columns, "column"), False
    if is_file or _is_array(columns):
        given = reading.columns or reading.outputs or ()
        is_named_by_row = (
            reading.time_axis is None
            and len(given) == len(cells) < len(columns)
            and not set(given) & set(columns)
        )
        if (reading.time_axis or is_named_by_row) and not texts:
            cells, days = cells.T, np.arange(len(columns), dtype=float)
            columns = tuple(f"output_{index}" for index in range(cells.shape[1]))
        if len(given) == len(columns) and not set(given) & set(columns):
            texts = {given[columns.index(name)]: each for name, each in texts.items()}
            columns, is_labelled = tuple(given), not reading.columns
        elif (is_file and reading.time_axis is None) or reading.columns:
            raise UserError(f"{PATH} {no_header(len(columns))} The run is kept.")
    singles, passed_over = layout.singles, {}
    if reading.unused_columns or reading.node_column:
        new = dict(zip(columns, renamed(PATH, columns, reading, is_strict=False), strict=True))
        cells = cells[:, [name is not None for name in new.values()]]
        columns, texts = (
            tuple(filter(None, new.values())),
            {new[name] or "": each for name, each in texts.items()},
        )
        passed_over = {field_of(name): None for name, kept in new.items() if not kept}
        singles = tuple(name for name in singles if new[name])
    return Call(
        columns, cells, Days(days, origin, origin is not None), dict(texts), singles, tuple(passed_over)
    ), is_labelled


def orientation_remark(call: Call, reading: Reading) -> str | None:
    """What to say of an array whose rows look like curves. Raises where its columns do not."""
    is_array = _is_array(call.names)
    is_map = all(re.search(rf"\[node={index}\]$", name) for index, name in enumerate(call.names))
    rows, columns = call.cells.shape
    if (
        reading.time_axis is not None
        or not (is_array or is_map)
        or columns < max(FEWEST_CURVE_POINTS, 2 * rows)
    ):
        return None
    if not _smoothness(call.cells) > LEAST_SMOOTHNESS:
        return None
    finding = (
        f"The simulator returns an array of shape ({rows}, {columns}), which is read as {rows} days of {columns} "
        f"{'outputs' if is_array else 'nodes'}, but each row looks like a curve in time."
    )
    remedy = "set simulator.time_axis=1" if is_array else "transpose it, or return its times beside it"
    remark = f"{finding} If its columns are the times, {remedy}. If its rows are, set simulator.time_axis=0."
    if is_array and (rows < FEWEST_CURVE_POINTS or not _smoothness(call.cells.T) > LEAST_SMOOTHNESS):
        raise UserError(f"{remark} The run is kept.")
    return remark


def _smoothness(series: np.ndarray) -> float:
    """The median autocorrelation at lag one of those rows that vary."""
    centred = series - series.mean(axis=1, keepdims=True)
    centred = centred[np.ptp(centred, axis=1) > 0]
    return (
        float(np.median((centred[:, 1:] * centred[:, :-1]).sum(1) / np.square(centred).sum(1)))
        if len(centred)
        else 0.0
    )
