"""The compiled rollout of `observed_state.py` and its adjoint, for one member and `LANES` scenarios.

A step's units lie side by side as [first layer | 1 | exogenous | state | features | 1], so that each of the three
weight matrices reads one run of them. Its slopes are [first layer | features | within limits | coupling |
coefficients].
"""

import numpy as np

from inp_lightning.nn.compiled.lanes import (
    STEPS_PER_PASS,
    add,
    add_outer_products,
    add_product,
    clear,
    compiled,
    is_below,
    load,
    maximum,
    minimum,
    silu,
    store,
)
from inp_lightning.nn.members import HEADROOM

SMOOTHING = 0.3  # of the moving average
OWN_TERMS = 3  # the level, its last change, and its lead over the moving average
OUTSIDE_TERMS = 3  # a steady source, and a pulse on each of the first two days for what the start hides


@compiled
def forward(
    path: np.ndarray,
    units: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    starts: np.ndarray,
    bias: np.ndarray,
    exogenous: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    last: np.ndarray,
    outside: np.ndarray,
    limits: np.ndarray,
    length: int,
) -> None:
    """Fill the `path`, starting afresh from the next of `starts` after each `length` days."""
    outputs, size, width, features = path.shape[1], starts.shape[1], len(bias), len(second)
    couplings, at_state = len(first) - width, width + 1 + exogenous.shape[1]
    upper, at_coupling = at_state + size, width + features + outputs
    state, sums = work[:size], work[size:]
    for step in range(len(path)):
        start, row, slope = starts[step // length], units[step % len(units)], slopes[step % len(units)]
        for k in range(size):
            store(row, at_state + k, load(state if step % length else start, k))
        store(row, width, 1.0)
        store(row, upper + features, 1.0)
        for k in range(exogenous.shape[1]):
            store(row, width + 1 + k, load(exogenous[step], k))
        clear(sums)
        for k in range(width):
            store(sums, k, load(bias, k))
        add_product(sums, first, row[width + 1 :])
        silu(sums, row, slope, width)
        for k in range(couplings):
            store(slope, at_coupling + k, load(sums, width + k))
        clear(sums[:features])
        add_product(sums, second, row)
        silu(sums, row[upper:], slope[width:], features)
        mix = slope[at_coupling + couplings :]
        clear(mix)
        add_product(mix, last, row[upper:])
        for k in range(outputs):
            level, before = load(row, at_state + k), load(row, at_state + outputs + k)
            average, total = load(row, at_state + 2 * outputs + k), load(row, at_state + 3 * outputs + k)
            free = level + load(mix, k) * level + load(mix, outputs + k) * (level - before)
            free = free + load(mix, 2 * outputs + k) * (level - average)
            if couplings:
                free = free + load(mix, OWN_TERMS * outputs + k) * load(slope, at_coupling + k)
            for term in range(k, OUTSIDE_TERMS * outputs, outputs):
                free = free + load(mix, OWN_TERMS * outputs + couplings + term) * outside[step, term]
            low = minimum(HEADROOM * load(start, k), limits[0, k])
            high = maximum(HEADROOM * load(start, k), limits[1, k])
            value = minimum(maximum(free, low), high)
            store(slope, width + features + k, 1 - is_below(free, low) - is_below(high, free))
            store(path[step], k, value)
            store(state, k, value)
            store(state, outputs + k, level)
            store(state, 2 * outputs + k, average + SMOOTHING * (value - average))
            store(state, 3 * outputs + k, total + value * (1 / len(path)))


@compiled
def backward(
    by_path: np.ndarray,
    units: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    by_starts: np.ndarray,
    by_bias: np.ndarray,
    by_exogenous: np.ndarray,
    by_first: np.ndarray,
    by_second: np.ndarray,
    by_last: np.ndarray,
    first_transposed: np.ndarray,
    second_transposed: np.ndarray,
    last_transposed: np.ndarray,
    outside: np.ndarray,
    limits: np.ndarray,
    length: int,
) -> None:
    """Add each lane's own gradients to the zeroed `by_` arrays, given those of the path."""
    outputs, size, width, features = by_path.shape[1], by_starts.shape[1], len(by_bias), len(by_second)
    lower, at_state = len(by_first), width + 1 + by_exogenous.shape[1]
    couplings, upper, at_coupling = lower - width, at_state + size, width + features + outputs
    for step in range(len(by_path) - 1, -1, -1):
        by_state, row, slope = by_starts[step // length], units[step], slopes[step]
        error, mix = errors[step % STEPS_PER_PASS], slope[at_coupling + couplings :]
        by_mix = error[lower + features :]
        for k in range(outputs):
            level, before = load(row, at_state + k), load(row, at_state + outputs + k)
            average, by_average = load(row, at_state + 2 * outputs + k), load(by_state, 2 * outputs + k)
            by_value = load(by_path[step], k) + load(by_state, k) + SMOOTHING * by_average
            by_value = by_value + load(by_state, 3 * outputs + k) * (1 / len(by_path))
            by_free = by_value * load(slope, width + features + k)
            store(by_mix, k, by_free * level)
            store(by_mix, outputs + k, by_free * (level - before))
            store(by_mix, 2 * outputs + k, by_free * (level - average))
            if couplings:
                store(by_mix, OWN_TERMS * outputs + k, by_free * load(slope, at_coupling + k))
                store(error, width + k, by_free * load(mix, OWN_TERMS * outputs + k))
            for term in range(k, OUTSIDE_TERMS * outputs, outputs):
                store(by_mix, OWN_TERMS * outputs + couplings + term, by_free * outside[step, term])
            by_change, by_lead = by_free * load(mix, outputs + k), by_free * load(mix, 2 * outputs + k)
            by_level = by_free * (1 + load(mix, k)) + by_change + by_lead
            store(by_state, k, by_level + load(by_state, outputs + k))
            store(by_state, outputs + k, 0 - by_change)
            store(by_state, 2 * outputs + k, (1 - SMOOTHING) * by_average - by_lead)
        clear(work)
        add_product(work[upper:], last_transposed, by_mix)
        for k in range(features):
            store(error, lower + k, load(work, upper + k) * load(slope, width + k))
        add_product(work, second_transposed, error[lower:])
        for k in range(width):
            store(error, k, load(work, k) * load(slope, k))
            add(by_bias, k, load(error, k))
        add_product(work[width + 1 :], first_transposed, error)
        for k in range(by_exogenous.shape[1]):
            store(by_exogenous[step], k, load(work, width + 1 + k))
        for k in range(size):
            add(by_state, k, load(work, at_state + k))
        if step % STEPS_PER_PASS == 0:
            passed = errors[: min(STEPS_PER_PASS, len(by_path) - step)]
            add_outer_products(by_first, passed, 0, units[step:], width + 1)
            add_outer_products(by_second, passed, lower, units[step:], 0)
            add_outer_products(by_last, passed, lower + features, units[step:], upper)
