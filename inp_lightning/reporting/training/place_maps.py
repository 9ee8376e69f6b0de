"""The report's maps of outputs by place: a prediction, a run that was not trained on, and the error.

A round keeps a few frames in its history, and `templates/place_maps.js` draws them.
"""

import base64
import csv
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.data.places import GRID, Places, place_key
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.reporting import wording
from inp_lightning.reporting.training.history import FOLDER
from inp_lightning.surrogates.prediction import Prediction

FORMAT_VERSION = 1
FILE_NAME = "maps.json"
COUNTY_SHAPES = Path(__file__).with_name("county_shapes.csv")
MOST_VALUES = 360_000  # of the prediction, and as many of the run: 3.8 MB in the page
MOST_FIELDS, MOST_DAYS = 6, 200
RANKS = {"median error": 0.5, "largest error": 1.0, "smallest error": 0.0}
LEAST_COUNTY_SHARE = 0.95


def record_frames(
    folder: Path, problem: Problem, prediction: Prediction, runs: Runs, errors: np.ndarray
) -> None:
    """Keep the scenarios that rank in the middle and at both ends of these (scenario,) `errors`."""
    places = problem.places
    assert places is not None
    order = np.argsort(np.nan_to_num(errors))
    chosen: dict[int, str] = {}
    for label, rank in RANKS.items():
        chosen.setdefault(int(order[round(rank * (len(order) - 1))]), label)
    columns = places.columns[:MOST_FIELDS]
    count = min(MOST_VALUES // (len(chosen) * columns.size), MOST_DAYS, len(problem.days))
    days = np.linspace(0, len(problem.days) - 1, count).round().astype(int)
    medians = [np.median(prediction.draws[row][:, days][..., columns], axis=0) for row in chosen]
    fullest = np.isfinite(runs.outputs[list(chosen)]).sum(axis=(2, 3)).argmax(axis=1)
    real = runs.outputs[np.array(list(chosen)), fullest][:, days][..., columns]
    frames = {
        "scenarios": [
            f"{label}: {wording.scenario(problem.space.native_row(runs.scenarios.values[row]))}"
            for row, label in chosen.items()
        ],
        "days": [float(problem.days[day]) for day in days],
        "fields": places.fields[:MOST_FIELDS],
        "predicted": _packed(np.array(medians)),
        "run": _packed(real),
    }
    write_versioned_json(folder / FOLDER / FILE_NAME, frames, FORMAT_VERSION)


def place_maps(folder: Path, places: Places | None) -> dict[str, Any] | None:
    """What the page needs: the frames (scenario, day, field, place), and how to lay the places out."""
    if places is None or not (path := folder / FOLDER / FILE_NAME).exists():
        return None
    frames = read_versioned_json(path, FORMAT_VERSION)
    if places.axes == GRID:
        ticks = [places.ticks(axis) for axis in (0, 1)]
        return frames | {"kind": "grid", "ticks": ticks, "cells": places.positions.tolist()}
    nodes = places.ticks(0)
    with COUNTY_SHAPES.open(encoding="utf-8", newline="") as file:
        counties = {place_key(row["fips"]): row for row in csv.DictReader(file)}
    shapes = [counties.get(place_key(node)) for node in nodes]
    if np.mean([shape is not None for shape in shapes]) < LEAST_COUNTY_SHARE:
        return frames | {"kind": "ranking", "names": nodes}
    return frames | {"kind": "counties", "shapes": shapes}


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()
