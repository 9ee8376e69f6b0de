"""An honest error without a validation set: predict each scenario before training on it."""

from dataclasses import dataclass

import numpy as np

from inp_lightning.data.runs import Runs
from inp_lightning.surrogates.base import Surrogate, balanced_error
from inp_lightning.surrogates.prediction import Prediction

FEWEST, MOST = 5, 64
DRAWS = 400
MOST_VALUES = 20_000_000


def held_back(count: int, seed: int) -> np.ndarray:
    """A mask over `count` scenarios: a random fifth, which leaves at least two."""
    held = min(max(round(count / 5), 1), MOST, count - 2)
    return np.random.default_rng(seed).permutation(count) < held


@dataclass(frozen=True, eq=False)
class Holdout:
    """The newest batch, topped up from earlier ones where it is too small to mean much."""

    prediction: Prediction
    runs: Runs

    @classmethod
    def predict(
        cls, surrogate: Surrogate, runs: Runs, trained_count: int, earlier_draws: np.ndarray | None
    ) -> "Holdout | None":
        """`surrogate` has seen the first `trained_count` runs. `earlier_draws` predict the last of those."""
        if len(runs) == trained_count:  # only replicates, which would flatter it
            return (
                None if earlier_draws is None else cls(Prediction(earlier_draws), runs[-len(earlier_draws) :])
            )
        most = min(max(MOST_VALUES // (DRAWS * runs.outputs[0, 0].size), FEWEST), MOST)
        draws = surrogate.predict(runs.scenarios[trained_count:][-most:], DRAWS).draws
        if earlier_draws is not None and len(draws) < FEWEST:
            draws = np.concatenate([earlier_draws, draws])[-FEWEST:]
        return cls(Prediction(draws), runs[-len(draws) :])

    @property
    def error(self) -> float:
        return balanced_error(self.prediction.median, self.runs)

    @property
    def recent_draws(self) -> np.ndarray:
        return self.prediction.draws[1 - FEWEST :]
