"""An open agent-based simulator with the structure and six parameters of EpiCast. It is not EpiCast."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Protocol, Simulator
from inp_lightning.simulators.epicast.disease import Disease, growth_rate, infections_by_age, mean_contacts
from inp_lightning.simulators.epicast.population import build_population
from inp_lightning.simulators.epicast.regions import REGIONS

PER_PEOPLE = 100_000
MODEL_VERSION = 1


class EpiCastLike(Simulator):
    """Daily infections per 100,000 people in one region, or in a list of them, or in "all".

    With several regions a run's seed picks one, so a surrogate learns what they share and takes their
    differences as noise. All six parameters are fractions.
    """

    space = ParameterSpace.parse(
        {
            "INFECTED": {"low": 0.0003, "high": 0.015, "type": "log", "local": True},
            "REMOVED": {"low": 0.0, "high": 0.12, "local": True},
            "COMPLIANCE": {"low": 0.2, "high": 0.9, "local": True},
            "TRANSPROP": [0.022, 0.044],
            "PROPASYM": [0.2, 0.5],
            "RELINF": [0.4, 1.0],
        }
    )
    outputs = ("new_infections",)
    population = PER_PEOPLE

    def __init__(
        self,
        region: str | Sequence[str] = "all",
        replicates: int = 5,
        people_per_agent: float = 20,
        horizon: int = 28,
    ) -> None:
        self.regions = _region_names(region)
        if not isinstance(people_per_agent, int | float) or not 1 <= people_per_agent < np.inf:
            raise UserError(f"simulator.people_per_agent is {people_per_agent!r}. Give 1 or more.")
        if not isinstance(horizon, int) or horizon < 1:
            raise UserError(f"simulator.horizon is {horizon!r}. Give a whole number of days, at least 1.")
        self.replicates = replicates
        self.people_per_agent = people_per_agent
        self.horizon = horizon
        self.days = range(1, horizon + 1)
        self._contacts: dict[str, tuple[float, float]] = {}

    def region_of(self, seed: int) -> str:
        return self.regions[derive_seed("region", seed) % len(self.regions)]

    def run(self, parameters: dict[str, Any], seed: int) -> np.ndarray:
        from inp_lightning.simulators.epicast.spread import spread  # numba is slow to import

        disease = Disease(*(float(parameters[name]) for name in self.space.names))
        region = self.region_of(seed)
        if not all(0 <= value <= 1 for value in disease) or disease.infected + disease.removed > 1:
            raise UserError(
                f"Cannot simulate {parameters}. Give fractions from 0 to 1, and INFECTED + REMOVED <= 1."
            )
        population = build_population(region, self.people_per_agent)
        if region not in self._contacts:
            self._contacts[region] = mean_contacts(population)
        growth = growth_rate(infections_by_age(disease, *self._contacts[region]))
        steps = spread(population, disease, growth, self.horizon, np.random.default_rng(seed))["infected_at"]
        daily = np.bincount(steps[steps >= 0] // 2, minlength=self.horizon)
        return daily[:, None] * (PER_PEOPLE / len(population.household))

    def run_replicates(self, parameters: dict[str, Any], seeds: Sequence[int]) -> np.ndarray:
        # A run takes milliseconds, so replicates are handed out and stored together.
        return np.stack([self.run(parameters, seed) for seed in seeds])

    def protocol(self) -> Protocol:
        return Protocol(
            validation=self.space.design(32, derive_seed("validation")),
            test=self.space.design(64, derive_seed("test")),
        )

    def fingerprint(self) -> dict[str, Any]:
        return {
            "class": "EpiCastLike",
            "version": MODEL_VERSION,
            "regions": list(self.regions),
            "people_per_agent": self.people_per_agent,
            "horizon": self.horizon,
        }


def _region_names(region: Any) -> tuple[str, ...]:
    asked = [region] if isinstance(region, str) or not isinstance(region, Sequence) else list(region)
    if asked == ["all"]:
        return REGIONS
    known = {name.lower(): name for name in REGIONS}
    keys = [str(name).strip().lower().replace("_", " ") for name in asked]
    if not keys or any(key not in known for key in keys):
        raise UserError(f"simulator.region is {region!r}. Give all, or one or more of {', '.join(REGIONS)}.")
    return tuple(known[key] for key in keys)
