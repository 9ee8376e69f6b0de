"""What several of the benchmarks' simulators are built from."""

from collections.abc import Callable
from typing import Any

import numpy as np


def leave(rng: np.random.Generator, count: Any, rate: Any) -> Any:
    return rng.binomial(count, -np.expm1(-np.asarray(rate, float)))


def named(names: str, rows: list[Any]) -> dict[str, Any]:
    return dict(zip(names.split(), np.array(rows).T, strict=True))


def infected_agents(
    disease: Any, intervention: Callable[[Any], None], agents: int, days: int, seed: int, step: int = 1
) -> dict[str, Any]:
    """A Starsim disease on a random network."""
    import starsim as ss

    simulation = ss.Sim(
        n_agents=agents,
        start="2024-01-01",
        dur=ss.days(days),
        dt=ss.days(step),
        diseases=disease,
        networks="random",
        interventions=intervention,
        rand_seed=seed,
        verbose=0,
    )
    return {"infected": np.asarray(simulation.run().results[disease.name].n_infected)}
