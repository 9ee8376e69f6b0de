"""A member's misfit and its gradient in the path: the logarithm of each output's mean Huber error, averaged."""

import math

import numpy as np

from inp_lightning.nn.compiled.lanes import (
    add,
    brief,
    exp,
    is_below,
    load,
    log,
    maximum,
    minimum,
    sqrt,
    store,
    sum_of_lanes,
    zero,
)
from inp_lightning.nn.members import HUBER_WIDTH

FAR_TOO_LOW = 0.05  # of the curve


@brief
def compare(
    path: np.ndarray,
    by_path: np.ndarray,
    sums: np.ndarray,
    curves: np.ndarray,
    evidence: np.ndarray,
    context: np.ndarray,
    non_negative: np.ndarray,
    spread: np.ndarray,
    log_ceiling: np.ndarray,
    cushion: float,
    revival: float,
) -> None:
    """Add each output's errors and evidence to the (2, output) `sums`, and fill `by_path` with the errors' slopes."""
    days, outputs = path.shape[:2]
    for k in range(outputs):
        total = count = zero()
        for at in range(k, days * outputs, outputs):
            value, curve = load(path, at), load(curves, at)
            if not non_negative[k]:
                slope = zero() + 1 / spread[k]
                error = (value - curve) * slope
            elif not len(log_ceiling):
                slope = 1 / (sqrt(maximum(curve, 0) + cushion) * spread[k])
                error = (value - curve) * slope
            else:
                value = minimum(value, log_ceiling[k])  # past it, the gradient still points back
                level = exp(value)
                root = sqrt(level + cushion)
                error = (root - sqrt(maximum(curve, 0) + cushion)) * (2 / spread[k])
                slope = level / (root * spread[k])
                if revival:
                    curve = maximum(curve, 1e-20)
                    shortfall = log(FAR_TOO_LOW * curve / level)
                    pull = is_below(0, shortfall) * sqrt(curve) * (revival / spread[k])
                    error, slope = error - pull * shortfall, slope + pull
            weight, size = load(evidence, at) * load(context, 0), sqrt(error * error + HUBER_WIDTH**2)
            total, count = total + size * weight, count + weight
            store(by_path, at, weight * slope * error / size)
        add(sums, k, total)
        add(sums, outputs + k, count)


@brief
def conclude(by_paths: np.ndarray, sums: np.ndarray) -> float:
    """The misfit of all the blocks that were compared. Their (block, day, output) slopes become its gradient."""
    blocks, days, outputs = by_paths.shape[:3]
    misfit = 0.0
    for k in range(outputs):
        total, count = sum_of_lanes(load(sums, k)) + 1e-6, sum_of_lanes(load(sums, outputs + k)) + 1e-6
        misfit += math.log(total / count) / outputs
        for at in range(k, blocks * days * outputs, outputs):
            store(by_paths, at, load(by_paths, at) * (1 / (total * outputs)))
    return misfit
