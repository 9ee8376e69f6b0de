"""One observed column: how it stands to its output, and its values on the simulator's steps."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.outputs import Series
from inp_lightning.data.observed.periods import Steps, Timeline, find_period, period_lengths, period_words
from inp_lightning.data.observed.quantities import Course
from inp_lightning.data.observed.totals import Relation, Side, relate, since_first_day
from inp_lightning.errors import notify


@dataclass(frozen=True, eq=False)
class Match:
    """`curves` holds each region's rows that have a value, in order of time.

    `gap` is the days between values, and `period` the days that each is the sum of.
    """

    output: str
    series: Series
    curves: list[np.ndarray]
    relation: Relation
    gap: float | None
    period: float | None

    def describe(self, steps: Steps) -> str:
        words = f"{self.series.name!r} is {self.relation.value.format(self.output)}"
        if self.period and self.period < steps.length:
            return f"{words}, once added up over each step"
        if self.period:
            return f"{words}, summed over {period_words(self.period)} up to each of these days"
        if self.relation is Relation.SAME:
            return f"{words} {'in that step' if steps.are_periods else 'on that day'}"
        return words

    def lay_out(
        self, table: Table, region: np.ndarray, timeline: Timeline, values: np.ndarray, spans: np.ndarray
    ) -> None:
        """Fill in the (region, day) `values`, and the `spans` of those that are sums."""
        steps, slots, counts, curves = timeline.steps, timeline.slots, self.series.values, self.curves
        if steps.are_periods and timeline.times.dated and not self.period:
            curves = [self._one_a_step(rows, timeline) for rows in curves]
            curves = [rows for rows in curves if len(rows)]
        if self.relation is Relation.COLUMN_TOTAL:
            counts = since_first_day(
                table, self.series.name, counts, timeline.days, curves, steps.days.tolist()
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
            lengths = period_lengths(self.period, timeline.times.numbers[rows]) / steps.length
            is_whole = lengths.round() <= slots[rows] + 1
            if not is_whole.all():
                notify(
                    f"{table.path}: sums of {self.series.name!r} that start before the simulation are left out."
                )
            rows = rows[is_whole]
            spans[region[rows], slots[rows]] = lengths.round()[is_whole]
        values[region[rows], slots[rows]] = counts[rows]

    def _one_a_step(self, rows: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Of several rows in a step, a census is the first, and a running total the one that ends it."""
        days = timeline.days[rows]
        is_first, is_last = np.diff(days, prepend=-np.inf) > 0, np.diff(days, append=np.inf) > 0
        if is_first.all() or self.relation not in (Relation.COLUMN_TOTAL, Relation.BOTH_TOTALS):
            return rows[is_first]
        return rows[is_last & (timeline.into_step[rows] >= timeline.steps.length - (self.gap or 1))]


def match_column(
    path: Path,
    series: Series,
    region: np.ndarray,
    timeline: Timeline,
    output: Side,
    is_total: bool | None,
    period: float | None,
) -> Match:
    """`is_total` and `period` are what the user says of the column, if anything."""
    order, steps = np.lexsort((timeline.elapsed, region)), timeline.steps
    seen = order[~np.isnan(series.values[order])]
    curves = np.split(seen, np.flatnonzero(np.diff(region[seen])) + 1) if len(seen) else []
    gap = timeline.gap(seen)
    covered = [timeline.elapsed[rows[0]] + steps.length for rows in curves]
    course = Course.of(
        [series.values[rows] for rows in curves], [max(days / (gap or steps.length), 1) for days in covered]
    )
    has_baseline = min(covered, default=1) <= 0
    relation = relate(path, Side(series.name, course, is_total), output, series.is_named, has_baseline)
    if relation in (Relation.COLUMN_TOTAL, Relation.BOTH_TOTALS) or len(steps.days) == 1:
        return Match(output.name, series, curves, relation, gap, None)
    as_rises = relation is Relation.OUTPUT_TOTAL
    period = find_period(path, (series.name, output.name), gap, steps, period, as_rises)
    return Match(output.name, series, curves, relation, gap, period)
