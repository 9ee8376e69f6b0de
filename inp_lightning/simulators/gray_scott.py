"""The Gray-Scott reaction-diffusion study of the published Interactive Neural Process paper (Wu et al. 2023)."""

from itertools import product
from typing import Any

import numpy as np

from inp_lightning.data.places import output_name
from inp_lightning.data.space import ParameterSpace
from inp_lightning.simulators.base import Protocol, Simulator

SIDE, FRAMES, STEPS_PER_FRAME = 32, 5, 100
DIFFUSION = np.array([0.16, 0.08])[:, None, None]
FEEDS, KILLS = np.linspace(0.029, 0.045, 20), np.linspace(0.055, 0.062, 8)
# The row, column and radius of each drop of v. They are unequal and off centre, so no symmetry eases the task.
DROPS = ((10, 11, 3.5), (21, 19, 2.8), (8, 24, 2.2))
VALIDATION_SCENARIOS, TEST_SCENARIOS = 16, 32


def initial_pattern() -> np.ndarray:
    """(u and v, row, column): u = 1 and v = 0, but for smooth drops that reach u = v = 0.5."""
    rows, columns = np.indices((SIDE, SIDE))
    drops = sum(
        np.exp(-((np.hypot(rows - row, columns - column) / size) ** 4)) for row, column, size in DROPS
    )
    return np.stack([1 - drops / 2, drops / 2])


def advance(state: np.ndarray, feed: float, kill: float) -> np.ndarray:
    """One Euler step of length 1, with a five-point Laplacian on a periodic grid."""
    u, v = state
    laplacian = sum(np.roll(state, shift, axis) for shift, axis in product((-1, 1), (1, 2))) - 4 * state
    reaction = u * v * v
    return state + DIFFUSION * laplacian + np.stack([feed * (1 - u) - reaction, reaction - (feed + kill) * v])


class GrayScott(Simulator):
    """u + 2v -> 3v, with u fed and v removed. It is deterministic, and its days are Euler steps."""

    space = ParameterSpace.parse({"feed": [0.029, 0.045], "kill": [0.055, 0.062]})
    replicates = 1
    days = range(STEPS_PER_FRAME, (FRAMES + 1) * STEPS_PER_FRAME, STEPS_PER_FRAME)
    outputs = tuple(
        output_name(field, {"row": row, "column": column})
        for field, row, column in product("uv", range(SIDE), range(SIDE))
    )

    def run(self, parameters: dict[str, Any], seed: int) -> np.ndarray:
        state, frames = initial_pattern(), []
        for _ in range(FRAMES):
            for _ in range(STEPS_PER_FRAME):
                state = advance(state, parameters["feed"], parameters["kill"])
            frames.append(state.ravel())
        return np.array(frames)

    def protocol(self) -> Protocol:
        """The held-out scenarios are Sobol points, and so lie between the pool's."""
        held_out = self.space.design(TEST_SCENARIOS + VALIDATION_SCENARIOS, seed=0).round(6)
        pool = np.round(list(product(FEEDS, KILLS)), 6)
        return Protocol(pool, validation=held_out[TEST_SCENARIOS:], test=held_out[:TEST_SCENARIOS])
