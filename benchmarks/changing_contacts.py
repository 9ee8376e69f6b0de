"""A simulator of 12 parameters. Every worker imports this module, so it must not import torch."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.data.space import ParameterSpace
from inp_lightning.simulators.base import Protocol, Simulator

PERIODS = 8
SIGMA = 1.0  # of the logarithm of a slow run's time


class ChangingContacts(Simulator):
    """A chain-binomial SEIR of 32 days whose contact rate changes every four."""

    space = ParameterSpace.parse(
        {f"contacts_{period}": [0.2, 0.9] for period in range(PERIODS)}
        | {"onset": [0.3, 0.6], "recovery": [0.15, 0.3], "seeds": [50, 200], "immune": [0, 0.3]}
    )

    def run(self, parameters: dict[str, Any], seed: int) -> np.ndarray:
        binomial, people = np.random.default_rng(seed).binomial, 50_000
        susceptible, exposed = round(people * (1 - parameters["immune"])), round(parameters["seeds"])
        infectious, curve = exposed, []
        for day in range(4 * PERIODS):
            infected = binomial(susceptible, parameters[f"contacts_{day // 4}"] * infectious / people)
            onsets = binomial(exposed, parameters["onset"])
            susceptible, exposed = susceptible - infected, exposed + infected - onsets
            infectious += onsets - binomial(infectious, parameters["recovery"])
            curve.append(infectious)
        return np.array(curve)

    def run_replicates(self, parameters: dict[str, Any], seeds: Any) -> list[np.ndarray]:
        return [self.run(parameters, seed) for seed in seeds]

    def protocol(self) -> Protocol:
        return Protocol(test=self.space.from_unit(np.random.default_rng(1).random((60, len(self.space)))))


def slow_run(parameters: dict[str, Any], seed: int, median: float, log: Path) -> np.ndarray:
    began = time.time()
    time.sleep(median * np.random.default_rng([seed, 1]).lognormal(0, SIGMA))
    with log.open("a") as file:
        file.write(f"{began} {time.time()}\n")
    return ChangingContacts().run(parameters, seed)
