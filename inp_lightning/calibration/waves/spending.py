"""What one wave simulates, and how its cost is shared among a simulator's fidelities."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inp_lightning.loop.allocation import COST_DECIMALS
from inp_lightning.loop.fidelities import MOST_CHEAP_RUNS, TARGET_SHARE, at_fidelity

FEWEST_OWN = 8  # runs of the target, which alone judge the emulator


@dataclass(frozen=True, eq=False)
class WavePlan:
    """The target's (run, parameter) values. A row of `cheap` also ends in the index of its fidelity."""

    own: np.ndarray
    cheap: np.ndarray

    @classmethod
    def of(cls, own: np.ndarray, *cheap: np.ndarray) -> "WavePlan":
        return cls(own, np.concatenate([at_fidelity(own[:0], 0), *cheap]))

    @classmethod
    def from_json(cls, own: list[list[float]], cheap: list[list[float]]) -> "WavePlan":
        """Its parameters may be other than today's."""
        width = len(own[0]) if own else len(cheap[0]) - 1
        return cls(np.reshape(own, (-1, width)), np.reshape(cheap, (-1, width + 1)))

    @classmethod
    def dealt(
        cls, scenarios: Callable[[int], np.ndarray], cost: int, costs: tuple[float, ...], timed: int = 0
    ) -> "WavePlan":
        """Each fidelity runs the first so many of some `scenarios`, and at least those that were `timed`."""
        spare = max(cost - max(math.ceil(TARGET_SHARE * cost), FEWEST_OWN), 0) / max(len(costs) - 1, 1)
        counts = [max(min(int(spare / each), MOST_CHEAP_RUNS), timed) for each in costs[1:]]
        own = max(cost - _whole(np.dot(counts, costs[1:])), min(cost, FEWEST_OWN))
        values = scenarios(max([own, *counts]))
        return cls.of(values[:own], *(at_fidelity(values[:count], at) for at, count in enumerate(counts, 1)))

    @property
    def rows(self) -> np.ndarray:
        """As a runner takes them."""
        return np.concatenate([at_fidelity(self.own, 0), self.cheap]) if len(self.cheap) else self.own

    def cost(self, costs: tuple[float, ...]) -> int:
        """In runs of the target, whose cost comes first in `costs`."""
        return len(self.own) + _whole(np.array(costs)[self.cheap[:, -1].astype(int)].sum())

    def __add__(self, other: "WavePlan") -> "WavePlan":
        return self.of(np.concatenate([self.own, other.own]), self.cheap, other.cheap)


def _whole(cost: float) -> int:
    return math.ceil(round(cost, COST_DECIMALS))
