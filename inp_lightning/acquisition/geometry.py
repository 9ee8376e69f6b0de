"""Choices that need only the positions of scenarios."""

import numpy as np
import torch
from scipy.spatial.distance import cdist

from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.inputs import unit_to_features


def distances(space: ParameterSpace, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(left, right) distances between scenarios' values, in the prior's quantiles, so that each range counts as 1."""
    return cdist(
        *(unit_to_features(space, torch.tensor(space.to_quantiles(side))).numpy() for side in (left, right))
    )


def gap_to(space: ParameterSpace, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each scenario's distance to the nearest of `others`."""
    if not len(others):
        return np.full(len(values), np.inf)
    return np.concatenate([distances(space, part, others).min(1) for part in _in_parts(values)])


def _in_parts(values: np.ndarray) -> list[np.ndarray]:
    return np.array_split(values, len(values) // 4096 + 1)


def farthest_first(space: ParameterSpace, values: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    """Indices of `count` scenarios, each as far as can be from the known ones and those before it."""
    gaps = gap_to(space, values, known)
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, gap_to(space, values, values[chosen[-1:]]))
        gaps[chosen] = -1
    return chosen


def likely_to_run(
    space: ParameterSpace, values: np.ndarray, known: np.ndarray, failed: np.ndarray
) -> np.ndarray:
    """Whether each scenario is clearly nearer to one that ran than to one that failed."""
    if not len(failed):
        return np.ones(len(values), dtype=bool)
    ran = known[gap_to(space, known, failed) > 0] if len(known) else known
    # The margin matters: an acquisition is drawn to the very edge of whatever it is allowed.
    return 2 * gap_to(space, values, ran) < gap_to(space, values, failed)
