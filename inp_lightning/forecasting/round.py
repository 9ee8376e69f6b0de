"""One reference date: all that its forecast rests on, and the forecast."""

import datetime
import hashlib
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import pandas as pd

from inp_lightning.calibration.outlook.combination import Outlook, outlook
from inp_lightning.calibration.outlook.reports import Reports
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.runs import Problem
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError, notify
from inp_lightning.forecasting.history import History
from inp_lightning.forecasting.hub import forecast_table, require_rows
from inp_lightning.forecasting.options import ForecastOptions
from inp_lightning.forecasting.periods import is_level, period_sums
from inp_lightning.forecasting.populations import PopulationTable, scales

BELOW_ZERO = 0.05  # of the highest curve: a surrogate's error may take a count this far under
STALE_WEEKS = 3
MOST_PAST_FORECASTS = 20_000_000


@dataclass(frozen=True, eq=False)
class Round:
    """`reports` and the (curve, period) `curves` are on periods of which one ends on `date`.

    `gap` is the periods from the newest report to that one. `reported` are the values before late reports are
    allowed for. Each sums its period's last `summed` steps, which in the simulator is at most `highest`.
    """

    date: datetime.date
    locations: tuple[str, ...]
    target: str
    reports: Reports
    reported: np.ndarray
    curves: np.ndarray
    summed: int
    highest: float
    gap: int
    options: ForecastOptions

    @classmethod
    def of(
        cls,
        date: datetime.date,
        history: History,
        problem: Problem,
        curves: np.ndarray,
        people: PopulationTable | None,
        options: ForecastOptions,
    ) -> "Round":
        """`curves` are the (curve, day, output) means of scenarios from the prior."""
        calendar, observed, name = history.calendar, history.observed, problem.outputs[history.output]
        days, step = options.horizon_days or history.usual_days, calendar.step_of(date)
        length = calendar.steps_in(days)
        summed = 1 if is_level(name, curves[..., history.output]) and name not in observed.rises else length
        if step - length >= calendar.count or step <= 0:
            raise UserError(
                f"reference_date {date} lies outside the simulator's season, from {calendar.first} to "
                f"{calendar.end_of(calendar.count - 1)}. Mend start_date, or train on a longer season."
            )
        ends = np.arange(step, -history.before - 1, -length)[::-1]
        values, revisions = history.expected(ends, summed)
        if observed.version is None:  # nothing says that the period which ends on this date was known by then
            values[:, -1] = np.nan
        start, seen = int(np.searchsorted(ends, length - 1)), np.flatnonzero(~np.isnan(values).all(0))
        if not len(seen) or seen[-1] < start:
            raise UserError(
                f"On {date}, no whole period of {days} days since {calendar.first} was known, among those that "
                f"line up with that date. The newest value ends on {history.last_date()}. Give a reference_date that "
                "is a whole number of periods after it."
            )
        known = slice(seen[0] if seen[0] < start else start, seen[-1] + 1)
        curves = curves[..., history.output]
        curves = np.diff(curves, prepend=0) if name in observed.rises else curves
        if curves.min() < -BELOW_ZERO * curves.max():
            raise UserError(f"{name!r} can be negative, and forecast works with logarithms. Use calibrate.")
        reported = history.reported(ends, summed)[:, known]
        population = people.of(observed.regions) if people else observed.population
        reports = Reports(
            values[:, known],
            revisions[:, known],
            start - known.start,
            days,
            scales(population, problem.population, len(values)) / options.infections_per_case,
            are_counts=not np.nan_to_num(reported % 1).any(),
        )
        covered = np.arange(ends[start], max(calendar.count, ends[seen[-1]] + 1), length)
        curves = period_sums(np.pad(curves, ((0, 0), (0, length)), mode="edge"), covered, summed)
        locations, gap = history.locations, len(ends) - 1 - int(seen[-1])
        highest = (problem.bounds.get(name, (0, None))[1] or np.inf) * summed
        made = cls(
            date, locations, options.target or name, reports, reported, curves, summed, highest, gap, options
        )
        made._check(history)
        return made

    def _check(self, history: History) -> None:
        calendar, options, days = history.calendar, self.options, self.reports.step_days
        require_rows(len(self.locations) * len(options.leads) * (len(options.levels) + options.samples))
        leads = self.gap + options.leads[-1] + 1
        if (count := len(self.locations) * self.seasons * self.curves.shape[1] * leads) > MOST_PAST_FORECASTS:
            raise UserError(
                f"Learning from the past would take {count:,} forecasts, over {MOST_PAST_FORECASTS:,}. Give fewer "
                "regions, seasons or horizons, or set horizon_days=7 for daily data."
            )
        if self.steps[0] < self.reports.start:
            raise UserError(
                f"Horizon {options.leads[0]} of {self.date} lies before the season. Leave it out."
            )
        if (end := calendar.end_of(calendar.step_of(self.date))) != self.date:
            notify(
                f"The simulator's steps end on {end:%A}s, and reference_date is a {self.date:%A}. Each forecast is "
                "of the step that holds its target_end_date. To line them up, move start_date."
            )
        if self.target_dates[-1] > (last := calendar.end_of(calendar.count - 1)):
            notify(f"The simulator's season ends on {last}. Past that, its curves are held level.")
        recent = self.reports.values[:, -max(round(7 * STALE_WEEKS / days), 1) :]
        if stale := [self.locations[row] for row in np.flatnonzero(np.isnan(recent).all(1))]:
            notify(
                f"The last {STALE_WEEKS} weeks known on {self.date} have no value of {listed(stale)}. Those forecasts "
                "rest on older values and on the other regions."
            )
        if (self.gap - 1) * days >= 7 * STALE_WEEKS:
            notify(
                f"The newest value known on {self.date} ends on {history.last_date()}. Is the file up to date?"
            )

    @property
    def seasons(self) -> int:
        return len(self.reports.seasons(self.curves.shape[1]))

    @property
    def steps(self) -> np.ndarray:
        """Each horizon's place among the reports."""
        return self.reports.values.shape[1] - 1 + self.gap + self.options.leads

    @property
    def target_dates(self) -> list[datetime.date]:
        return [self.date + datetime.timedelta(int(h * self.reports.step_days)) for h in self.options.leads]

    @property
    def key(self) -> str:
        """Changes with anything that would change the forecast."""
        reports, options = self.reports, self.options
        labels = (self.locations, self.target, self.gap, reports.start, reports.step_days, reports.are_counts)
        digest = hashlib.sha256(
            repr((version("inp-lightning"), labels, options.samples, options.seed)).encode()
        )
        for values in (reports.values, reports.revisions, reports.scales, options.leads, options.levels):
            digest.update(np.nan_to_num(values, nan=-1).tobytes())
        digest.update(self.curves.tobytes())
        return digest.hexdigest()

    def forecast(self) -> tuple[pd.DataFrame, Outlook]:
        """The hub's table, and what it comes from."""
        reports, options = self.reports, self.options
        found = outlook(reports, self.curves, self.steps)
        random = np.random.default_rng(derive_seed(options.seed, "trajectories", self.date.isoformat()))
        quantiles, paths = (
            reports.from_logs(logs, self.steps).clip(max=self.highest * reports.scales[:, None, None])
            for logs in (found.quantiles(options.levels), found.paths(options.samples, random))
        )
        if reports.are_counts:
            quantiles, paths = (np.rint(each).astype(np.int64) for each in (quantiles, paths))
        horizons = dict(zip(options.leads.tolist(), self.target_dates, strict=True))
        table = forecast_table(
            self.date, self.target, self.locations, horizons, options.levels, quantiles, paths
        )
        return table, found
