"""The part of the parameter space in which the simulator fails, learnt from the scenarios that did.

A Gaussian process classifier (Laplace approximation; Rasmussen and Williams 2006, algorithm 3.1) is fitted with
a few kernels, one of them constant. Failures that strike at random favour that one, and so mark no region.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit

from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.inputs import unit_to_features

MOST_OF_EACH = 200  # scenarios that ran, and that failed
LEVEL_VARIANCE = 9.0
SLOPES = (10.0, 40.0)  # of the log odds, over a parameter's range
LENGTHS = (0.5, 0.25)  # of curved boundaries, in two dimensions
CURVED_VARIANCE = 64.0
NEWTON_STEPS = 20

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class FailureRegion:
    space: ParameterSpace
    failed_count: int
    kernel: Kernel
    points: np.ndarray
    weights: np.ndarray
    threshold: float

    @classmethod
    def around(cls, space: ParameterSpace, ran: np.ndarray, failed: np.ndarray) -> "FailureRegion | None":
        """From (scenario, parameter) values. None if failures do not gather anywhere."""
        failed = failed[~(failed[:, None] == ran).all(2).any(1)]
        if not len(failed) or not len(ran):
            return None
        good, bad = (_features(space, each[:: -(-len(each) // MOST_OF_EACH)]) for each in (ran, failed))
        points, has_failed = np.vstack([good, bad]), np.arange(len(good) + len(bad)) >= len(good)
        straight = [_linear(slope) for slope in (0.0, *SLOPES)]
        kernels = straight + [_curved(length * np.sqrt(points.shape[1] / 2)) for length in LENGTHS]
        fits = [_laplace(kernel(points, points), has_failed) for kernel in kernels]
        best = int(np.argmax([evidence for evidence, _ in fits]))
        kernel, weights = kernels[best], fits[best][1]
        # The region starts right behind the last scenario that ran, since nothing is known to run in the gap.
        threshold = (kernel(_features(space, ran), points) @ weights).max() + 1e-6
        if best >= len(straight):
            threshold = max(threshold, 0.0)  # a curved kernel forgets all, far from the scenarios
        if best == 0 or (kernel(bad, points) @ weights).max() <= threshold:
            return None
        return cls(space, len(failed), kernel, points, weights, float(threshold))

    def holds(self, values: np.ndarray) -> np.ndarray:
        """For (..., parameter) values, whether each lies in the region."""
        features = _features(self.space, values.reshape(-1, values.shape[-1]))
        parts = np.array_split(features, len(features) // 8192 + 1)
        odds = np.concatenate([self.kernel(part, self.points) @ self.weights for part in parts])
        return (odds > self.threshold).reshape(values.shape[:-1])


def _features(space: ParameterSpace, values: np.ndarray) -> np.ndarray:
    return unit_to_features(space, torch.tensor(space.to_unit(values))).numpy() - 0.5


def _linear(slope: float) -> Kernel:
    return lambda left, right: LEVEL_VARIANCE + slope**2 * (left @ right.T + 0.1)


def _curved(length: float) -> Kernel:
    return lambda left, right: (
        LEVEL_VARIANCE + CURVED_VARIANCE * np.exp(-cdist(left, right, "sqeuclidean") / (2 * length**2))
    )


def _laplace(covariance: np.ndarray, labels: np.ndarray) -> tuple[float, np.ndarray]:
    """The log evidence, and the weights that give the log odds from the kernel."""
    odds = np.zeros(len(labels))
    for _ in range(NEWTON_STEPS):
        chances = expit(odds)
        roots = np.sqrt(chances * (1 - chances))
        factor = cho_factor(np.eye(len(labels)) + np.outer(roots, roots) * covariance)
        target = roots**2 * odds + labels - chances
        weights = target - roots * cho_solve(factor, roots * (covariance @ target))
        odds = covariance @ weights
    fit = log_expit(np.where(labels, odds, -odds)).sum() - weights @ odds / 2
    return float(fit - np.log(factor[0].diagonal()).sum()), weights
