"""The distribution that every surrogate returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a new run may look like, held as whole trajectories (scenario, draw, day, output).

    Summaries are (scenario, day, output), in the simulator's units.
    """

    draws: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.draws.mean(axis=1, dtype=float)

    @property
    def median(self) -> np.ndarray:
        return self.quantile(0.5)

    @property
    def std(self) -> np.ndarray:
        return self.draws.std(axis=1, dtype=float)

    def quantile(self, level: float) -> np.ndarray:
        return np.quantile(self.draws, level, axis=1)

    def sample(self, count: int) -> np.ndarray:
        """`count` of the trajectories, as (scenario, count, day, output)."""
        if count > self.draws.shape[1]:
            raise ValueError(
                f"This prediction holds {self.draws.shape[1]} draws. Predict with draws={count}."
            )
        return self.draws[:, :count]
