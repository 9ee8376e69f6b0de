"""Time and peak memory of loading a run table, each load in a process of its own."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from inp_lightning.data.reading.run_table import read_runs

PARAMETERS = ["beta", "epsilon", "contacts", "compliance"]
REPLICATES, DAYS = 10, 100


def write_runs(path: Path, rows: int) -> None:
    """Four parameters and one output at full precision, and one output of counts."""
    random = np.random.default_rng(0)
    scenario, replicate, day = np.unravel_index(np.arange(rows), (rows, REPLICATES, DAYS))
    table = pa.table(
        {name: random.random(scenario[-1] + 1)[scenario] for name in PARAMETERS}
        | {"replicate": replicate, "day": day}
        | {"cases": random.integers(100_000, size=rows), "prevalence": random.random(rows)}
    )
    (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(table, path)


def load(path: Path, rows: int) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak gigabytes."""
    start, cpu_start = time.perf_counter(), time.process_time()
    _, runs = read_runs(path, PARAMETERS)
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if np.isfinite(runs.outputs).sum() != 2 * rows:
        raise RuntimeError("Some rows were lost.")
    return seconds, cpu_seconds, peak / 1e9


def in_new_process(task: Callable[[Path, int], Any], path: Path, rows: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, path, rows).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--formats", nargs="+", choices=["csv", "parquet"], default=["csv", "parquet"])
    arguments = parser.parse_args()
    print("| format | rows | file (MB) | seconds | CPU seconds | peak memory (GB) |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for suffix in arguments.formats:
        for rows in arguments.rows:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"runs.{suffix}"
                in_new_process(write_runs, path, rows)
                seconds, cpu_seconds, peak = in_new_process(load, path, rows)
                size = path.stat().st_size / 1e6
            print(f"| {suffix} | {rows:,} | {size:,.0f} | {seconds:.1f} | {cpu_seconds:.1f} | {peak:.2f} |")


if __name__ == "__main__":
    main()
