"""The rows of an observed file, brought to one current row for each region, group and time."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.grouping import check_repeats, first_rows, refine
from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.notices import AbsentDays, VersionNotice
from inp_lightning.data.observed.options import ObservedOptions
from inp_lightning.data.observed.outputs import PROVISIONAL_NAMES
from inp_lightning.data.observed.periods import MONTH, spacing
from inp_lightning.data.observed.quantities import Name
from inp_lightning.data.observed.roles import Roles
from inp_lightning.data.observed.series import Series
from inp_lightning.data.observed.times import Times
from inp_lightning.data.observed.versions import History, latest
from inp_lightning.data.reading.clocks import quoted
from inp_lightning.data.reading.days import holds_dates
from inp_lightning.errors import UserError, notify

TOTAL_LABELS = ("all", "total", "overall", "all_ages", "all_age_groups", "both", "00")
YES = ("true", "yes", "y", "1", "t", "p")
LEAST_SHORTFALL = 0.01  # of the final value, before completeness is spoken of
LEAST_EXPECTED_ZEROS = 4.0  # among rows that have none, before absent days are taken for them
HIGHEST_QUIET = 8.0  # counts in the rows nearby, above which an absent day is no zero
NEARBY_ROWS = 2
MOST_ABSENT = 10_000_000  # cells, past which the times are on no common grid
MOST_PROVISIONAL = 0.5  # of the days. Some publishers call all their data provisional


@dataclass(frozen=True, eq=False)
class Rows:
    """`curve` numbers each row's region and place, and `versions` are the ordinals of its date of publication."""

    table: Table
    curve: np.ndarray
    times: Times
    versions: np.ndarray | None
    series: dict[str, Series]

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(
            self.table.take(rows),
            self.curve[rows],
            self.times.take(rows),
            None if self.versions is None else self.versions[rows],
            {output: each.take(rows) for output, each in self.series.items()},
        )

    def known_on(self, date: datetime.date) -> "Rows":
        """Without versions, the best that can be done is to drop later days."""
        path, times = self.table.path, self.times
        if self.versions is None and not times.dated:
            raise UserError(
                f"as_of is a date, and {path} has none. Use last_day, or name its version_column."
            )
        dates = np.floor(times.numbers if self.versions is None else self.versions)
        if not (is_known := dates <= date.toordinal()).any():
            first = datetime.date.fromordinal(int(dates.min()))
            raise UserError(f"{path} has nothing that was known on {date}: it starts on {first}. Mend as_of.")
        if self.versions is None:
            notify(
                f"{path} has no versions, so as_of only drops the days after {date}. Later revisions stay in.",
                VersionNotice,
            )
        return self.take(is_known)

    @property
    def _slots(self) -> np.ndarray:
        slots = refine(self.curve, self.times.numbers)
        for each in self.series.values():
            slots = refine(slots, each.rows) if each.source.labels else slots
        return slots

    def distinct(self, roles: Roles, key: str) -> "Rows":
        """One row a slot and version. Where rows differ in a column that has a total, those of the total."""
        slots = self._slots if self.versions is None else refine(self._slots, self.versions)
        first, values = first_rows(slots), [each.values for each in self.series.values()]
        if len(first) == len(slots):
            return self
        clash = np.flatnonzero(
            np.any([np.nan_to_num(each - each[first[slots]]) != 0 for each in values], axis=0)
        )
        apart = [
            each
            for each in roles.free(self.table)
            if len(clash) and each[clash[0]] != each[first[slots[clash[0]]]]
        ]
        apart.sort(key=lambda each: len(each.labels()[0]))
        for column in apart:
            if total := next((each for each in column.labels()[0] if name_key(each) in TOTAL_LABELS), None):
                roles.give("a filter", [column])
                notify(
                    f"{self.table.path}: only the rows with {total!r} under {column.name!r} are used. To choose "
                    f"others, set where={{{quoted(column.name)}: VALUE}}."
                )
                return self.take(column.equals(total)).distinct(roles, key)
        check_repeats(self.table, slots, values, key, _remedy(apart))
        return self.take(np.sort(first))

    def current(self, options: ObservedOptions, unit_days: float) -> "Rows":
        """The newest version of each value, with the final value that earlier versions lead one to expect."""
        if self.versions is None or len(kept := latest(self._slots, self.versions)) == len(self.table):
            return self
        path, newest = self.table.path, datetime.date.fromordinal(int(self.versions.max()))
        notify(
            f"{path} has {len(np.unique(self.versions)):,} versions{' so far' * bool(options.as_of)}. Each value is "
            f"taken from its latest, up to {newest}. as_of chooses an earlier date.",
            VersionNotice,
        )
        rows = self.take(kept)
        if options.completeness is not None or options.incomplete_days is not None:
            return rows
        days, series = self.days(unit_days), {}
        for output, each in self.series.items():
            own = np.flatnonzero(each.rows)
            history = History(self.curve[own], days[own], np.floor(self.versions[own]), each.values[own])
            share, error = np.ones(len(days)), np.zeros(len(days))
            if len(own) and not Name.of(each.name).running:
                gap = spacing(days[own], self.times.dated) or 1
                share[own], error[own] = history.completeness(gap, np.arange(len(own)))
            now = rows.series[output]
            final = now.values / share[kept]
            is_learnt = (share[kept] != 1).any() or error[kept].any()
            series[output] = (
                now.with_layers(completeness=share[kept], final_error=error[kept]) if is_learnt else now
            )
            last = (days[kept] == days[kept].max()) & (final > 0)
            if last.any() and abs(1 - (held := now.values[last].sum() / final[last].sum())) > LEAST_SHORTFALL:
                notify(
                    f"{path}: by its earlier versions, the newest {each.name!r} holds about {held:.0%} of its final "
                    "value, and the fit allows for that. To take it as it stands, set completeness=false.",
                    VersionNotice,
                )
        return replace(rows, series=series)

    def days(self, unit_days: float) -> np.ndarray:
        """The times in calendar days, from any origin."""
        return self.times.numbers * (1 if self.times.dated else 7 if self.times.period else unit_days)

    def with_late_reports(self, options: ObservedOptions, roles: Roles, unit_days: float) -> "Rows":
        """The last values as the user describes them, or as lower bounds where the file calls them provisional."""
        days = self.days(unit_days)
        if shares := options.completeness:
            distinct, codes = np.unique(days, return_inverse=True)
            share = np.concatenate([np.ones(len(distinct)), shares])[-len(distinct) :][codes]
            return replace(
                self,
                series={name: each.with_layers(completeness=share) for name, each in self.series.items()},
            )
        is_rising = days > days.max() - (options.incomplete_days or 0)
        is_learnt = any("completeness" in each.layers for each in self.series.values())
        flags = self.table.find(*PROVISIONAL_NAMES, besides=roles.taken(self.table))
        if flags and options.incomplete_days is None and options.completeness is None and not is_learnt:
            labels, codes = flags.labels()
            flagged = np.array([label.lower() in YES for label in labels])[codes]
            if flagged.any() and (days >= days[flagged].min()).mean() <= MOST_PROVISIONAL:
                is_rising = flagged
                roles.give("the mark of values that are still rising", [flags])
                notify(
                    f"{self.table.path}: the {flagged.sum():,} values that are marked under {flags.name!r} are read "
                    "as lower bounds. If they are complete, set incomplete_days=0."
                )
        if not is_rising.any():
            return self
        series = {
            output: each.with_layers(
                lower=each.layers.get("lower", each.values),
                upper=np.where(is_rising, np.inf, each.layers.get("upper", each.values)),
            )
            for output, each in self.series.items()
        }
        return replace(self, series=series)

    def with_absent_days(self, rule: str | None) -> "Rows":
        """Rows of zeros for the days that have none: by the `rule`, or where a list of cases was counted by date."""
        numbers, rows = self.times.numbers, self
        distinct = np.unique(numbers)
        if rule == "gap" or len(distinct) < 2 or (distinct % 1).any():
            return self
        is_monthly = spacing(distinct, self.times.dated) == MONTH
        step = np.gcd.reduce(np.diff(distinct).astype(int))
        for output, each in self.series.items():
            meanings = Name.of(each.name), Name.of(output)
            is_count = any(name.events for name in meanings) and not any(name.census for name in meanings)
            if meanings[0].running or not (is_count or rule):
                continue
            own = np.flatnonzero(each.rows & np.isin(self.curve, self.curve[~np.isnan(each.values)]))
            own = own[np.lexsort((numbers[own], self.curve[own]))]
            curves = np.split(own, np.flatnonzero(np.diff(self.curve[own])) + 1)
            if (cells := len(curves) * int(np.ptp(distinct) / step)) > MOST_ABSENT and rule is None:
                continue
            check_size(self.table.path, cells=cells)
            grid = distinct if is_monthly else np.arange(distinct[0], distinct[-1] + 1, step)
            absent = [np.setdiff1d(grid, numbers[curve]) for curve in curves]
            if not len(own) or not any(map(len, absent)):
                continue
            if rule is None:
                absent = self._quiet_days(each, curves, absent)
            like = np.concatenate(
                [np.full(len(days), curve[0]) for curve, days in zip(curves, absent, strict=True)]
            )
            rows = rows._with_zeros(output, like, np.concatenate(absent))
        return rows

    def _quiet_days(
        self, series: Series, curves: list[np.ndarray], absent: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Those that are zeros. Counts this small would show some zeros, had they not been left out."""
        # A day with a case of any kind has its rows, so it is the sum of all kinds that is never 0.
        slots = refine(self.curve, self.times.numbers)
        sums = np.nansum([each.values for each in self.series.values()], axis=0)
        counts = np.where(np.isnan(series.values), np.nan, np.bincount(slots, sums)[slots])
        quiet, expected = [], 0.0
        for rows, days in zip(curves, absent, strict=True):
            padded = np.pad(np.nan_to_num(counts[rows], nan=HIGHEST_QUIET), NEARBY_ROWS, "edge")
            level = np.convolve(padded, np.ones(2 * NEARBY_ROWS + 1), "valid") / (2 * NEARBY_ROWS + 1)
            expected += np.exp(-level.clip(0)).sum()
            quiet.append(days[np.interp(days, self.times.numbers[rows], level) <= HIGHEST_QUIET])
        are_zeros = expected >= LEAST_EXPECTED_ZEROS and not ((counts <= 0) | (counts % 1 > 0)).any()
        start = f"{self.table.path}: {series.name!r} has no row for {sum(map(len, absent)):,} of its times"
        if are_zeros and (zeros := sum(map(len, quiet))):
            notify(
                f"{start}, and no 0 among counts this small. So {zeros:,} absent days are read as 0. If they are "
                "unknown, set absent_days=gap.",
                AbsentDays,
            )
            return quiet
        notify(
            f"{start}. Absent days are read as gaps. If they had no cases, set absent_days=zero.", AbsentDays
        )
        return [days[:0] for days in absent]

    def _with_zeros(self, output: str, like: np.ndarray, numbers: np.ndarray) -> "Rows":
        """More rows, which are `like` some others but for their times, and hold only a 0 of the output."""
        count = len(self.table)
        rows, is_new = self.take(np.append(np.arange(count), like)), np.arange(count + len(like)) >= count
        series = {}
        for name, each in rows.series.items():
            bounds = {
                key: np.where(is_new, 0.0, each.layers[key])
                for key in ("lower", "upper")
                if key in each.layers
            }
            values = np.where(is_new, 0.0 if name == output else np.nan, each.values)
            series[name] = replace(each, values=values).with_layers(**bounds)
        moves = np.append(np.zeros(count), numbers - self.times.numbers[like])
        return replace(rows, times=rows.times.moved(moves), series=series)


def _remedy(apart: list[Column]) -> str:
    if not apart:
        return "Keep one row for each, and name the regions in a column 'region'"
    name = quoted(apart[0].name)
    if holds_dates(apart[0]):
        return f"They differ under {apart[0].name!r}. If that is the date of each version, set version_column={name}"
    return (
        f"They differ under {apart[0].name!r}. Set region_column={name} if it names regions, or choose rows, as in "
        f"where={{{name}: {quoted(apart[0][0])}}}"
    )
