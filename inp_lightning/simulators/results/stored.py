"""A stored run under the names and in the orientation that the user has given it."""

import datetime
import re
from collections.abc import Sequence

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
SECONDS_A_DAY = 86_400
# Neighbouring days resemble each other, and neighbouring outputs seldom do.
FEWEST_CURVE_POINTS, LEAST_SMOOTHNESS = 8, 0.5


def _is_array(columns: tuple[str, ...], word: str = "output") -> bool:
    return all(name == f"{word}_{index}" for index, name in enumerate(columns))


def as_call(layout: Layout, cells: np.ndarray, reading: Reading) -> tuple[Call, bool]:
    """The call, and whether `reading.outputs` has served to name its columns, and so picks none."""
    origin = datetime.date.fromisoformat(layout.start_date) if layout.start_date else None
    days = Days(np.array(layout.days, dtype=float), origin, origin is not None)
    call, is_labelled = Call(layout.outputs, cells, days, dict(layout.texts), layout.singles), False
    if any(name.endswith(OLD_DATES) for name in call.names):
        call = _with_dates_as_text(call)
    if _is_array(call.names) or _is_array(call.names, "column"):
        call = _named(call, reading)
        is_labelled = call.names == reading.outputs
    if reading.unused_columns or reading.node_column:
        call = _renamed(call, renamed(PATH, call.names, reading, is_strict=False))
    return call, is_labelled


def _with_dates_as_text(call: Call) -> Call:
    cells, texts = call.cells.copy(), {}
    for at, name in enumerate(call.names):
        if name.endswith(OLD_DATES):
            seconds, cells[:, at] = np.unique((cells[:, at] * SECONDS_A_DAY).round(), return_inverse=True)
            moments = np.datetime64(call.days.origin, "s") + seconds.astype("timedelta64[s]")
            texts[name] = moments.astype(str).tolist()
    call = Call(call.names, cells, Days(call.days.numbers), texts)
    return _renamed(call, [name.removesuffix(OLD_DATES) for name in call.names])


def _named(call: Call, reading: Reading) -> Call:
    """An array, or a file with no header, under the user's names."""
    given, (rows, columns) = reading.columns or reading.outputs or (), call.cells.shape
    given = () if set(given) & set(call.names) else given
    names_rows = reading.time_axis is None and len(given) == rows < columns
    if (reading.time_axis or names_rows) and not call.texts:
        names = tuple(f"output_{index}" for index in range(rows))
        call = Call(names, call.cells.T, Days(np.arange(columns, dtype=float)), {})
    if len(given) == len(call.names):
        return _renamed(call, given)
    if reading.columns or (reading.time_axis is None and not _is_array(call.names)):
        raise UserError(f"{PATH} {no_header(len(call.names))} The run is kept.")
    return call


def _renamed(call: Call, names: Sequence[str | None]) -> Call:
    """Without the columns whose new name is None."""
    new = {old: name for old, name in zip(call.names, names, strict=True) if name}
    return Call(
        tuple(new.values()),
        call.cells[:, [*map(bool, names)]],
        call.days,
        {new[name]: each for name, each in call.texts.items() if name in new},
        tuple(new[name] for name in call.singles if name in new),
        tuple(dict.fromkeys(field_of(name) for name in call.names if name not in new)),
    )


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
