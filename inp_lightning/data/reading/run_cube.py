"""A run table's rows as one (scenario, replicate, day, output) array, whenever its runs begin and end."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.timeline import CommonDays, End, common_days, ending_notices, grid_notice
from inp_lightning.errors import UserError, notify


@dataclass(frozen=True, eq=False)
class Rows:
    """For each row: its scenario, its replicate, the index of its time in `times`, and its first output.

    `series` are the columns of values, which fill the outputs from a row's first on.
    """

    scenario: np.ndarray
    replicate: np.ndarray
    time: np.ndarray
    times: np.ndarray
    first_output: np.ndarray | int
    series: Sequence[np.ndarray]

    @property
    def run(self) -> np.ndarray:
        return self.scenario * np.int64(self.replicate.max() + 1) + self.replicate


@dataclass(frozen=True, eq=False)
class Cube:
    """`is_ragged` says that the last day is merely that of the longest run, or was set."""

    days: np.ndarray
    values: np.ndarray
    grid_step: float | None = None
    is_ragged: bool = False


def build_cube(path: Path, rows: Rows, outputs: Sequence[str], reading: Reading) -> Cube:
    shape = (int(rows.scenario.max()) + 1, int(rows.replicate.max()) + 1)
    run = rows.run
    cells = np.count_nonzero(np.bincount(run)) * len(rows.times) * len(outputs)
    if len(run) * len(rows.series) >= cells and reading.grid_step is None and reading.last_day is None:
        cube = _empty(path, (*shape, len(rows.times), len(outputs)))
        run *= len(rows.times)
        run += rows.time
        _fill(cube.reshape(-1, len(outputs)), run, rows, slice(None))
        # Rows may be there, and yet empty.
        if not (np.isnan(cube[:, :, -1]).all(axis=2) & ~np.isnan(cube[:, :, 0]).all(axis=2)).any():
            return Cube(rows.times, cube)
        run //= len(rows.times)
    return _lay_runs(path, rows, run, shape, outputs, reading)


def _empty(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    remedy = "It has {:,} scenarios, up to {:,} replicates and {:,} days. Use fewer, and the same days in all"
    check_size(path, remedy.format(*shape), cells=int(np.prod(shape, dtype=float)))
    return np.full(shape, np.nan)


def _fill(target: np.ndarray, slots: np.ndarray, rows: Rows, which: np.ndarray | slice) -> None:
    first = rows.first_output if isinstance(rows.first_output, int) else rows.first_output[which]
    for index, column in enumerate(rows.series):
        target[slots, first + index] = column[which]


def _lay_runs(
    path: Path, rows: Rows, run: np.ndarray, shape: tuple[int, int], outputs: Sequence[str], reading: Reading
) -> Cube:
    filled = np.flatnonzero(np.logical_or.reduce([~np.isnan(column) for column in rows.series]))
    keys, slots = _distinct(run[filled] * len(rows.times) + rows.time[filled])
    check_size(path, cells=len(keys) * len(outputs))
    values = np.full((len(keys), len(outputs)), np.nan)
    _fill(values, slots, rows, filled)
    run, time = np.divmod(keys, len(rows.times))
    starts = np.flatnonzero(np.append(True, np.diff(run)))
    stops = np.append(starts[1:], len(keys))
    times = rows.times[time]
    days, step = common_days(np.split(times, starts[1:]), reading)
    if step and not reading.grid_step:
        notify(f"{path}: {grid_notice(step)}")
    cube = _empty(path, (*shape, len(days), len(outputs)))
    by_run = cube.reshape(-1, len(days), len(outputs))
    if step is None:
        day = np.minimum(np.searchsorted(days, rows.times), len(days) - 1)
        on_a_day = np.flatnonzero((days[day] == rows.times)[time])
        by_run[run[on_a_day], day[time[on_a_day]]] = values[on_a_day]
    is_short = times[stops - 1] < days[-1]
    if step is None and reading.after_end is None:
        has_holes = (time[starts] > 0) | (np.searchsorted(days, times[stops - 1]) >= stops - starts)
        if has_holes.sum() >= is_short.sum():  # rows are missing here and there, and so also at the end
            return Cube(days, cube, is_ragged=reading.last_day is not None)
    timeline = CommonDays(days, outputs, reading.after_end, step is not None)
    ends = Counter[End]()
    unclear = set()
    for index in np.flatnonzero(is_short | timeline.is_grid):
        own = slice(starts[index], stops[index])
        by_run[run[own.start]], end = timeline.lay(times[own], values[own])
        ends[end] += 1
        if end is End.UNCLEAR:
            unclear.add(times[own][-1])
    ends[End.WHOLE] += len(starts) - ends.total()
    try:
        # Runs that all stop on one day were planned so, and their length does not depend on their course.
        notices = ending_notices(ends, days[-1], gaps_are_plain=len(unclear) == 1)
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    for notice in notices.values():
        notify(f"{path}: {notice}")
    return Cube(days, cube, step, is_ragged=True)


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with the inverse, and without its sort where the keys are dense."""
    if keys.max() > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.zeros(keys.max() + 1, bool)
    is_used[keys] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[keys]
