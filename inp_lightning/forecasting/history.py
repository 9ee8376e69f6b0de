"""What was known of one output on a date: the current season, and those before it."""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.calibration.outlook.reports import MOST_SEASONS, YEAR_DAYS
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.observed.notices import OutsideHorizon
from inp_lightning.data.observed.options import as_date
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, notify, silenced
from inp_lightning.forecasting.hub import UNNAMED
from inp_lightning.forecasting.periods import Calendar, period_sums

Reader = Callable[..., Observed]
"""Reads the observations on a problem's days, given that and any further options."""


@dataclass(frozen=True, eq=False)
class History:
    """`observed` holds `before` steps from before the simulator's first, and runs on past its last."""

    observed: Observed
    before: int
    calendar: Calendar
    output: int

    @classmethod
    def read(cls, read: Reader, problem: Problem, output: str | None, **options: Any) -> "History":
        with silenced(OutsideHorizon):
            season = read(problem, **options)
        start = as_date(season.start_date)
        assert start is not None
        calendar = Calendar.of(problem, start, season.unit_days)
        before, after = (round(years * YEAR_DAYS / calendar.step_days) for years in (MOST_SEASONS - 1, 1))
        days = problem.days[0] + np.arange(-before, calendar.count + after) * (
            problem.days[1] - problem.days[0]
        )
        with silenced():
            whole = read(replace(problem, days=tuple(days.tolist())), **options)
        if idle := [region for region in whole.regions if region not in season.regions]:
            notify(f"Regions with no value known since {calendar.first} get no forecast: {listed(idle)}.")
        index = _observed_output(problem, season, output)
        rows = [whole.regions.index(region) for region in season.regions]
        # Weeks that a file numbers from the simulation's start have no earlier seasons, and would move.
        if not np.array_equal(
            np.diff(whole.values[rows, before : before + calendar.count, index]),
            np.diff(season.values[..., index]),
            equal_nan=True,
        ):
            return cls(season, 0, calendar, index)
        by_region: dict[str, Any] = {
            name: value[rows] for name, value in vars(whole).items() if isinstance(value, np.ndarray)
        }
        whole = replace(whole, **by_region, regions=season.regions, understood=season.understood)
        return cls(replace(whole, notices=season.notices), before, calendar, index)

    @property
    def usual_days(self) -> int:
        """The days that most values cover."""
        is_seen, spans = ~np.isnan(self._of(self.observed.values)), self.observed.spans
        if self.observed.cumulative[self.output]:
            lengths = np.diff(np.flatnonzero(is_seen.any(0)))
        else:
            lengths = np.ones(1, int) if spans is None else self._of(spans)[is_seen]
        return int(np.bincount(lengths, minlength=2)[1:].argmax() + 1) * self.calendar.step_days

    def reported(self, ends: np.ndarray, length: int) -> np.ndarray:
        """(region, period) values of the `length` steps up to each of the simulator's steps `ends`."""
        return self._sums(self._of(self.observed.values), ends, length)

    def expected(self, ends: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """What `reported` will come to with late reports, and the standard deviation of its log."""
        observed = self.observed
        if observed.completeness is None:
            return self.reported(ends, length), np.zeros((len(observed.regions), len(ends)))
        values = self._of(observed.values) / self._of(observed.completeness)
        doubt = values * (0 if observed.completeness_sd is None else self._of(observed.completeness_sd))
        sums = self._sums(values, ends, length)
        return sums, np.nan_to_num(self._sums(doubt, ends, length) / sums.clip(1e-300)).clip(0, 3)

    def in_locations(self, values: np.ndarray, locations: Sequence[str]) -> np.ndarray:
        """The rows of these locations, with NaN for any that it lacks."""
        return pd.DataFrame(values, list(self.locations)).reindex(list(locations)).to_numpy()

    @property
    def locations(self) -> tuple[str, ...]:
        return tuple(region or UNNAMED for region in self.observed.regions)

    def last_date(self) -> datetime.date:
        seen = np.flatnonzero(~np.isnan(self._of(self.observed.values)).all(0))
        return self.calendar.end_of(seen[-1] - self.before)

    def _of(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.output]

    def _sums(self, values: np.ndarray, ends: np.ndarray, length: int) -> np.ndarray:
        ends, spans = ends + self.before, self.observed.spans
        if self.observed.cumulative[self.output]:
            sums = period_sums(values, ends, 1) - period_sums(values, ends - length, 1)
        else:
            sums = period_sums(values, ends, length, None if spans is None else self._of(spans))
        return np.where(sums < 0, np.nan, sums)  # a correction


def _observed_output(problem: Problem, observed: Observed, output: str | None) -> int:
    seen = [problem.outputs[index] for index in np.flatnonzero(~np.isnan(observed.values).all((0, 1)))]
    if output is None and len(seen) > 1:
        raise UserError(
            f"The observations have {listed(seen)}, and a forecast is of one. Add output={seen[0]}."
        )
    if output is not None and output not in seen:
        raise UserError(f"output is {output!r}, which is not observed. Give one of {listed(seen)}.")
    return problem.outputs.index(output or seen[0])
