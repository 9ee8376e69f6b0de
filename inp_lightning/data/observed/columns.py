"""One observed column: how it stands to its output, and its values on the simulator's steps."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.periods import Alignment, Steps, find_period, period_lengths, period_words
from inp_lightning.data.observed.quantities import Course, Name
from inp_lightning.data.observed.series import Series
from inp_lightning.data.observed.totals import Relation, Side, relate, since_first_day
from inp_lightning.errors import UserError, notify, silenced

FEWEST_MEANS, LONGEST_WINDOW = 20, 28  # distinct values that show the days of an average, and the most days


@dataclass(frozen=True, eq=False)
class Match:
    """`curves` holds each region's rows that have a value, in order of time.

    `gap` is the days between values, and `period` the days that each is the sum of. A moving `average` of that many
    days has been turned into a sum.
    """

    output: str
    series: Series
    curves: list[np.ndarray]
    relation: Relation
    gap: float | None
    period: float | None
    average: float | None = None
    is_window: bool = False

    def describe(self, steps: Steps) -> str:
        words = f"{self.series.name!r} is {self.relation.value.format(self.output)}"
        if self.average:
            return f"{words}, averaged over {period_words(self.average)} up to each of these days"
        if self.period and self.period < steps.length:
            return f"{words}, once added up over each step"
        if self.period:
            return f"{words}, summed over {period_words(self.period)} up to each of these days"
        if self.relation is Relation.SAME:
            return f"{words} {'in that step' if steps.are_periods else 'on that day'}"
        return words

    def lay_out(
        self, table: Table, region: np.ndarray, alignment: Alignment, values: np.ndarray, spans: np.ndarray
    ) -> None:
        """Fill in the (region, day) `values`, and the `spans` of those that are sums."""
        steps, slots, counts, curves = alignment.steps, alignment.slots, self.series.values, self.curves
        if steps.are_periods and alignment.times.dated and not self.period:
            curves = [self._one_a_step(rows, alignment) for rows in curves]
            curves = [rows for rows in curves if len(rows)]
        if self.relation is Relation.COLUMN_TOTAL:
            counts = since_first_day(
                table, self.series.name, counts, alignment.days, curves, steps.days.tolist()
            )
        rows = np.concatenate([np.empty(0, int), *curves])
        rows = rows[slots[rows] >= 0]
        if self.period and self.period < steps.length:
            sums, parts = np.zeros((2, *values.shape))
            np.add.at(sums, (region[rows], slots[rows]), counts[rows])
            np.add.at(parts, (region[rows], slots[rows]), 1)
            is_whole = parts == round(steps.length / self.period)
            if (parts[~is_whole] > 0).any():
                notify(f"{table.path}: steps in which {self.series.name!r} lacks some days are left out.")
            values[is_whole] = sums[is_whole]
            return
        if self.period:
            lengths = period_lengths(self.period, alignment.times.numbers[rows]) / steps.length
            is_whole = lengths.round() <= slots[rows] + 1
            if not is_whole.all():
                notify(
                    f"{table.path}: sums of {self.series.name!r} that start before the simulation are left out."
                )
            rows = rows[is_whole]
            spans[region[rows], slots[rows]] = lengths.round()[is_whole]
        values[region[rows], slots[rows]] = counts[rows]

    def laid_layers(
        self, table: Table, region: np.ndarray, alignment: Alignment, shape: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """The series' layers as (region, day) values."""

        def laid(layer: np.ndarray) -> np.ndarray:
            values, match = np.full(shape, np.nan), replace(self, series=replace(self.series, values=layer))
            with silenced():
                match.lay_out(table, region, alignment, values, np.ones(shape, int))
            return values

        layers = self.series.layers
        counts = laid(np.ones(len(region))) if layers else 1
        return {
            key: laid(layer) / (counts if key in ("completeness", "final_error") else 1)
            for key, layer in layers.items()
        }

    def _one_a_step(self, rows: np.ndarray, alignment: Alignment) -> np.ndarray:
        """Of several rows in a step, a census is the first, and a running or moving sum the one that ends it."""
        days = alignment.days[rows]
        is_first, is_last = np.diff(days, prepend=-np.inf) > 0, np.diff(days, append=np.inf) > 0
        if is_first.all() or not (self.relation.has_totals or self.is_window):
            return rows[is_first]
        return rows[is_last & (alignment.into_step[rows] >= alignment.steps.length - (self.gap or 1))]


def match_column(
    path: Path,
    series: Series,
    region: np.ndarray,
    alignment: Alignment,
    output: Side,
    is_total: bool | None,
    period: float | None,
    average: float | None,
) -> Match:
    """`is_total`, `period` and `average` are what the user says of the column, if anything."""
    order, steps = np.lexsort((alignment.elapsed, region)), alignment.steps
    seen = order[~np.isnan(series.values[order])]
    curves = np.split(seen, np.flatnonzero(np.diff(region[seen])) + 1) if len(seen) else []
    gap = alignment.gap(seen)
    covered = [alignment.elapsed[rows[0]] + steps.length for rows in curves]
    course = Course.of(
        [series.values[rows] for rows in curves], [max(days / (gap or steps.length), 1) for days in covered]
    )
    has_baseline = min(covered, default=1) <= 0
    relation = relate(path, Side(series.name, course, is_total), output, series.is_named, has_baseline)
    if relation is Relation.COLUMN_TOTAL and series.layers:
        series, curves = _plain_totals(path, series, curves)
    if relation.has_totals or len(steps.days) == 1:
        return Match(output.name, series, curves, relation, gap, None)
    as_rises = relation is Relation.OUTPUT_TOTAL
    if period is None and average is None:
        period, average = _named_window(path, series, output.name, alignment)
    average = average if (average or 1) > 1 else None
    is_window = (average or period or 0) > (gap or np.inf)
    period = find_period(path, (series.name, output.name), gap, steps, average or period, as_rises)
    if average:
        # A census is a mean over steps, and events are counted by the day.
        is_census = Name.of(output.name).census or not steps.are_periods
        series = series.times(average / steps.length if is_census else average)
    return Match(output.name, series, curves, relation, gap, period, average, is_window)


def _named_window(
    path: Path, series: Series, output: str, alignment: Alignment
) -> tuple[float | None, float | None]:
    """The days of a moving sum and of a moving average, by the column's name. The output may be one itself."""
    column, own = Name.of(series.name), Name.of(output)
    if own.smoothed or own.window or not series.is_named:
        return None, None
    window = column.window or alignment.times.window
    is_unclear = column.smoothed and not window and (column.events or column.census or own.events)
    if is_unclear and not (window := _window_of_counts(series.values)):
        raise UserError(
            f"{path}: {series.name!r} is named as an average. Say of how many days, as in average_days=7, or set "
            "average_days=1 to compare it with single days."
        )
    if not window or window == 1:
        return None, None
    kind, key = ("mean", "average_days") if column.smoothed else ("sum", "period_days")
    notify(
        f"{path}: each {series.name!r} is read as the {kind} of the {window:g} days "
        f"{'around' if column.centred else 'up to'} its date. To change that, set {key} or period_dated."
    )
    return (None, window) if column.smoothed else (window, None)


def _window_of_counts(means: np.ndarray) -> int | None:
    """The fewest days such that all these rounded means are whole sums over them."""
    means = means[np.isfinite(means)]
    decimals = next((each for each in range(1, 6) if np.allclose(means, means.round(each), 0, 1e-9)), 6)
    if len(np.unique(means[means % 1 > 0])) < FEWEST_MEANS:
        return None
    windows = range(2, min(LONGEST_WINDOW, 8 * 10 ** (decimals - 1)) + 1)
    fitting = (
        days
        for days in windows
        if np.allclose((means * days).round() / days, means, 0, 0.51 * 10.0**-decimals)
    )
    return next(fitting, None)


def _plain_totals(path: Path, series: Series, curves: list[np.ndarray]) -> tuple[Series, list[np.ndarray]]:
    """Totals are fitted by their rises, to which bounds and errors of the totals do not carry over."""
    notify(
        f"{path}: {series.name!r} is a running total, so its values are taken as they stand, and any that are only "
        "bounded are left out."
    )
    if "lower" in series.layers:
        curves = [rows[series.layers["lower"][rows] == series.layers["upper"][rows]] for rows in curves]
    return replace(series, layers={}), [rows for rows in curves if len(rows)]
