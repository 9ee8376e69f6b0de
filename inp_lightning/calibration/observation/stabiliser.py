"""The scale on which noise is about normal, and about as large at every level."""

from dataclasses import dataclass

import numpy as np

ROOT_OFFSET = 0.01  # of the output's mean level, or under a logarithm of its lowest
REPORTING_FLOOR = 10  # offsets, so that a stray report on a quiet day is possible


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """A shifted Box-Cox transform of each column: `power` is 1 for none, 1/2 for counts and 0 for the logarithm."""

    power: np.ndarray
    offset: np.ndarray

    @classmethod
    def around(cls, power: np.ndarray, level: np.ndarray) -> "Stabiliser":
        return cls(power, ROOT_OFFSET * level + 1e-30)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if (self.power == 1).all():
            return values
        shifted = np.abs(values) + self.offset
        stable = 2 * (np.sqrt(shifted) - np.sqrt(self.offset))
        if (self.power == 0).any():
            stable = np.where(self.power == 0, np.log(shifted / self.offset), stable)
        return np.where(self.power == 1, values, np.sign(values) * stable)

    def undo(self, stable: np.ndarray) -> np.ndarray:
        above = stable.clip(0)
        squared = above * (above / 4 + np.sqrt(self.offset))
        raised = self.offset * np.expm1(above.clip(max=150))
        return np.where(self.power == 1, stable, np.where(self.power == 0, raised, squared))

    def slope(self, level: np.ndarray) -> np.ndarray:
        return (np.abs(level) + self.offset) ** (self.power - 1)

    def reporting_size(self, level: np.ndarray) -> np.ndarray:
        """On this scale, the standard deviation of a reporting error as large as the level itself."""
        return (np.abs(level) + REPORTING_FLOOR * self.offset) ** self.power


def is_scale_free(runs: np.ndarray) -> bool:
    """Whether (anchor, draw, column) runs are above 0 and vary more evenly as logarithms than as roots."""
    if not (runs > 0).all() or not (runs % 1).any():
        return False
    unevenness = []
    for stable in (np.log(runs), np.sqrt(runs)):
        variances = stable.var(1) + 1e-12 * np.square(stable).mean() + 1e-300
        unevenness.append(np.log(variances.mean()) - np.log(variances).mean())
    return bool(unevenness[0] < unevenness[1])
