"""The chain-binomial SEIR model and protocol of the Interactive Neural Process paper (section 4.1)."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Protocol, Simulator


def _grid(beta: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
    return np.round(list(product(beta, epsilon)), 6)


class SEIR(Simulator):
    """Everyone is infectious for one day, so `beta` is R0. Day 1 is the state after the first step."""

    space = ParameterSpace.parse({"beta": [1.1, 4.0], "epsilon": [0.25, 0.65]})
    outputs = ("infectious",)

    def __init__(
        self,
        replicates: int = 30,
        population: int = 100_000,
        exposed: int = 2_000,
        infectious: int = 2_000,
        horizon: int = 100,
    ) -> None:
        if min(exposed, infectious) < 0 or population < max(exposed + infectious, 1) or horizon < 1:
            raise UserError(
                f"SEIR cannot start {exposed} exposed and {infectious} infectious among {population} people "
                f"for {horizon} days. Give counts that fit in the population, and at least one day."
            )
        self.replicates = replicates
        self.population = population
        self.start = (population - exposed - infectious, exposed, infectious, 0)
        self.horizon = horizon
        self.days = range(1, horizon + 1)

    def compartments(self, beta: float, epsilon: float, seed: int) -> np.ndarray:
        """Susceptible, exposed, infectious and removed people, as (day, 4)."""
        binomial = np.random.default_rng(seed).binomial
        susceptible, exposed, infectious, removed = self.start
        population = sum(self.start)
        history = []
        for _ in range(self.horizon):
            infections = binomial(susceptible, min(beta * infectious / population, 1.0))
            onsets = binomial(exposed, epsilon)
            susceptible -= infections
            exposed += infections - onsets
            removed += infectious
            infectious = onsets
            history.append((susceptible, exposed, infectious, removed))
        return np.array(history, dtype=float)

    def run(self, parameters: dict[str, Any], seed: int) -> np.ndarray:
        return self.compartments(parameters["beta"], parameters["epsilon"], seed)[:, 2:3]

    def run_replicates(self, parameters: dict[str, Any], seeds: Sequence[int]) -> np.ndarray:
        # A run takes well under a millisecond, so replicates are handed out and stored together.
        return np.stack([self.run(parameters, seed) for seed in seeds])

    def protocol(self) -> Protocol:
        return Protocol(
            pool=_grid(np.linspace(1.1, 4.0, 30), np.linspace(0.25, 0.65, 9)),
            validation=_grid(np.linspace(1.14, 3.88, 5), np.linspace(0.29, 0.59, 3)),
            test=_grid(np.linspace(1.24, 3.98, 5), np.linspace(0.31, 0.61, 3)),
        )

    def fingerprint(self) -> dict[str, Any]:
        return {"class": "SEIR", "start": list(self.start), "horizon": self.horizon}
