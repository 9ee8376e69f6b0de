"""Measuring one arm of a benchmark in a process of its own, and only once."""

import argparse
import json
import multiprocessing
import os
import resource
import shutil
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd

Figures = dict[str, Any]


def parser_for(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/places") / name)
    return parser


def measured(folder: Path, arm: Callable[..., Figures], *arguments: Any) -> Figures:
    """`arm(folder, *arguments)`, with its CPU time and peak memory. A finished arm is only read.

    An unfinished one starts again, or its time would be too short. The time counts the simulator's workers,
    and leaves out imports made before the arm. The memory is the training process's.
    """
    path = folder / "figures.json"
    if not path.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        process = multiprocessing.get_context("fork").Process(target=_run, args=(path, arm, arguments))
        process.start()
        process.join()
    return json.loads(path.read_text())


def _run(path: Path, arm: Callable[..., Figures], arguments: tuple[Any, ...]) -> None:
    with redirect_stdout(sys.stderr):
        figures = arm(path.parent, *arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    path.write_text(json.dumps(figures | {"CPU seconds": sum(os.times()[:4]), "peak GB": peak}))


def last_round(folder: Path) -> Figures:
    row = pd.read_csv(folder / "details.csv").iloc[-1]
    names = {"MAE": "mae", "noise floor": "noise_floor", "coverage": "coverage_90"}
    names |= {"on active days": "active_coverage_90", "of totals": "totals_coverage_90"}
    return {label: float(row[f"test_{name}"]) for label, name in names.items()}


def print_table(rows: dict[str, Figures]) -> None:
    table = pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all")
    print(f"| | {' | '.join(table)} |\n{'| --- ' * (table.shape[1] + 1)}|")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join('' if pd.isna(value) else f'{value:.4g}' for value in row)} |")
