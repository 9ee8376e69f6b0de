"""The scenarios that are simulated before there is any surrogate."""

import numpy as np

from inp_lightning.acquisition.geometry import farthest_first
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError


def initial_design(
    space: ParameterSpace, pool: np.ndarray | None, count: int, seed: int, strategy: str = "space_filling"
) -> np.ndarray:
    """Up to `count` distinct (scenario, parameter) values, from the pool or else from the whole space."""
    if strategy not in ("space_filling", "random"):
        raise UserError(f"There is no initial design {strategy!r}. Choose space_filling or random.")
    generator = np.random.default_rng(seed)
    if pool is None:
        spare = 64 * count  # discrete spaces repeat themselves
        values = space.sample(spare, generator) if strategy == "random" else space.design(spare, seed)
        return values[np.sort(np.unique(values, axis=0, return_index=True)[1])[:count]]
    shuffled = pool[generator.permutation(len(pool))]
    if strategy == "random":
        return shuffled[:count]
    return shuffled[farthest_first(space, shuffled, pool[:0], min(count, len(pool)))]
