"""One assignment of scenarios to cross-validation folds, shared by every part of the stack."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

FOLDS = 5
NO_FOLD = -1


def assign_folds(values: np.ndarray, earlier_values: np.ndarray, earlier_folds: np.ndarray) -> np.ndarray:
    """The (scenario,) folds of (scenario, parameter) values.

    A scenario keeps the fold that it had, since fold models carry their weights from round to round. Each
    `FOLDS` consecutive scenarios are dealt at random, because a design's rows often follow a pattern.
    """
    dealt = np.random.default_rng(0).random((len(values) // FOLDS + 1, FOLDS)).argsort(1).ravel()
    known = dict(zip(map(tuple, earlier_values.tolist()), earlier_folds.tolist(), strict=True))
    return np.array(
        [known.setdefault(tuple(row), fold) for row, fold in zip(values.tolist(), dealt, strict=False)]
    )


def splits(folds: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each fold that holds a scenario, with the mask of its scenarios."""
    return ((fold, folds == fold) for fold in folds.unique().tolist())


def outside_each_fold(folds: Tensor) -> Tensor:
    """The (fold and then all, scenario) masks of what each fold's model, and then the final one, may learn from."""
    return folds != torch.arange(FOLDS + 1, device=folds.device)[:, None]


def sample_rows(count: int, most: int, device: torch.device) -> Tensor:
    """Up to `most` of `count` rows, in order, at random but the same each time."""
    rows = np.sort(np.random.default_rng(count).permutation(count)[:most])
    return torch.tensor(rows, device=device)
