"""Putting runs on common days, when they end early or keep times of their own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import compress

import numpy as np

from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.places import field_of
from inp_lightning.data.reading.names import days_per_step, is_count_per_step
from inp_lightning.data.reading.options import AfterEnd, Reading
from inp_lightning.errors import UserError

DECIMALS = 9
MOST_GRID_DAYS = 100_000
# Runs that hold less than this share of all runs' times keep their own. Whole days may just be sparse.
LEAST_FILL, LEAST_WHOLE_FILL = 0.6, 0.15
DAILY_SPANS, GRID_POINTS = (5, 1000), 100
LARGEST_EVENT = 2
RECENT_EVENTS, LONGEST_WAIT = 10, 5
NEARLY_WHOLE = 0.6
RARE = 0.05
SPREADSHEET_DATES = (32_874, 73_051)  # 1990 to 2100


class End(Enum):
    WHOLE = auto()
    LATE = auto()  # cut at the last day
    NEARLY = auto()  # its own last time falls a little short
    STATED = auto()
    EXTINCT = auto()
    UNCLEAR = auto()


def day_labels(days: np.ndarray) -> tuple[float, ...]:
    return tuple(int(day) if day.is_integer() else day for day in days.astype(float).tolist())


def step_in_days(reading: Reading, time_column: str | None, start_date: str | None) -> float | None:
    """The days in one unit of time. Dates are counted in days already."""
    return None if start_date else reading.step_days or days_per_step(time_column)


def fill_share(times: Sequence[np.ndarray]) -> float:
    """The share of all runs' times that a run holds, between its own first and last."""
    days = np.unique(np.concatenate(times))
    first, last = (np.searchsorted(days, [each[end] for each in times]) for end in (0, -1))
    return sum(map(len, times)) / (last - first + 1).sum()


def common_days(times: Sequence[np.ndarray], reading: Reading) -> tuple[np.ndarray, float | None]:
    """The days for runs with these sorted times, and the step where they are a grid of our making."""
    days, step = np.unique(np.concatenate(times)), reading.grid_step
    if step is None and fill_share(times) < 1:
        # A run that is reported every few steps and then stops adds a row for that moment.
        regular = [each[:-1] for each in times if len(each) > 1]
        shared = np.unique(np.concatenate(regular))
        if len(shared) > 1 and fill_share(regular) == 1 and len({each[0] for each in times}) == 1:
            spacing = np.diff(shared)
            ends = np.setdiff1d(days, shared)[:-1]
            if np.allclose(spacing, spacing[0]) and ((ends - shared[0]) % spacing[0]).any():
                days = np.union1d(shared, days[-1:])
        elif fill_share(times) < (LEAST_FILL if (days % 1).any() else LEAST_WHOLE_FILL):
            step = _round_step(days[-1] - days[0], whole=not (days % 1).any())
    last = days[-1] if reading.last_day is None else reading.last_day
    if step is not None:
        days = _grid(np.ceil(round(days[0] / step, DECIMALS)) * step, last, step)
    elif last > days[-1]:
        usual = float(np.median(np.diff(days))) if len(days) > 1 else 1.0
        days = np.append(days, _grid(days[-1], last, usual)[1:])
    days = days[days <= last + 10.0**-DECIMALS]
    if not len(days):
        raise UserError("No time is left to learn. Raise simulator.last_day, or lower simulator.grid_step.")
    return days, step


def _round_step(span: float, whole: bool) -> float:
    if DAILY_SPANS[0] <= span <= DAILY_SPANS[1] or (whole and span < DAILY_SPANS[0]):
        return 1.0
    return float(10.0 ** np.round(np.log10(span / GRID_POINTS)))


def _grid(first: float, last: float, step: float) -> np.ndarray:
    count = np.floor(round((last - first) / step, DECIMALS)) + 1
    if count > MOST_GRID_DAYS:
        raise UserError(
            f"Steps of {step:g} up to {last:g} come to more than the limit of {MOST_GRID_DAYS:,} times. "
            "Raise simulator.grid_step, or lower simulator.last_day."
        )
    return (first + step * np.arange(count)).round(DECIMALS) + 0.0


def serial_notice(days: Sequence[float], time_column: str | None) -> str | None:
    """What to say of times that may be dates, saved as a spreadsheet's numbers."""
    if not (time_column and SPREADSHEET_DATES[0] <= days[0] and days[-1] <= SPREADSHEET_DATES[1]):
        return None
    return (
        f"{time_column!r} begins at {days[0]:g}, like dates that a spreadsheet has saved as numbers, and is "
        "read as plain numbers. If they are dates, name the column 'date'."
    )


def grid_notice(step: float) -> str:
    return (
        f"The runs have times of their own, so they are put on a common grid with a step of {step:g}. Between "
        "two rows, counts that change event by event are held, and other values are interpolated. "
        "simulator.grid_step and simulator.last_day set the grid."
    )


@dataclass(eq=False)
class CommonDays:
    """The days that all runs are laid on. `is_grid` says that runs are resampled, and leave no gaps."""

    days: np.ndarray
    outputs: Sequence[str]
    after_end: AfterEnd = None
    is_grid: bool = False
    _stated: list[str | None] = field(init=False)
    _per_step: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._per_step = np.array([is_count_per_step(field_of(name)) for name in self.outputs])
        if not isinstance(self.after_end, Mapping):
            self._stated = [self.after_end] * len(self.outputs)
            return
        rules = {name_key(str(name)): rule for name, rule in self.after_end.items()}
        if unknown := rules.keys() - {name_key(field_of(name)) for name in self.outputs}:
            raise UserError(
                f"simulator.after_end names {min(unknown)!r}, which is not an output. Use {listed(self.outputs)}."
            )
        self._stated = [rules.get(name_key(field_of(name))) for name in self.outputs]

    def only(self, is_kept: np.ndarray) -> "CommonDays":
        """The same days for some of the outputs."""
        outputs = list(compress(self.outputs, is_kept))
        rules = dict(zip(outputs, compress(self._stated, is_kept), strict=True))
        return replace(
            self, outputs=outputs, after_end={field_of(name): rule for name, rule in rules.items() if rule}
        )

    def lay(self, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, End]:
        """One run's (time, output) values as (day, output), and how it ends. `times` are sorted."""
        days, times = self.days.round(DECIMALS), times.round(DECIMALS)
        laid = np.full((len(days), values.shape[1]), np.nan)
        inside, before = (days >= times[0]) & (days <= times[-1]), np.searchsorted(times, days, "right") - 1
        if not self.resamples(times):
            inside &= times[before] == days
            laid[inside] = values[before[inside]]
        elif _is_event_log(values):
            laid[inside] = values[before[inside]]
        else:
            for output, column in enumerate(values.T):
                laid[inside, output] = np.interp(days[inside], times, column)
        if times[-1] >= days[-1]:
            return laid, End.LATE if times[-1] > days[-1] and not self.is_grid else End.WHOLE
        laid[days > times[-1]], end = self._ending(times, values)
        return laid, end

    def resamples(self, times: np.ndarray) -> bool:
        """Whether a run has times between the days, other than the moment at which it stops."""
        inner = times[:-1][times[:-1] < self.days[-1]].round(DECIMALS)
        return self.is_grid or not np.isin(inner, self.days.round(DECIMALS)).all()

    def _ending(self, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, End]:
        last, gap = values[-1], np.full(values.shape[1], np.nan)
        settled = settled_values(values, self._per_step)
        if self.is_grid and np.isnan(settled).any() and len(times) > 1:
            wait = np.diff(times[-RECENT_EVENTS:]).max()
            if _is_event_log(values) and self.days[-1] - times[-1] <= LONGEST_WAIT * wait:
                return last, End.WHOLE  # the next event came after the last day
        choices = {"zero": np.zeros_like(last), "last": last, "gap": gap, None: settled}
        follows = np.array([choices[rule][output] for output, rule in enumerate(self._stated)])
        assumed = np.array([rule is None for rule in self._stated]) & ~np.isnan(last)
        if not assumed.any():
            return follows, End.STATED
        if not np.isnan(follows[assumed]).any():
            return follows, End.EXTINCT
        is_near = self.is_grid and times[-1] - self.days[0] >= NEARLY_WHOLE * np.ptp(self.days)
        return np.where(assumed, gap, follows), End.NEARLY if is_near else End.UNCLEAR


def _is_event_log(values: np.ndarray) -> bool:
    """Whether the rows are single events, after each of which the state holds."""
    counts = values[:, ~(values % 1).any(axis=0)]
    jumps = np.abs(np.diff(counts, axis=0)).max(axis=1, initial=0)
    return jumps.any() and np.mean(jumps <= LARGEST_EVENT) >= 0.9 and np.mean(jumps > 0) >= 0.5


def settled_values(values: np.ndarray, per_step: np.ndarray) -> np.ndarray:
    """What each output stays at once a run has died out. NaN where that is not plain from its (time, output).

    A run has died out if an output has just reached 0, or is 0 while nothing else moves. Outputs at 0 and
    counts per step then stay at 0, and outputs that only ever rose or only ever fell keep their last value.
    """
    last, previous = values[-1], values[-min(2, len(values))]
    is_zero = last == 0
    stands_still = len(values) > 1 and ((last == previous) | is_zero).all()
    if not is_zero.all() and not (is_zero & ((previous != 0) | stands_still)).any():
        return np.full_like(last, np.nan)
    changes = np.diff(values, axis=0)
    is_monotone = ~(changes > 0).any(axis=0) | ~(changes < 0).any(axis=0)
    return np.where(is_zero | per_step, 0, np.where(is_monotone, last, np.nan))


def ending_notices(ends: Counter[End], last_day: float, gaps_are_plain: bool = False) -> dict[End, str]:
    """What was assumed of runs that end so. Raises where too many end early for no plain reason."""
    total = ends.total()

    def early(end: End) -> str:
        return f"{ends[end]:,} of {total:,} runs end before day {last_day:g}"

    if ends[End.UNCLEAR] > RARE * total and not gaps_are_plain:
        raise UserError(
            f"{early(End.UNCLEAR)}, and their values do not show what follows. Say so with "
            "simulator.after_end=zero (nothing is left), last (the last values hold) or gap (unknown: later days "
            "then describe only the runs that go on), or by output, as in {cases:zero,recovered:last}. "
            "No run is lost."
        )
    notices = {
        End.EXTINCT: f"{early(End.EXTINCT)}, having died out. From there on, counts per step are taken as 0, "
        "and other outputs keep their last value. Set simulator.after_end to zero, last or gap to say otherwise.",
        End.UNCLEAR: f"{early(End.UNCLEAR)}. The rest of each is a gap, so later days describe only the runs "
        "that go on. Set simulator.after_end to zero or last to fill it.",
        End.NEARLY: f"{early(End.NEARLY)}, at times of their own. The rest of each is a gap. Set "
        "simulator.after_end to zero or last to fill it.",
        End.LATE: f"{ends[End.LATE]:,} of {total:,} runs go on past day {last_day:g}, and are learned up to there. "
        "They are kept whole: set simulator.last_day to learn more of them.",
    }
    return {end: notice for end, notice in notices.items() if ends[end]}
