"""A run that is reported long, with a column of names and a column of values, as one column per output."""

import numpy as np

from inp_lightning.data.formats.spelling import find_twins, name_key
from inp_lightning.data.reading import names
from inp_lightning.data.reading.options import Reading
from inp_lightning.errors import UserError

DATES = " (dates)"  # marks a stored column as days since the run's start date

LEAST_CROSSING = 1.5  # labels in the average slot

Columns = dict[str, np.ndarray]


def _groups(columns: list[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct combination, in order of appearance, and each row's combination."""
    codes = np.array([np.zeros(length, int), *(np.unique(each, return_inverse=True)[1] for each in columns)])
    _, first, group = np.unique(codes, axis=1, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[group.ravel()]


def _group_count(columns: Columns, keys: list[str]) -> int:
    return len(_groups([columns[name] for name in keys], len(next(iter(columns.values()))))[0])


def _refuse_twins(name: str, cells: np.ndarray) -> None:
    labels = np.unique(cells).astype(str).tolist()
    if max(map(len, labels)) > names.LONGEST_SYMBOL and (twins := find_twins(labels)):
        _, first, way = twins
        raise UserError(
            f"In {name!r}, {labels[twins[0]]!r} differs from {first!r} by {way} alone. Spell them alike."
        )


def widen(columns: Columns, reading: Reading) -> Columns:
    """Columns of numbers only. Text that names no output or run is left out."""
    stated = {name_key(name) for name in (reading.time_column, reading.replicate_column) if name}
    index = [
        name
        for name, cells in columns.items()
        if name_key(name) in stated
        or name.endswith(DATES)
        or names.is_surely_run(name)
        or names.is_agent(name)
        or (names.time_rank(name) is not None and cells.dtype == float)
    ]
    length = len(next(iter(columns.values()), ()))
    has_time = any(not names.is_surely_run(name) for name in index)
    where = [name for name in names.place_names(columns) if name not in (*index, *(reading.outputs or ()))]
    labels = names.place_names(where) if has_time else []
    if labels and _group_count(columns, [*index, *labels]) < LEAST_CROSSING * _group_count(columns, index):
        labels = []
    places = list(labels)
    for name, cells in columns.items():
        if name in places:
            continue
        if name_key(name) == name_key(reading.names_column or ""):
            labels.append(name)
        elif name not in index and (cells.dtype != float or names.is_stratum(name)) and length > 1:
            before, after = (_group_count(columns, [*index, *labels, *more]) for more in ([], [name]))
            if after >= LEAST_CROSSING * before and (has_time or names.holds_names(name, surely=True)):
                labels.append(name)
    numbers = {
        name: cells if cells.dtype == float else np.unique(cells, return_inverse=True)[1].astype(float)
        for name, cells in columns.items()
        if name not in labels and (cells.dtype == float or name in index)
    }
    series = [name for name in numbers if name not in index]
    if labels != places:
        series = [name for name in series if names.holds_values(name)] or series
    if not labels or not series:
        return numbers
    for name in labels:
        _refuse_twins(name, columns[name])
    firsts, label = _groups([columns[name] for name in labels], length)
    slot = _groups([*(columns[name] for name in index), label], length)[1]
    # Rows that share a slot stay apart, so that the fault is seen.
    order = np.argsort(slot, kind="stable")
    repeat = np.empty(length, int)
    repeat[order] = np.arange(length) - np.searchsorted(slot[order], slot[order])
    rows, row = _groups([*(columns[name] for name in index), repeat], length)
    wide = {name: numbers[name][rows] for name in index}
    laid = np.full((len(series), len(firsts), len(rows)), np.nan)
    laid[:, label, row] = [numbers[name] for name in series]
    for code, first in enumerate(firsts):
        texts = {
            name: f"{columns[name][first]:.15g}"
            if columns[name].dtype == float
            else str(columns[name][first])
            for name in labels
        }
        for name, cells in zip(series, laid[:, code], strict=True):
            wide[names.long_output_name(name, len(series) == 1, texts)] = cells
    return wide
