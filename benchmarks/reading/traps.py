"""Known runs, written with a seeded mix of the traps that other tools' tables hold."""

import gzip
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

TIME_NAMES = [
    "day",
    "Day",
    "time",
    "t",
    "Step",
    "tick",
    "Time (days)",
    "timevec",
    "generation",
    "epoch",
    "x1",
]
DATE_NAMES = ["date", "Date", "when", "week_ending", "timestamp"]
DATE_FORMS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y/%m/%d", "%Y-%m-%dT00:00:00Z"]
RUN_NAMES = ["replicate", "run", "sim", "seed", "iteration", "RunId", "[run number]", "Lauf", None]
OUTPUT_NAMES = ["cases", "Infected", "count sick", "i.num", "Todesfälle", "beds", "R"]
CLOCKS = [
    *["numbers"] * 3,
    *["dates"] * 2,
    "days beside dates",
    "day of the month beside dates",
    "day of the month beside steps",
    "weekday beside steps",
    "weeks over new year",
    "weeks beside dates",
    "year and month",
    "year, month and day",
    "date of release",
    "date of the run",
    "days that are weeks",
    "a column per day",
]
SHAPES = ["wide", "wide", "wide", "long", "numbered", "strata", "long strata", "nodes"]
EXTRAS = ["id", "note", "written", "scenario", "shuffled rows", "reversed rows", "shuffled columns"]
FILES = [*["csv"] * 4, "semicolons", "tabs", "utf-16", "byte-order mark", "title", "gzip", "parquet", "xlsx"]


@dataclass
class Case:
    """`values` is (scenario, replicate, time, output). `keys` settle whatever a reader may ask about."""

    betas: np.ndarray
    values: np.ndarray
    outputs: list[str]
    days: np.ndarray
    start_date: str | None
    traps: list[str]
    keys: dict[str, Any] = field(default_factory=dict)
    frames: dict[tuple[int, int], pd.DataFrame] = field(default_factory=dict)


def draw_case(seed: int) -> Case:
    """The `frames` are single runs, by scenario and replicate, as a function would return them."""
    random = np.random.default_rng(seed)
    clock, shape = str(random.choice(CLOCKS)), str(random.choice(SHAPES))
    extras = [each for each in EXTRAS if random.random() < 0.2]
    betas, length = (
        np.sort(random.uniform(0.5, 3, random.integers(3, 6)).round(4)),
        int(random.integers(14, 40)),
    )
    fields = random.choice(OUTPUT_NAMES, random.integers(1 + (shape != "wide"), 4), replace=False).tolist()
    if clock == "a column per day":
        shape, fields = "wide", ["output_0"]
    labels, outputs = _labels(shape, fields)
    level = np.multiply.outer(betas, 20 + 80 * np.hanning(length))[:, None, :, None] * random.uniform(
        1, 9, len(outputs)
    )
    values = random.poisson(level, (len(betas), random.integers(1, 4), length, len(outputs))).astype(float)
    if random.random() < 0.3:
        values = (values + random.random(values.shape)).round(4)
    times, days, start_date, keys = _times(clock, length, random)
    case = Case(betas, values, outputs, days, start_date, [clock, shape, *extras], keys)
    order = None
    for scenario, replicate in np.ndindex(values.shape[:2]):
        frame = _frame(values[scenario, replicate], times, shape, fields, labels)
        if clock == "a column per day":
            frame = pd.DataFrame(values[scenario, replicate].T, columns=[f"day_{day}" for day in days])
        if "id" in extras:
            frame.insert(0, "id", 1000 * (3 * scenario + replicate) + np.arange(len(frame)))
        if "note" in extras:
            frame["comment"] = "checked"
        if "written" in extras:
            frame["created"] = f"2025-03-04 10:{scenario:02}:{replicate:02}"
        if "scenario" in extras:
            frame["scenario"] = scenario + 1
        if "shuffled rows" in extras:
            frame = frame.iloc[random.permutation(len(frame))]
        if "reversed rows" in extras:
            frame = frame[::-1]
        if "shuffled columns" in extras and shape != "long strata":
            order = random.permutation(frame.columns) if order is None else order
            frame = frame[order]
        case.frames[scenario, replicate] = frame.reset_index(drop=True)
    return case


def _labels(shape: str, fields: list[str]) -> tuple[dict[str, list[Any]], list[str]]:
    """The columns of labels with their values, and the outputs in the order of labels and then fields."""
    if shape == "numbered":
        return {"measure": list(range(0, 3 * len(fields), 3))}, [
            f"measure{3 * at}" for at in range(len(fields))
        ]
    if shape == "nodes":
        nodes = ["north", "south", "east"]
        return {"node": nodes}, [f"{name}[node={node}]" for node in nodes for name in fields]
    if shape.endswith("strata"):
        return {"age": ["young", "old"]}, [f"{name}_{age}" for age in ("young", "old") for name in fields]
    return {}, fields


def _frame(
    run: np.ndarray, times: dict[str, Any], shape: str, fields: list[str], labels: dict[str, list[Any]]
) -> pd.DataFrame:
    run = run if (run % 1).any() else run.astype(int)
    columns = ["value"] if shape == "numbered" else fields
    tags = [{name: label} for name, each in labels.items() for label in each] or [{}]
    parts = zip(tags, np.split(run, len(tags), axis=1), strict=True)
    frame = pd.concat(
        pd.DataFrame(times | tag | dict(zip(columns, part.T, strict=True))) for tag, part in parts
    )
    return frame.melt([*times, *labels]) if shape.startswith("long") else frame


def _times(
    clock: str, length: int, random: np.random.Generator
) -> tuple[dict[str, Any], np.ndarray, str | None, dict[str, str]]:
    """The columns of time, the days and the start date that they mean, and the keys that would say so."""
    steps, form = np.arange(length), str(random.choice(DATE_FORMS))
    start = pd.Timestamp(int(random.integers(2015, 2024)), 12, int(random.integers(20, 27)))
    daily, weekly = (pd.date_range(start, periods=length, freq=step) for step in ("D", "7D"))
    first, dates, name = str(start.date()), daily.strftime(form), str(random.choice(DATE_NAMES))
    calendar = weekly.isocalendar().reset_index(drop=True).astype(int)
    months = pd.date_range(start.replace(day=1), periods=length, freq="MS")
    numbers, number_name = (
        random.choice([0, 1, 10]) + random.choice([1, 1, 2, 5]) * steps,
        str(random.choice(TIME_NAMES)),
    )
    released = (weekly + pd.to_timedelta(random.integers(3, 7, length), "D")).strftime("%Y-%m-%d")
    columns, days, start_date, key = {
        "numbers": ({number_name: numbers}, numbers, None, number_name),
        "dates": ({name: dates}, steps, first, name),
        "days beside dates": ({"day": steps, "date": dates}, steps, first, "day"),
        "day of the month beside dates": ({"day": daily.day, name: dates}, steps, first, name),
        "day of the month beside steps": ({"day": daily.day, "step": steps}, steps, None, "step"),
        "weekday beside steps": ({"day": daily.day_of_week + 1, "step": steps}, steps, None, "step"),
        "weeks over new year": (
            {"year": calendar.year, "week": calendar.week},
            calendar.week[0] + steps,
            None,
            None,
        ),
        "weeks beside dates": ({"week": calendar.week, name: weekly.strftime(form)}, 7 * steps, first, name),
        "year and month": (
            {"year": months.year, "month": months.month},
            (months - months[0]).days,
            str(months[0].date()),
            None,
        ),
        "year, month and day": (
            {"Year": daily.year, "Month": daily.month, "Day": daily.day},
            steps,
            first,
            None,
        ),
        "date of release": ({"release_date": released, "week": steps + 1}, steps + 1, None, "week"),
        "date of the run": ({"date": "2025-03-04", number_name: numbers}, numbers, None, number_name),
        "days that are weeks": ({"day": steps, "date": weekly.strftime(form)}, 7 * steps, first, "date"),
        "a column per day": ({"day": steps}, steps, None, None),
    }[clock]
    return columns, np.array(days), start_date, {"time_column": key} if key else {}


def write_table(case: Case, folder: Path, seed: int) -> Path:
    """All runs in one file, with a column `beta`, in one of the ways in which people save tables."""
    random = np.random.default_rng([seed, 1])
    label, kind = RUN_NAMES[random.integers(len(RUN_NAMES))], str(random.choice(FILES))
    if label is None and {"shuffled rows", "reversed rows"} & set(case.traps):
        label = "replicate"  # or nothing would say which run a row is from
    runs = [
        frame.assign(beta=case.betas[scenario], **({label: replicate + 1} if label else {}))
        for (scenario, replicate), frame in case.frames.items()
    ]
    if label:
        case.keys["replicate_column"] = label
    case.traps += [f"runs by {label}", kind]
    frame, path = pd.concat(runs), folder / f"runs.{kind if kind in ('parquet', 'xlsx') else 'csv'}"
    if kind in ("parquet", "xlsx"):
        (frame.to_parquet if kind == "parquet" else frame.to_excel)(path, index=False)
        return path
    separator = {"semicolons": ";", "tabs": "\t", "utf-16": "\t"}.get(kind, ",")
    text = frame.to_csv(index=False, sep=separator, decimal="," if kind == "semicolons" else ".")
    text = f"Spring ensemble\n\n{text}\n\n" if kind == "title" else text
    content = text.encode({"utf-16": "utf-16", "byte-order mark": "utf-8-sig"}.get(kind, "utf-8"))
    path.write_bytes(gzip.compress(content) if kind == "gzip" else content)
    return path


def is_the_truth(case: Case, problem: Any, values: np.ndarray) -> bool:
    """Whether a problem and its (scenario, replicate, day, output) values are the case's, in any order of outputs."""
    if sorted(problem.outputs) != sorted(case.outputs) or problem.start_date != case.start_date:
        return False
    ordered = values[..., [problem.outputs.index(name) for name in case.outputs]]
    return np.array_equal(problem.days, case.days) and np.array_equal(ordered, case.values)
