"""Small shortcuts that many tests share."""

import numpy as np
import torch

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.seeds import derive_seed


def simulate(simulator, values, replicates=None, seed=0):
    """Runs of a simulator that returns (day, output) arrays, with no store and no workers."""
    values = np.asarray(values, dtype=float)
    outputs = [
        simulator.run_replicates(
            simulator.space.native(row),
            [derive_seed(seed, row.tobytes(), index) for index in range(replicates or simulator.replicates)],
        )
        for row in values
    ]
    return Runs(simulator.scenarios(values), np.array(outputs, dtype=float))


def problem_of(simulator, runs):
    return Problem(
        simulator.space,
        tuple(simulator.days),
        tuple(simulator.outputs),
        simulator.graph,
        tuple(simulator.covariates),
        runs.scenarios.initial_state is not None,
        population=simulator.population,
    )


def train(surrogate, runs, seed=0):
    """One round of the surrogate's schedule, without a Trainer."""
    torch.manual_seed(seed)
    surrogate.train().begin_round(runs)
    schedule = surrogate.schedule
    optimizer = surrogate.configure_optimizers()
    for step in range(schedule.epochs * schedule.steps_per_epoch):
        for group in optimizer.param_groups:
            group["lr"] = schedule.rate_at(step)
        surrogate.round_step = step + 1
        optimizer.zero_grad()
        surrogate.loss(torch.randperm(len(runs))[: schedule.batch_scenarios]).backward()
        surrogate.on_before_optimizer_step(optimizer)
        optimizer.step()
    surrogate.end_round()
    return surrogate.eval()
