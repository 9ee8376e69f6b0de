"""Time one training step of `stnp_paper` on `leam`, in units of one float32 1024 x 1024 matrix product.

A step is the loss, its gradient, clipping and Adam, on 128 runs of 8 scenarios over 58 counties.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.simulators.leam.simulator import LEAM
from inp_lightning.surrogates.catalogue import build_surrogate

SCENARIOS, REPLICATES, WARM_UP = 8, 16, 3
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def leam_runs() -> tuple[Problem, Runs]:
    leam = LEAM()
    values = leam.space.design(SCENARIOS, seed=0)
    outputs = np.stack([leam.run_replicates(leam.space.native(row), range(REPLICATES)) for row in values])
    problem = Problem(leam.space, tuple(leam.days), leam.outputs, leam.graph, leam.covariates, True)
    return problem, Runs(leam.scenarios(values), outputs)


def training_step(problem: Problem, runs: Runs) -> Callable[[], None]:
    surrogate = build_surrogate("stnp_paper", problem, runs_per_step=SCENARIOS * REPLICATES)
    surrogate.begin_round(runs)
    optimizer = surrogate.configure_optimizers()

    def step() -> None:
        optimizer.zero_grad()
        surrogate.loss(torch.arange(SCENARIOS)).backward()
        surrogate.on_before_optimizer_step(optimizer)
        optimizer.step()

    return step


def seconds(work: Callable[[], object], clock: Callable[[], float]) -> float:
    start = clock()
    work()
    return clock() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=25)
    parser.add_argument(
        "--clock", choices=CLOCKS, default="wall", help="cpu suits one thread on a busy machine"
    )
    arguments = parser.parse_args()
    step, clock = training_step(*leam_runs()), CLOCKS[arguments.clock]
    left, right, product = torch.randn(3, 1024, 1024)

    def multiply() -> None:
        torch.mm(left, right, out=product)

    print("| threads | step, ms | product, ms | products a step |\n| --- | --- | --- | --- |")
    for threads in arguments.threads:
        torch.set_num_threads(threads)
        steps, products = [], []
        # In turns, so that both meet the same load. The fastest of three products has a warm cache.
        for _ in range(WARM_UP + arguments.repeats):
            steps.append(seconds(step, clock))
            products.append(min(seconds(multiply, clock) for _ in range(3)))
        step_ms, product_ms = (1000 * statistics.median(times[WARM_UP:]) for times in (steps, products))
        print(f"| {threads} | {step_ms:.1f} | {product_ms:.1f} | {step_ms / product_ms:.2f} |")


if __name__ == "__main__":
    main()
