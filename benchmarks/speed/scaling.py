"""How time and memory grow with counties and with scenarios, for `leam` and a surrogate of it.

Each case runs in a process of its own, so that its peak memory is its own. One scenario is simulated, and
perturbed copies of it stand for the rest: a surrogate's cost follows the shape of its data, not the values.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import numpy as np

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.simulators.leam.simulator import LEAM

Result = TypeVar("Result")

WEST = ["California", "Oregon", "Nevada", "Utah", "Arizona", "Colorado", "New Mexico", "Texas", "Oklahoma"]
REGIONS = {"california": ["California"], "west": WEST, "all": ["all"]}
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}
COLUMNS = (
    "counties",
    "edges",
    "scenarios",
    "spin-up, s",
    "one run, s",
    "conditioning, s",
    "training step, s",
    "LIG scoring, s",
    "peak memory, GB",
)


def perturbed_copies(leam: LEAM, scenario: Scenarios, run: np.ndarray, count: int) -> Runs:
    random = np.random.default_rng(0)
    copies = scenario[[0] * count]
    assert copies.covariates is not None
    copies.covariates[:] *= random.uniform(0.9, 1.1, (count, 1, 1, len(leam.covariates))).astype(np.float32)
    outputs = random.poisson(run * random.uniform(0.9, 1.1, (count, leam.replicates, 1, 1))).astype(float)
    return Runs(Scenarios(leam.space.design(count, seed=0), copies.covariates, copies.initial_state), outputs)


def measure(region: str, count: int, arguments: argparse.Namespace) -> list[str]:
    import torch  # here, so that the parent process stays small

    from inp_lightning.surrogates.catalogue import build_surrogate

    seconds, clock = {}, CLOCKS[arguments.clock]

    def timed(name: str, work: Callable[[], Result]) -> Result:
        start = clock()
        result = work()
        seconds[name] = clock() - start
        return result

    data = arguments.data
    leam = LEAM(states=REGIONS[region], counties=data / "counties.csv", commuting=data / "commuting.csv")
    values = leam.space.design(1, seed=0)
    scenario = timed("spin-up", lambda: leam.scenarios(values))
    run = timed("run", lambda: leam.run(leam.space.native(values[0]), seed=0))
    runs = perturbed_copies(leam, scenario, run, count)

    problem = Problem(leam.space, tuple(leam.days), leam.outputs, leam.graph, leam.covariates, True)
    surrogate = build_surrogate(arguments.model, problem)
    timed("conditioning", lambda: surrogate.begin_round(runs))
    optimizer = surrogate.configure_optimizers()

    def step() -> None:
        optimizer.zero_grad()
        surrogate.loss(torch.arange(min(count, surrogate.schedule.batch_scenarios))).backward()
        surrogate.on_before_optimizer_step(optimizer)
        optimizer.step()

    step()  # the first one also sets up the optimiser
    timed("step", step)
    timed("finishing", surrogate.end_round)
    seconds["conditioning"] += seconds.pop("finishing")
    with surrogate.predicting():
        timed(
            "scoring", lambda: surrogate.gain(surrogate.inputs(runs.scenarios), leam.replicates).added_to([])
        )

    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    assert leam.graph is not None
    sizes = (leam.graph.node_count, len(leam.graph.edge_weight), count)
    return [
        *(f"{size:,}" for size in sizes),
        *(f"{s:.3g}" for s in seconds.values()),
        f"{peak_bytes / 1e9:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="a folder with counties.csv and commuting.csv"
    )
    parser.add_argument("--model", default="stnp", help="any model that LIG works with")
    parser.add_argument("--regions", nargs="+", choices=REGIONS, default=list(REGIONS))
    parser.add_argument(
        "--scenarios",
        type=int,
        default=115,
        help="trained on, and as many scored; the first region adds tenfold",
    )
    parser.add_argument(
        "--clock", choices=CLOCKS, default="wall", help="cpu suits one thread on a busy machine"
    )
    arguments = parser.parse_args()
    cases = [(region, arguments.scenarios) for region in arguments.regions]
    cases.append((arguments.regions[0], 10 * arguments.scenarios))
    print("|", " | ".join(COLUMNS), "|\n|" + " --- |" * len(COLUMNS))
    for case in cases:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
            print("|", " | ".join(process.submit(measure, *case, arguments).result()), "|", flush=True)


if __name__ == "__main__":
    main()
