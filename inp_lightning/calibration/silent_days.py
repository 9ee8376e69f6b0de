"""Days on which a running total stands still because nobody reported, and whose cases come with the next report."""

from dataclasses import dataclass

import numpy as np

LEAST_EXPECTED = 8.0  # counts a day, below which a day without any may be real
LONGEST_SILENCE = 3  # days at the end, after which the outbreak may really be over
PRIOR_DAYS = 1.0  # the weight of the overall rate of silence, beside a weekday's own days


@dataclass(frozen=True, eq=False)
class Silence:
    """For one daily series of totals: each day's `chances` of no report, and the silent days that it `ends` with."""

    chances: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, totals: np.ndarray, weekdays: np.ndarray) -> "Silence":
        """`totals` are in reported counts, with NaN where unknown."""
        rises = np.diff(totals, prepend=np.nan)
        known, week = ~np.isnan(rises), np.ones(7)
        nearby, days = (np.convolve(each, week)[3 : 3 + len(rises)] for each in (np.nan_to_num(rises), known))
        is_busy = known & (nearby >= LEAST_EXPECTED * days)
        is_silent = is_busy & (rises == 0)
        counts, seen = (np.bincount(weekdays, each, 7) for each in (is_silent, is_busy))
        chances = (counts + PRIOR_DAYS * counts.sum() / max(seen.sum(), 1)) / (seen + PRIOR_DAYS)
        ends = np.flatnonzero(
            known & (np.arange(len(rises)) > np.flatnonzero(known & (rises != 0)).max(initial=0))
        )
        is_pause = 0 < len(ends) <= LONGEST_SILENCE and is_busy[ends[0]]
        return cls(chances[weekdays], ends if is_pause else ends[:0])

    def applied(self, reports: np.ndarray, is_ahead: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The (draw, day) reports, with silent days drawn among those ahead."""
        is_silent = is_ahead & (random.random(reports.shape) < self.chances)
        is_silent[:, self.ends] = True
        reports, owed = reports.copy(), np.zeros(len(reports))
        for day in np.flatnonzero(is_ahead | is_silent.any(0)):
            due = reports[:, day] + owed
            reports[:, day], owed = due * ~is_silent[:, day], due * is_silent[:, day]
        return reports
