"""Worker time used and error left by the waiting loop and by loop.asynchronous, where run times vary.

A run sleeps for a log-normal time that has nothing to do with its scenario, and notes when it began and ended.
Worker time runs from the first run's start to the last one's end. Studies that have finished are not redone.
"""

import argparse
import json
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import inp_lightning as inp
from benchmarks.changing_contacts import ChangingContacts, slow_run
from benchmarks.common import Parser, print_table
from inp_lightning.data.runs import Runs, Scenarios
from inp_lightning.reporting.metrics import score

TEST_REPLICATES = 20
LOOPS = ("waiting", "asynchronous")
COLUMNS = {
    "used": ("worker time used", ".0%"),
    "ideal": ("by a queue that never pauses", ".0%"),
    "minutes": ("minutes", ".0f"),
    "pause": ("a round's training and choosing, s", ".0f"),
    "mae": ("test MAE", ".1f"),
    "avoidable": ("less the noise floor", ".1f"),
}


def shares_used(spans: np.ndarray, workers: int) -> dict[str, float]:
    """`spans` (run, 2) is when each began and ended. Even a perfect queue idles while the last runs end."""
    seconds, free_at = np.diff(spans[spans[:, 0].argsort()]).ravel(), np.zeros(workers)
    for each in seconds:
        free_at[free_at.argmin()] += each
    return {"used": free_at.mean() / np.ptp(spans), "ideal": free_at.mean() / free_at.max()}


def errors(study: inp.Study) -> dict[str, float]:
    simulator = ChangingContacts()
    values = simulator.protocol().test
    assert values is not None
    seeds = np.arange(len(values) * TEST_REPLICATES).reshape(len(values), -1)
    outputs = [
        simulator.run_replicates(simulator.space.native(row), each)
        for row, each in zip(values, seeds, strict=True)
    ]
    scores = score(study.predict(values), Runs(Scenarios(values), np.array(outputs, dtype=float)[..., None]))
    return {"mae": scores["mae"], "avoidable": scores["mae"] - scores["noise_floor"]}


def measure(case: tuple[str, int], options: argparse.Namespace) -> dict[str, Any]:
    loop, seed = case
    settings = f"{options.model or 'auto'}-{options.runs}-runs-{options.workers}-workers-{options.median:g}-s"
    folder = options.output_dir.resolve() / settings / f"{loop}-{seed}"
    result, log = folder / "result.json", folder / "spans.txt"
    if not result.is_file():
        shutil.rmtree(folder, ignore_errors=True)  # a resumed study's clock would count the break
        folder.mkdir(parents=True)
        with redirect_stdout(sys.stderr):
            study = inp.fit(
                partial(slow_run, median=options.median, log=log),
                ChangingContacts.space,
                output_dir=folder / "study",
                runs=options.runs,
                workers=options.workers,
                asynchronous=loop == "asynchronous",
                model=options.model,
                seed=seed,
            )
        spans, rounds = np.loadtxt(log), pd.read_csv(study.folder / "details.csv")
        figures = {
            **shares_used(spans, options.workers),
            "minutes": np.ptp(spans) / 60,
            "pause": (rounds["training_seconds"] + rounds["scoring_seconds"]).mean(),
        }
        result.write_text(json.dumps(figures | errors(study)))
    return {"loop": loop, **json.loads(result.read_text())}


def main() -> None:
    parser = Parser(__doc__, "busy_workers")
    parser.add_argument("--runs", type=int, default=240)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--median", type=float, default=20.0, help="seconds that the median run sleeps")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--model")
    parser.add_argument("--jobs", type=int, default=1, help="studies at a time")
    options = parser.parse_args()
    cases = [(loop, seed) for loop in LOOPS for seed in range(options.seeds)]
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        results = pd.DataFrame(pool.map(partial(measure, options=options), cases))
    table = []
    for loop, rows in results.groupby("loop", sort=False):
        cells = [
            f"{rows[name].mean():{form}} ({rows[name].min():{form}} to {rows[name].max():{form}})"
            for name, (_, form) in COLUMNS.items()
        ]
        table.append([loop, *cells])
    print_table(["mean (range over seeds)", *(title for title, _ in COLUMNS.values())], table)


if __name__ == "__main__":
    main()
