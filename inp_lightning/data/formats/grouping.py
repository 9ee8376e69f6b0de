"""Rows that share a key, found in time linear in the rows."""

import numpy as np
import pandas as pd

from inp_lightning.data.formats.table import Table
from inp_lightning.errors import UserError, notify


def refine(groups: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Split `groups` by `key`. The new groups are numbered in order of first appearance."""
    codes, distinct = pd.factorize(key)
    codes += groups.astype(np.int64) * len(distinct)
    return pd.factorize(codes)[0].astype(np.int32)


def first_rows(groups: np.ndarray) -> np.ndarray:
    """For each group from 0 up, the position of its first row."""
    first = np.full(groups.max() + 1, len(groups), np.int32)
    np.minimum.at(first, groups, np.arange(len(groups), dtype=np.int32))
    return first


def check_repeats(table: Table, slots: np.ndarray, values: list[np.ndarray], key: str, remedy: str) -> None:
    """Rows that fill the same slot must agree, and then count once."""
    first = first_rows(slots)[slots]
    repeats = np.flatnonzero(first != np.arange(len(slots), dtype=np.int32))
    if not len(repeats):
        return

    def pair(row: int) -> str:
        return f"{table.path}, rows {table.rows[first[row]]} and {table.rows[row]}"

    for column in values:
        later, earlier = column[repeats], column[first[repeats]]
        if (differs := (later != earlier) & ~(np.isnan(later) & np.isnan(earlier))).any():
            raise UserError(
                f"{pair(repeats[differs.argmax()])}: the same {key} has different values. {remedy}."
            )
    notify(f"{pair(repeats[0])} say the same. Repeated rows ({len(repeats):,} in all) count once.")
