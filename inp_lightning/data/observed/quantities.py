"""What a series measures, as far as its name and its values show: new events, a census, or a running total."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inp_lightning.data.formats.spelling import name_key

RUNNING_WORDS = re.compile(r"cum|cumul\w*|cumsum|accum\w*|running|ytd|ever")
TOTAL_WORDS = re.compile(r"tot|totals?")
NEW_WORDS = re.compile(r"new|newly|daily|weekly|monthly|inc|incident|incidence")
EVENT_WORDS = re.compile(
    r"cases?|deaths?|infections?|admissions?|admits?|admitted|births?|diagnoses|notifications?|reports|"
    r"fatalities|onsets?|visits|arrivals|sales|doses|vaccinations|recoveries|tests|positives"
)
CENSUS_WORDS = re.compile(
    r"census|prev|prevalence|active|current(ly)?|occup\w+|beds?|icu|(in)?patients|hospitali[sz]ed|ventilated|"
    r"infect(ed|ious|ives?)|susceptibles?|exposed|alive|stock|level|queue|i|s|e"
)
AVERAGE_WORDS = re.compile(r"avg|average|mean|smoothed|rate|share|percent|pct")
SMOOTHING_WORDS = re.compile(r"avg|ave|average|averaged|smooth|smoothed|ma")
WINDOW_WORDS = re.compile(r"rolling|moving|trailing|cent(er|r)ed|last|past|sum|mean")
WINDOW = re.compile(r"(?:^|_)(?:(\d+|seven|fourteen)_?(?:d|days?|da|dma)|(?:ma|avg|mean|roll)_?(\d+))(?=_|$)")

MOST_FALLS_PER_RISE = 0.05  # corrections to a published total
CLEAR_FALL_SHARE = 0.25  # of all that a series rises by
SURROGATE_FALL_SHARE = 0.01  # a surrogate's curve of a running total dips a little
HIGH_START = 3  # times the rises that follow
EARLY_STEPS = 3


def words(name: str) -> list[str]:
    return name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).split("_")


def stem(name: str) -> str:
    """What is counted, without the words that say how: `cum_cases` and `NewCases` give `cases`."""
    how = [RUNNING_WORDS, TOTAL_WORDS, NEW_WORDS, SMOOTHING_WORDS]
    plain, windows = WINDOW.subn("", "_".join(words(name)))
    how += [WINDOW_WORDS] * bool(windows or Name.of(name).smoothed)
    return "_".join(
        word for word in plain.split("_") if word and not any(each.fullmatch(word) for each in how)
    )


@dataclass(frozen=True)
class Name:
    """`running` leaves no doubt, while `total` may also mean a sum over ages or places.

    `window` is the days of a moving sum, or of a moving average if `smoothed`.
    """

    running: bool
    total: bool
    new: bool
    events: bool
    census: bool
    average: bool
    smoothed: bool
    window: int | None
    centred: bool

    @classmethod
    def of(cls, name: str) -> "Name":
        parts = words(name)

        def has(pattern: re.Pattern[str]) -> bool:
            return any(map(pattern.fullmatch, parts))

        running = has(RUNNING_WORDS) or parts[-2:] == ["to", "date"]
        new = has(NEW_WORDS) and not running
        admitted = any(word.startswith("admi") for word in parts)
        is_census = has(CENSUS_WORDS) or (parts[0] != "deaths" and "in_hosp" in "_".join(parts))
        census = is_census and not (running or admitted or (new and not {"daily", "weekly"} & set(parts)))
        events = (new or has(EVENT_WORDS)) and not census
        found = WINDOW.search("_".join(parts))
        days = found and (found[1] or found[2])
        window = int({"seven": "7", "fourteen": "14"}.get(days, days)) if days else None
        is_mean = has(re.compile(r"(ma|avg|mean)\d*|\d+d(a|ma)")) and bool(window)
        smoothed = (
            is_mean or has(SMOOTHING_WORDS) or bool({"rolling", "moving"} & set(parts) and "mean" in parts)
        )
        total, centred = has(TOTAL_WORDS) and not (new or window), bool({"centred", "centered"} & set(parts))
        return cls(running, total, new, events, census, has(AVERAGE_WORDS), smoothed, window, centred)

    @property
    def says_total(self) -> bool:
        return self.running or self.total


@dataclass(frozen=True)
class Course:
    """How some curves move from each value to the next."""

    rises: int
    falls: int
    fall_share: float
    start_ratio: float
    """The first value, per step since the curve's start, over the rises that follow. About 1 for a total."""

    @classmethod
    def of(cls, curves: Sequence[np.ndarray], elapsed: Sequence[float] | None = None) -> "Course":
        """`elapsed` is how many of its own steps each curve's first value could have been summed over."""
        steps = np.concatenate([np.empty(0), *map(np.diff, curves)])
        early = [
            (curve[0] / (elapsed[at] if elapsed else 1), np.diff(curve[: EARLY_STEPS + 1]).mean())
            for at, curve in enumerate(curves)
            if len(curve) > 1
        ]
        first, rise = np.sum(early, axis=0) if early else (0.0, 0.0)
        return cls(
            int((steps > 0).sum()),
            int((steps < 0).sum()),
            float(-steps[steps < 0].sum() / max(steps[steps > 0].sum(), 1e-30)),
            float(first / max(rise, 1e-30)),
        )

    @property
    def only_rises(self) -> bool:
        return self.rises > 0 and self.falls <= MOST_FALLS_PER_RISE * self.rises

    @property
    def never_falls(self) -> bool:
        return self.rises > 0 and self.fall_share <= SURROGATE_FALL_SHARE

    @property
    def clearly_falls(self) -> bool:
        return self.falls > max(1, MOST_FALLS_PER_RISE * self.rises) and self.fall_share > CLEAR_FALL_SHARE

    @property
    def starts_high(self) -> bool:
        return self.start_ratio > HIGH_START
