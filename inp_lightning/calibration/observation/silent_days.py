"""Days on which a running total stands still because nobody reported, and whose cases come with later reports."""

from dataclasses import dataclass

import numpy as np

LEAST_EXPECTED = 8.0  # counts a day, below which a day without any may be real
LONGEST_SILENCE = 3  # days at the end, after which the outbreak may really be over
PRIOR_DAYS = 1.0  # the weight of the overall rate of silence, beside a weekday's own days
NEARBY_DAYS = 3  # on either side of a silence, which give the usual rise


@dataclass(frozen=True, eq=False)
class Silence:
    """For one daily series of totals: each day's `chances` of no report, and the silent days that it `ends` with.

    `catch_ups` are the shares of the backlog that came with the first report after each silence.
    """

    chances: np.ndarray
    ends: np.ndarray
    catch_ups: np.ndarray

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
        return cls(chances[weekdays], ends if is_pause else ends[:0], _catch_ups(rises, is_silent))

    def applied(self, reports: np.ndarray, is_ahead: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The (draw, day) reports, with silent days drawn among those ahead."""
        is_silent = is_ahead & (random.random(reports.shape) < self.chances)
        is_silent[:, self.ends] = True
        reports, owed = reports.copy(), np.zeros(len(reports))
        for day in np.flatnonzero(is_ahead | is_silent.any(0)):
            reported = (reports[:, day] + random.choice(self.catch_ups, len(owed)) * owed) * ~is_silent[
                :, day
            ]
            reports[:, day], owed = reported, owed + reports[:, day] - reported
        return reports


def _catch_ups(rises: np.ndarray, is_silent: np.ndarray) -> np.ndarray:
    """With no silence to learn from, the whole backlog comes at once."""
    edges, shares = np.flatnonzero(np.diff(is_silent, prepend=False, append=False)), []
    for start, end in edges.reshape(-1, 2):
        if end < len(rises) and rises[end] > 0:
            usual = np.nanmean(rises[max(start - NEARBY_DAYS, 0) : end + NEARBY_DAYS + 1].clip(0))
            shares.append((rises[end] / usual - 1) / (end - start))
    return np.clip(shares or [1.0], 0, 1)
