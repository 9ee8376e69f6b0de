"""Observations that are running totals."""

from collections.abc import Sequence

import numpy as np

from inp_lightning.data.tables.column import notify
from inp_lightning.data.tables.spelling import name_key
from inp_lightning.data.tables.table import Table

TOTAL_WORDS = ("cumulative", "cum", "total")
LEAST_RISES = 14
MOST_FALLS_PER_RISE = 0.05
SUSPICIOUS_START = 10


def total_names(output: str) -> list[str]:
    """What a column of the output's running totals may be called."""
    stems = dict.fromkeys([name_key(output), name_key(output).removeprefix("new_").removeprefix("daily_")])
    return [name for stem in stems for word in TOTAL_WORDS for name in (f"{word}_{stem}", f"{stem}_{word}")]


def names_total(name: str) -> bool:
    return any(word in TOTAL_WORDS for word in name_key(name).split("_"))


def looks_cumulative(curves: Sequence[np.ndarray]) -> bool:
    steps = np.concatenate([np.empty(0), *map(np.diff, curves)])
    rises = int((steps > 0).sum())
    is_long = any(len(curve) > LEAST_RISES for curve in curves)
    return is_long and rises >= LEAST_RISES and int((steps < 0).sum()) <= MOST_FALLS_PER_RISE * rises


def since_first_day(
    table: Table,
    name: str,
    totals: np.ndarray,
    days: np.ndarray,
    curves: Sequence[np.ndarray],
    horizon: Sequence[float],
) -> np.ndarray:
    """`totals` less each region's total on the eve of the `horizon`. A curve is a region's rows, by day."""
    eve = horizon[0] - (horizon[1] - horizon[0] if len(horizon) > 1 else 1)
    counted = totals.copy()
    notes: dict[str, int] = {}
    for rows in curves:
        day, total = days[rows], totals[rows]
        within = (day > eve) & (day <= horizon[-1])
        if not within.any():
            continue
        if day[0] <= eve:
            counted[rows] -= np.interp(eve, day, total)
            if eve not in day:
                note = f"has no total on day {eve:g}, from which cases are counted, so one is interpolated"
                notes.setdefault(note, rows[within][0])
        elif _starts_too_high(day - eve, total):
            note = (
                f"starts high, and is counted from 0 on day {eve:g}. If it includes earlier cases, "
                "add a row with the total on that day"
            )
            notes.setdefault(note, rows[0])
        if (falls := within & (np.diff(total, prepend=total[0]) < 0)).any():
            notes.setdefault(
                "is a running total that falls. Such corrections are kept as reported", rows[falls][0]
            )
    for note, row in notes.items():
        notify(f"{table.path}, row {table.rows[row]}: {name!r} {note}.")
    return counted


def _starts_too_high(elapsed: np.ndarray, total: np.ndarray) -> bool:
    """Whether the first total grew much faster than those of the week after it."""
    last = min(len(total) - 1, 7)
    span = elapsed[last] - elapsed[0]
    return bool(total[0] * span > SUSPICIOUS_START * (total[last] - total[0]) * elapsed[0])
