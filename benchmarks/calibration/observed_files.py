"""Seeded files of observations, each a known truth under a random mix of traps, and the judge of how one was read."""

import datetime
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError

DAYS = 84
SPELLINGS = ("%Y-%m-%d", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d", "%Y%m%d")
DAILY_TIMES = ("day", "date", "reference_date", "day and date", "year, month, day", "date and week")
WEEKLY_TIMES = (
    *("week_ending", "week_start", "both ends", "date at the end", "date at the start", "year and week"),
    *("year and week", "year and week in one", "week and date", "calendar year", "week alone", "season"),
)
PUBLICATIONS = (None, None, None, "published", "downloaded", "snapshots", "changes", "published as date")
CELLS = (None, None, None, "below 5", "emptied", "starred", "codes", "no zeros", "gaps")
OUTCOMES = ("right", "asked for a key", "wrong, with a notice of the key", "refused", "silently misread")


@dataclass
class Case:
    """`truth` is (region, day, output) by calendar day. `keys` settle all that the file leaves open."""

    random: np.random.Generator
    start: datetime.date
    truth: np.ndarray
    regions: list[str]
    outputs: list[str]
    step: int
    traps: list[str] = field(default_factory=list)
    given: dict[str, Any] = field(default_factory=dict)
    keys: dict[str, Any] = field(default_factory=dict)
    slack: float = 0.0
    may_lack: int = 0

    def pick(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def trap(self, *choices: Any) -> Any:
        if (chosen := self.pick(*choices)) is not None:
            self.traps.append(chosen)
        return chosen

    @property
    def problem(self) -> Problem:
        days, space = tuple(range(DAYS // self.step)), ParameterSpace.parse({"size": [0, 1]})
        return Problem(space, days, tuple(self.outputs), step_days=self.step)

    @property
    def by_step(self) -> np.ndarray:
        return self.truth.reshape(len(self.truth), -1, self.step, len(self.outputs)).sum(2)


def write_case(seed: int, path: Path) -> Case:
    random = np.random.default_rng(seed)
    first = datetime.date(int(random.integers(2014, 2027)), int(random.choice([2, 5, 9, 11, 11, 12])), 10)
    start = first - datetime.timedelta(first.weekday() + int(random.integers(2)))  # a Monday or a Sunday
    regions = [["all"], ["all"], ["01", "02", "US"], ["east", "west"]][random.integers(4)]
    outputs = [["cases"], ["cases"], ["cases", "deaths"], ["cases_child", "cases_adult"]][random.integers(4)]
    peak, height = random.uniform(25, 55), 10 ** random.uniform(0.5, 3.3, (len(regions), 1, len(outputs)))
    curve = np.exp(-np.square((np.arange(DAYS)[:, None] - peak) / random.uniform(12, 25)))
    case = Case(
        random,
        start,
        random.poisson(0.5 + height * curve),
        regions,
        outputs,
        int(random.choice([1, 1, 1, 7])),
    )
    case.given["start_date"] = start.isoformat()
    frame, name = _counted(case)
    frame = _with_cells(case, frame, name)
    frame = _with_times(case, frame, is_weekly="weekly" in case.traps)
    _save(case, _laid_out(case, frame, name), path)
    return case


def _counted(case: Case) -> tuple[pd.DataFrame, str]:
    """A row per region, output and last day `at`, and the pattern of the values' name."""
    kind, values, days = (
        case.trap("daily", "daily", "weekly", "weekly", "weekly", "totals", "average"),
        case.truth,
        np.arange(DAYS),
    )
    totals, name = np.pad(values.cumsum(1), ((0, 0), (1, 0), (0, 0))), case.pick("{}", "{}", "new_{}")
    if kind == "totals":
        values, name = totals[:, 1:], case.pick("cum_{}", "cumulative_{}", "total_{}")
        case.keys["cumulative"] = True
    elif kind != "daily":
        days = days[6 :: 7 if kind == "weekly" else 1]
        values = totals[:, days + 1] - totals[:, days - 6]
    if kind == "average":
        values, case.slack = (values / 7).round(2), 0.04
        name = case.pick("{}_7day_avg", "{}_rolling_mean_7d", "{}_ma7", "{}_smoothed")
        case.keys["average_days"] = 7
    index = pd.MultiIndex.from_product([case.regions, days, case.outputs], names=["region", "at", "output"])
    return pd.DataFrame({"count": values.ravel()}, index).reset_index(), name


def _with_cells(case: Case, frame: pd.DataFrame, name: str) -> pd.DataFrame:
    counts, kind = frame["count"], case.trap(*CELLS) if {"daily", "weekly"} & set(case.traps) else None
    frame["value"] = counts.astype(str)
    if kind in ("below 5", "emptied", "starred"):
        is_small = (counts < 5) & (counts >= case.pick(0, 1))
        frame.loc[is_small, "value"] = {"below 5": "<5", "emptied": "", "starred": "*"}[kind]
        case.keys["hidden_below"] = 5
    elif kind in ("codes", "gaps"):
        rows = case.random.choice(len(frame), case.pick(1, 2), replace=False)
        frame.loc[rows, "value"] = case.pick("-99", "-999", "-1") if kind == "codes" else case.pick("", "NA")
        case.may_lack = 7 * len(rows)
    elif kind == "no zeros":
        frame, case.keys["absent_days"] = (
            frame[frame.groupby(["region", "at"])["count"].transform("sum") > 0],
            "zero",
        )
        # Nothing shows the days before the first row, or after the last.
        unseen = frame["at"].min() + DAYS - frame["at"].max() + 2 * case.step
        case.may_lack = unseen * len(case.regions) * len(case.outputs)
    return frame


def _with_times(case: Case, frame: pd.DataFrame, is_weekly: bool) -> pd.DataFrame:
    """Columns of time and of publication, as text."""
    form, publication = case.trap(*(WEEKLY_TIMES if is_weekly else DAILY_TIMES)), case.trap(*PUBLICATIONS)
    frame = frame.assign(lag=case.pick(2, 5, 6, 9))
    if publication in ("snapshots", "changes"):
        early = frame[frame["at"] >= (0 if publication == "snapshots" else DAYS - 21)]
        is_revised = early["value"].str.isdecimal() & (early["count"] > 10)
        lower = (early["count"] * 0.8).astype(int).astype(str)
        early = early.assign(value=lower.where(is_revised, early["value"]), lag=early["lag"] - 7)
        frame = pd.concat([early[early["at"] < DAYS - 7], frame])
    last = pd.Timestamp(case.start) + pd.to_timedelta(frame["at"].to_numpy(), "D")
    first, middle = last - pd.Timedelta(days=6), last - pd.Timedelta(days=3)
    system, spelling = "iso" if case.start.weekday() == 0 else "mmwr", case.pick(*SPELLINGS)
    own = middle if is_weekly else last + pd.to_timedelta(3 - frame["at"].to_numpy() % 7, "D")
    week, week_name = (own.day_of_year - 1) // 7 + 1, case.pick("week", f"{system}_week", "Week")
    passes_new_year = own.year.nunique() > 1
    season = own.year - (own.month < 8)
    forms: dict[str, dict[str, Any]] = {
        "day": {"day": frame["at"].to_numpy()},
        "date": {"date": last},
        "reference_date": {"reference_date": last},
        "day and date": {"day": frame["at"].to_numpy(), "date": last},
        "year, month, day": {"year": last.year, "month": last.month, "day": last.day},
        "date and week": {"date": last, "year": last.year, week_name: week},
        "week_ending": {"week_ending": last},
        "week_start": {case.pick("week_start", "Week commencing"): first},
        "both ends": {"start_date": first, "end_date": last},
        "date at the end": {"date": last},
        "date at the start": {"date": first},
        "year and week": {"year": own.year, week_name: week},
        "year and week in one": {"epiweek": own.year * 100 + week}
        if system == "mmwr"
        else {"year_week": own.strftime("%G-W%V")},
        "week and date": {"year": own.year, week_name: week, "date": case.pick(first, first, middle, last)},
        "calendar year": {"year": case.pick(first, last).year, week_name: week},
        "week alone": {
            week_name: week if passes_new_year else frame["at"].to_numpy() // 7 + (case.step == 1)
        },
        "season": {"season": [f"{year}/{(year + 1) % 100}" for year in season], week_name: week},
    }
    columns = forms[form]
    case.keys |= {"time_column": list(columns), "weeks": system}
    if form.startswith("date at"):
        case.keys["period_dated"] = form.rpartition(" ")[2]
    if publication:
        ages = frame["at"].to_numpy() if publication.startswith("published") else DAYS - 1
        dates = pd.Timestamp(case.start) + pd.to_timedelta(ages + frame["lag"].to_numpy(), "D")
        name = case.pick("as_of", "release_date", "issue", "last_updated", "publication_date")
        if publication == "published as date" and not {"date", "day"} & set(columns):
            name = "date"
        columns = {name: dates} | columns if case.pick(0, 1) else columns | {name: dates}
        case.keys["version_column"] = name
    case.traps.append(spelling)
    texts = {
        name: each.strftime(spelling) if isinstance(each, pd.DatetimeIndex) else each
        for name, each in columns.items()
    }
    return frame[["region", "output", "value"]].assign(
        **{name: np.asarray(each) for name, each in texts.items()}
    )


def _laid_out(case: Case, frame: pd.DataFrame, name: str) -> pd.DataFrame:
    keys = [each for each in frame if each not in ("output", "value")]
    layout = (
        case.trap("wide", "by age")
        if "cases_child" in case.outputs
        else case.trap("wide", "wide", "long", "with a total")
    )
    if layout == "by age":
        ages = frame["output"].str.removeprefix("cases_")
        frame = frame[keys].assign(age_group=ages, **{name.format("cases"): frame["value"]})
    elif layout == "long":
        frame = frame[keys].assign(variable=frame["output"].map(name.format), value=frame["value"])
    else:
        order = frame[keys].drop_duplicates()
        wide = frame.pivot_table(index=keys, columns="output", values="value", aggfunc="first")
        frame = order.merge(wide.rename(columns=name.format).reset_index())
    if layout == "with a total":
        part = frame.assign(sex="female", **{name.format(each): "7" for each in case.outputs})
        frame = pd.concat([part, frame.assign(sex="Total")])
    if len(case.regions) == 1 and case.pick(0, 1):
        frame, case.regions = frame.drop(columns="region"), [""]
    else:
        case.keys["region_column"] = case.pick("region", "location", "state", "geo_value")
        frame = frame.rename(columns={"region": case.keys["region_column"]})
    extra = case.trap(None, None, "a note", "a number")
    return frame.assign(**{"a note": {"source": "lab"}, "a number": {"reporting_sites": 12}}.get(extra, {}))


def _save(case: Case, frame: pd.DataFrame, path: Path) -> None:
    order = case.trap(None, None, "reversed", "shuffled")
    frame = (
        frame.iloc[::-1] if order == "reversed" else frame.sample(frac=1, random_state=0) if order else frame
    )
    text = frame.to_csv(
        index=False, sep=case.pick(",", ",", ";", "\t"), lineterminator=case.pick("\n", "\r\n")
    )
    title = "Surveillance report\n\n" if case.trap(None, None, None, "a title") else ""
    path.write_bytes((title + text).encode(case.pick("utf-8", "utf-8-sig", "utf-16")))


def is_right(case: Case, observed: Any) -> bool:
    """Every value is the truth on its steps, or bounds it, and no more days are lacking than the file lacks."""
    if list(observed.regions) != sorted(case.regions):
        return False
    truth, values = case.by_step[np.argsort(case.regions)], observed.values
    ends = np.arange(1, truth.shape[1] + 1)[:, None]
    spans = np.where(observed.cumulative, ends, 1 if observed.spans is None else observed.spans) + 0 * truth
    totals = np.pad(truth.cumsum(1), ((0, 0), (1, 0), (0, 0)))
    sums, is_seen = totals[:, 1:] - np.take_along_axis(totals, ends - spans, axis=1), ~np.isnan(values)
    is_near = np.abs(values - sums) <= case.slack + 1e-6
    if (lower := getattr(observed, "lower", None)) is not None:
        is_near = np.where(np.isnan(lower), is_near, (lower <= sums) & (sums <= observed.upper))
    is_covered = np.zeros(truth.shape, bool)
    for region, day, output in np.argwhere(is_seen):
        is_covered[region, day + 1 - spans[region, day, output] : day + 1, output] = True
    return bool(is_near[is_seen].all() and (~is_covered).sum() * case.step <= case.may_lack)


def outcome(case: Case, path: Path, read: Callable[..., Any]) -> tuple[str, str]:
    """One of `OUTCOMES`, and the last message. A key counts only if the file reads rightly once it is given."""
    runs, keys, message = np.concatenate([case.by_step, 2 * case.by_step]).astype(float), {}, ""
    was_wrong = False
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                observed = read(path, case.problem, runs=runs, **case.given, **keys)
        except UserError as error:
            message = str(error)
            if not (asked := _named(case, message, keys)):
                return "refused", message
        else:
            if is_right(case, observed):
                return OUTCOMES[2 if was_wrong else bool(keys)], message
            if not (asked := _named(case, message := " ".join(observed.notices), keys)):
                return "silently misread", message
            was_wrong = True
        keys |= asked


def _named(case: Case, message: str, given: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in case.keys.items()
        if key not in given and re.search(rf"\b{key}=", message)
    }
