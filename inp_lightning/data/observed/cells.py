"""The cells of an observed column: numbers, bounds such as `<5`, codes for a gap, and percentages."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inp_lightning.data.formats.column import Column, matches
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.options import ObservedOptions
from inp_lightning.data.observed.quantities import words
from inp_lightning.errors import notify

_NUMBER = r"(\d[\d.,]*)"
_BELOW = rf"^(?i:<|less than|fewer than|under|below) ?{_NUMBER}$"
_ABOVE = rf"^(?i:>|more than|over|above) ?{_NUMBER}$"
_AT_MOST = rf"^(?:<=|\x{{2264}}) ?{_NUMBER}$"
_AT_LEAST = rf"^(?:(?:>=|\x{{2265}}) ?{_NUMBER}|{_NUMBER} ?\+)$"
_RANGE = rf"^{_NUMBER} ?(?:-|\x{{2013}}|to|\.\.) ?{_NUMBER}$"
_HIDDEN = r"^(?i:\*+|x|s|c|\[[cx]\]|suppressed|redacted|masked|censored)$"
_BOUNDED = "|".join((_BELOW, _ABOVE, _AT_MOST, _AT_LEAST, _RANGE))

CODES = (9, 99, 999, 9999, 99_999, 999_999, 9_999_999, 88, 888, 8888, 77, 777, 7777, 99.9, 999.9, 99.99)
FAR_ABOVE = 2.0  # times the largest value of any run, and of the column's other values
USUAL_THRESHOLDS = (3, 4, 5, 6, 10, 11)  # the least counts that publishers show
HIGHEST_THRESHOLD = 25
CHANCE = 0.01
LEAST_HIDDEN, LEAST_PILE = 5, 0.1  # empty cells, and the share of the others that lie at the least count


@dataclass(frozen=True, eq=False)
class Extent:
    """The values that an output takes in some runs."""

    low: float
    high: float
    is_whole: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Extent":
        known = values[np.isfinite(values)]
        return cls(known.min(initial=np.inf), known.max(initial=-np.inf), not (known % 1).any())

    @property
    def is_never_negative(self) -> bool:
        return self.low >= -0.01 * self.high  # a surrogate's curve may dip a little

    @property
    def is_share(self) -> bool:
        return self.is_never_negative and 0 < self.high <= 1.01 and not self.is_whole


def holds_values(column: Column) -> bool:
    """Whether any cell is a number, a bound or a percentage. A column of ranges alone holds ages, say."""
    return number_share(_without_percent(column)) > 0 or bool(matches(column.texts, _BELOW).all())


def _without_percent(column: Column) -> Column:
    return replace(column, texts=pc.replace_substring_regex(column.texts, r" ?%$", ""))


def read_cells(
    table: Table,
    column: Column,
    options: ObservedOptions,
    extent: Extent | None,
    counts_events: bool,
    places: np.ndarray,
) -> np.ndarray:
    """(3, row): each cell's value, and its lower and upper bound where it gives only those.

    The value is then their middle, or the one that is finite. `places` order the rows by region and time.
    """
    column = _without_percent(column)
    is_hidden = matches(column.texts, _HIDDEN)
    is_bounded = matches(column.texts, _BOUNDED)
    values = table.numbers(
        replace(column, texts=pc.if_else(pa.array(is_bounded | is_hidden), "", column.texts))
    )
    is_code = _codes(column, values, options, extent)
    is_empty = column.missing_texts()[column.codes] & ~is_bounded[column.codes]
    values = np.where(is_code, np.nan, values)
    lower, upper = _bounds(table, column, is_bounded)
    is_count = not np.nan_to_num(np.array([values, lower, upper]) % 1).any()
    is_count = is_count and not (extent and (extent.is_share or not extent.is_never_negative))
    lower += is_count * matches(column.texts, _ABOVE)[column.codes]
    upper -= is_count * matches(column.texts, _BELOW)[column.codes]
    below = options.hidden_below
    if below is None and is_hidden.any():
        below = _starred_below(column, values, is_hidden[column.codes], is_count)
    elif below is None and is_count and counts_events and not is_bounded.any():
        below = _threshold(column, values, is_empty, places)
    if below:
        upper[is_hidden[column.codes] if is_hidden.any() else is_empty] = below - is_count
    is_above, is_below = np.isnan(upper) & ~np.isnan(lower), np.isnan(lower) & ~np.isnan(upper)
    # Where zeros are shown, a hidden count is none of them.
    lower[is_below] = np.minimum(is_count and (values == 0).any(), upper[is_below])
    column.refuse(lower > upper, "is a range that holds no value. Write the lower end first")
    values = np.where(is_above, lower, np.where(np.isnan(upper), values, (lower + upper) / 2))
    return np.array([values, lower, np.where(is_above, np.inf, upper)])


def _bounds(table: Table, column: Column, is_bounded: np.ndarray) -> np.ndarray:
    """(2, row): the numbers at the lower and the upper end of the cells, as written."""
    bounds = np.full((2, len(column)), np.nan)
    sides = (
        {_ABOVE: r"\1", _AT_LEAST: r"\1\2", _RANGE: r"\1"},
        {_BELOW: r"\1", _AT_MOST: r"\1", _RANGE: r"\2"},
    )
    for side, patterns in enumerate(sides if is_bounded.any() else ()):
        texts = pc.if_else(pa.array(matches(column.texts, "|".join(patterns))), column.texts, "")
        for pattern, number in patterns.items():
            texts = pc.replace_substring_regex(texts, pattern, number)
        bounds[side] = table.numbers(replace(column, texts=texts))
    return bounds


def _codes(column: Column, values: np.ndarray, options: ObservedOptions, extent: Extent | None) -> np.ndarray:
    """The cells that stand for a gap. Other values that no run could give are named."""
    is_code = np.isin(values, options.missing_values or [])
    if extent is None or not extent.is_never_negative:
        return is_code
    if options.missing_values is None:
        is_nines = np.isin(values, CODES[2:7])
        usual = max(extent.high, np.nanmax(values[~is_nines], initial=0))
        is_code = (is_nines & (values > FAR_ABOVE * usual)) | np.isin(-values, (1, *CODES))
        # Among other values below zero, -1 and -9 are corrections like them.
        if ((values < 0) & ~is_code).any():
            is_code &= (values > 0) | (values < -9)
        if is_code.any():
            notify(
                f"{column.describe(is_code)} is a value that no run gives, and is read as a code for a gap "
                f"({is_code.sum():,} in all). To keep such values, set missing_values=[]."
            )
    if (is_negative := (values < 0) & ~is_code).any():
        notify(
            f"{column.describe(is_negative)} is below zero, which no run is. It is kept, as a correction. If it "
            f"stands for a gap, set missing_values=[{values[is_negative][0]:g}]."
        )
    return is_code


def _threshold(column: Column, values: np.ndarray, is_empty: np.ndarray, places: np.ndarray) -> float | None:
    """The count below which cells were emptied. Only 0 lies under it, and others pile up at it or lead to it."""
    shown = values[values > 0]
    if not is_empty.any() or (least := shown.min(initial=np.inf)) < USUAL_THRESHOLDS[0] or not len(shown):
        return None
    is_piled = (shown == least).sum() >= max(LEAST_HIDDEN, LEAST_PILE * len(shown))
    is_hidden = is_piled or _lie_low(values, is_empty, places, 2 * least)
    if not (is_hidden and least in USUAL_THRESHOLDS and is_empty.sum() >= LEAST_HIDDEN):
        notify(
            f"{column.path}: the empty cells of {column.name!r} ({is_empty.sum():,}) are read as gaps. If they hide "
            f"small counts, give the least that is shown, as in hidden_below={min(least, 5):g}."
        )
        return None
    notify(
        f"{column.path}: {column.name!r} comes down to {least:g} and shows no count under it, so its "
        f"{is_empty.sum():,} empty cells are read as counts below {least:g}. If they are gaps, set hidden_below=0."
    )
    return float(least)


def _lie_low(values: np.ndarray, is_empty: np.ndarray, places: np.ndarray, low: float) -> bool:
    """Whether the empty cells lie among `low` values, too often for chance. A stretch of them counts once."""
    order = np.argsort(places)
    values, is_empty = values[order], is_empty[order]
    if len(shown := np.flatnonzero(~np.isnan(values))) < 2:
        return False
    is_low = np.minimum(values[shown[:-1]], values[shown[1:]]) <= low
    has_gap = np.diff(is_empty.cumsum()[shown]) > 0
    return bool(is_low[has_gap].all() and is_low.mean() ** has_gap.sum() < CHANCE)


def _starred_below(column: Column, values: np.ndarray, is_starred: np.ndarray, is_count: bool) -> float:
    """Whatever the publisher's threshold, hidden counts lie below the least that is shown."""
    least = values[values > 0].min(initial=np.inf)
    if not (is_count and USUAL_THRESHOLDS[0] <= least <= HIGHEST_THRESHOLD):
        column.refuse(
            is_starred,
            "may hide a small count. Give the least count that is shown, as in hidden_below=5, or hidden_below=0 "
            "if it is a gap",
        )
    notify(
        f"{column.describe(is_starred)} is read as a count below {least:g}, the least that is shown. If it is a gap, "
        "set hidden_below=0."
    )
    return float(least)


def is_percent(column: Column, values: np.ndarray, output: str, extent: Extent | None) -> bool:
    """Whether the values are percentages, where the output is a share. Values alone only draw a notice."""
    if extent is None or not extent.is_share or _says_percent(output):
        return False
    largest = np.nanmax(values, initial=0)
    if matches(column.texts, "%$").any() or (_says_percent(column.name) and 1 < largest <= 100):
        notify(
            f"{column.path}: {column.name!r} holds percentages, and {output!r} is a share, so they are divided by "
            "100. If not, set percent=false."
        )
        return True
    if largest > max(1, FAR_ABOVE * extent.high) or _says_percent(column.name):
        notify(
            f"{column.describe(values == largest)} is compared with {output!r}, which is at most {extent.high:.2g} "
            "in every run. If the column holds percentages, set percent=true."
        )
    return False


def _says_percent(name: str) -> bool:
    return "%" in name or any(re.fullmatch("percent(age)?|pct|perc", word) for word in words(name))
