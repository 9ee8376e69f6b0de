"""Regions' reports on the log scale, split into what they share and what is each one's own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from inp_lightning.calibration.observation.discrepancy import LogSeries

YEAR_DAYS = 365.25
MOST_SEASONS = 6  # the current one included
UNIT_SHARE = 0.01  # of the mean, which stands for one count where reports are no counts
OWN_VARIANCE = 0.05  # beyond counting. It keeps large regions from ruling the shared series
WEEKDAY_WEEKS = 6  # the latest, from which weekday factors come
PRIOR_WEEKS = 2.0  # the weight of all regions' weekday factors, beside a region's own
MEDIAN_SQUARE = 0.455  # of a standard normal
LARGEST_LOG = 40.0  # so that a count fits 64 bits
OUTLYING = 3.0  # robust deviations from the median of the days around


@dataclass(frozen=True, eq=False)
class Reports:
    """One output's (region, step) `values`, with NaN for gaps. The last step is the newest with any value.

    Step `start` is the simulator's first, and those before it are earlier seasons. `revisions` is the standard
    deviation of the log of what each value will yet be revised by. `scales` (region,) take the simulator's units to
    each region's.
    """

    values: np.ndarray
    revisions: np.ndarray
    start: int
    step_days: float
    scales: np.ndarray
    are_counts: bool

    @cached_property
    def unit(self) -> float:
        """What is added before a logarithm is taken."""
        return 1.0 if self.are_counts else UNIT_SHARE * float(np.nanmean(self.values)) or 1.0

    @cached_property
    def weekday_factors(self) -> np.ndarray:
        """(region, 7), by the step's remainder. They are 1 unless the steps are days."""
        ratios = np.full((len(self.values), 7 * WEEKDAY_WEEKS), np.nan)
        if self.step_days == 1:
            around = _rolling(self.values, 7, least=5).mean().to_numpy().T
            latest = np.arange(self.values.shape[1])[-ratios.shape[1] :]
            ratios[:, latest % ratios.shape[1]] = ((self.values + self.unit) / (around + self.unit))[
                :, latest
            ]
        by_week = ratios.reshape(len(ratios), -1, 7)
        sums, counts = np.nansum(by_week, 1), (~np.isnan(by_week)).sum(1)
        common = (sums.sum(0) + 1) / (counts.sum(0) + 1)
        factors = (sums + PRIOR_WEEKS * common) / (counts + PRIOR_WEEKS)
        return factors / factors.mean(1, keepdims=True)

    @cached_property
    def logs(self) -> LogSeries:
        """With the weekday pattern taken out."""
        values = self.values / self.weekday_factors[:, np.arange(self.values.shape[1]) % 7]
        logs, doubt = np.log(values + self.unit), np.square(self.revisions)
        level = pd.DataFrame(values.T).ewm(halflife=1, ignore_na=True).mean().fillna(0).to_numpy().T
        counting = self.unit / (level + self.unit)
        if self.step_days == 1:  # a day with no report, or with a backlog
            gaps = np.square(logs - _rolling(logs, 7, least=1).median().to_numpy().T)
            usual = counting + pd.DataFrame(gaps.T).median().fillna(0).to_numpy()[:, None] / MEDIAN_SQUARE
            doubt = doubt + np.where(gaps > OUTLYING**2 * usual, gaps, 0) + usual - counting
        return LogSeries(logs, counting, doubt)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each region's part in the shared series."""
        is_seen = ~np.isnan(self.values)
        counting = (self.logs.counting * is_seen).sum(1) / is_seen.sum(1).clip(1)
        weights = is_seen.any(1) / (counting + OWN_VARIANCE)
        return weights / weights.sum()

    @property
    def usual_offsets(self) -> np.ndarray:
        """What a region's size alone makes of its log ratio to the shared series."""
        return np.log(self.scales) - self.weights @ np.log(self.scales)

    @cached_property
    def shared(self) -> LogSeries:
        """The regions' mean as one series. A region that is absent stays where it last stood against the rest."""
        logs, offsets = self.logs, self.usual_offsets
        shared = LogSeries(*np.full((3, 1, self.values.shape[1]), [[[np.nan]], [[0.0]], [[0.0]]]))
        for step in np.flatnonzero(~np.isnan(logs.values).all(0)):
            seen = ~np.isnan(logs.values[:, step])
            trust = OWN_VARIANCE / (OWN_VARIANCE + logs.revision[seen, step])
            weights = self.weights[seen] * trust / (self.weights[seen] @ trust)
            gaps = logs.values[seen, step] - offsets[seen]
            shared.values[0, step] = weights @ gaps
            shared.counting[0, step] = weights**2 @ logs.counting[seen, step]
            shared.revision[0, step] = weights**2 @ logs.revision[seen, step]
            offsets[seen] += trust * (gaps - weights @ gaps)
        return shared

    @property
    def offsets(self) -> LogSeries:
        """Each region's departure from the shared series."""
        return self.logs._replace(values=self.logs.values - self.shared.values - self.usual_offsets[:, None])

    def from_logs(self, logs: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The reports that (region, step, draw) logs stand for."""
        values = (np.exp(logs.clip(max=LARGEST_LOG)) - self.unit).clip(0)
        return values * self.weekday_factors[:, steps % 7, None]

    def seasons(self, length: int) -> np.ndarray:
        """The (season, step) indices of stretches that a simulator of this `length` is set against, the current last.

        They are a year apart where the reports go back so far, and else follow each other.
        """
        year = YEAR_DAYS / self.step_days
        first = np.flatnonzero(~np.isnan(self.values).all(0))[0]
        apart = year if length <= year + 1 and self.start - first >= year - length / 2 else length
        starts = self.start - np.round(apart * np.arange(MOST_SEASONS)).astype(int)[::-1]
        indices = starts[:, None] + np.arange(length)
        return indices[~np.isnan(taken(self.shared.values, indices, np.nan)).all((1, 2))]

    def usual_course(self, steps: np.ndarray) -> np.ndarray:
        """The shared series' mean course over the same `steps` of other years, with one flat year among them."""
        year = YEAR_DAYS / self.step_days
        years = np.array([each for each in range(-MOST_SEASONS, MOST_SEASONS) if each])
        others = steps + np.round(year * years).astype(int)[:, None]
        rises = np.diff(taken(self.shared.values, others, np.nan)[:, 0])
        rises = np.nansum(rises, 0) / ((~np.isnan(rises)).sum(0) + 1)
        week = np.ones(max(round(7 / self.step_days), 1))  # another year's single days are noise
        return np.cumsum([0, *np.convolve(rises, week / len(week))[len(week) // 2 :][: len(rises)]])


def taken(values: np.ndarray, steps: np.ndarray, outside: float) -> np.ndarray:
    """Map (series, step) values to (season, series, step), at (season, step) indices that may lie outside them."""
    is_inside = (steps >= 0) & (steps < values.shape[1])
    return np.where(is_inside, values[:, np.where(is_inside, steps, 0)], outside).swapaxes(0, 1)


def in_seasons(series: LogSeries, steps: np.ndarray) -> LogSeries:
    """With a row for each season and series."""
    parts = zip(series, (np.nan, 0, 0), strict=True)
    return LogSeries(*(taken(each, steps, outside).reshape(-1, steps.shape[1]) for each, outside in parts))


def _rolling(values: np.ndarray, steps: int, least: int) -> "pd.api.typing.Rolling":
    return pd.DataFrame(values.T).rolling(steps, min_periods=least, center=True)
