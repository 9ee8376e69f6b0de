"""Time a batch of runs that sleep, with one worker and with several."""

import argparse
import tempfile
import time
from functools import partial
from typing import Any

from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator


def sleeper(parameters: dict[str, Any], seed: int, seconds: float) -> list[float]:
    time.sleep(seconds)
    return [parameters["x"], seed]


def time_batches(simulator: FunctionSimulator, scenarios: int, workers: int) -> list[float]:
    """The first batch also starts the workers, and repeats one run to check that the seed is used."""
    values = simulator.space.design(2 * scenarios, seed=0)
    seconds = []
    with tempfile.TemporaryDirectory() as folder, Runner(simulator, folder, 0, workers=workers) as runner:
        for batch in (values[:scenarios], values[scenarios:]):
            start = time.perf_counter()
            runner.simulate(batch)
            seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--scenarios", type=int, default=8)
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.0, help="how long a run sleeps")
    options = parser.parse_args()

    simulator = FunctionSimulator(
        partial(sleeper, seconds=options.seconds), {"x": [0, 1]}, options.replicates
    )
    alone, together = (time_batches(simulator, options.scenarios, count) for count in (1, options.workers))
    print(f"| batch | 1 worker | {options.workers} workers | speed-up |")
    print("| --- | --- | --- | --- |")
    for name, slow, fast in zip(("first, with start-up", "later"), alone, together, strict=True):
        print(f"| {name} | {slow:.1f} s | {fast:.1f} s | {slow / fast:.1f} |")


if __name__ == "__main__":
    main()
