"""The compiled rollout of `latent_state.py` and its adjoint, for one member and `LANES` scenarios.

A step's units lie side by side as [first layer | 1 | exogenous | state features | second layer | products], so
that each of the three weight matrices reads one run of them.
"""

import numpy as np

from inp_lightning.nn.compiled.lanes import (
    STEPS_PER_PASS,
    add,
    add_outer_products,
    add_product,
    clear,
    compiled,
    exp,
    load,
    sigmoid,
    silu,
    store,
)

LOG_GAIN = 3.0  # an output's logarithm moves this much for a unit of its state
LEVEL_SCALE = 0.5
LEVEL_CEILING = 10.0  # in units of an output's size: the feature of its level saturates here


@compiled
def forward(
    path: np.ndarray,
    units: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    course: np.ndarray,
    start: np.ndarray,
    bias: np.ndarray,
    exogenous: np.ndarray,
    shifts: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    last: np.ndarray,
    log_levels: np.ndarray,
    step_size: float,
    day_steps: np.ndarray,
    day_shares: np.ndarray,
) -> None:
    """Fill the `course` of the outputs' states, and the `units` and their `slopes` at each step.

    Each day of the `path` is then its `day_shares` of the course at its `day_steps`, plus its shift or the only one.
    """
    states, width, outputs = len(start), len(second), len(log_levels)
    products, features = (len(first) - width) // 2, width + 1 + exogenous.shape[1]
    upper = features + states + outputs
    state, sums = work[:states], work[states:]
    for k in range(states):
        store(state, k, load(start, k))
    for step in range(len(course)):
        for k in range(outputs):
            store(course[step], k, load(state, k))
        if step == len(course) - 1:
            break
        row, slope = units[step % len(units)], slopes[step % len(units)]
        store(row, width, 1.0)
        for k in range(exogenous.shape[1]):
            store(row, width + 1 + k, load(exogenous[step], k))
        for k in range(states):
            share = sigmoid(load(state, k))
            store(row, features + k, 4 * share - 2)
            store(slope, features + k, 4 * share * (1 - share))
        for k in range(outputs):
            level = exp(log_levels[k] + LOG_GAIN * load(state, k))
            room = 1 / (1 + level * (1 / LEVEL_CEILING))
            store(row, features + states + k, LEVEL_SCALE * level * room)
            store(slope, features + states + k, LEVEL_SCALE * LOG_GAIN * level * room * room)
        for k in range(len(first)):
            store(sums, k, load(bias, k))
        add_product(sums, first, row[width + 1 :])
        silu(sums, row, slope, width)
        for k in range(products):
            left, right = load(sums, width + k), load(sums, width + products + k)
            store(row, upper + width + k, left * right)
            store(slope, upper + width + k, right)
            store(slope, upper + width + products + k, left)
        clear(sums[:width])
        add_product(sums, second, row)
        silu(sums, row[upper:], slope[upper:], width)
        clear(sums[:states])
        add_product(sums, last, row[width:])
        for k in range(states):
            add(state, k, step_size * load(sums, k))
    for day in range(len(path)):
        for k in range(outputs):
            value = load(shifts[min(day, len(shifts) - 1)], k)
            for near in range(day_steps.shape[1]):
                value = value + load(course[day_steps[day, near]], k) * (LOG_GAIN * day_shares[day, near])
            store(path[day], k, value)


@compiled
def backward(
    by_path: np.ndarray,
    units: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    by_course: np.ndarray,
    by_start: np.ndarray,
    by_bias: np.ndarray,
    by_exogenous: np.ndarray,
    by_shifts: np.ndarray,
    by_first: np.ndarray,
    by_second: np.ndarray,
    by_last: np.ndarray,
    first_transposed: np.ndarray,
    second_transposed: np.ndarray,
    last_transposed: np.ndarray,
    log_levels: np.ndarray,
    step_size: float,
    day_steps: np.ndarray,
    day_shares: np.ndarray,
) -> None:
    """Add each lane's own gradients to the zeroed `by_` arrays, given those of the path."""
    states, width, outputs, lower = len(by_start), len(by_second), by_path.shape[1], len(by_first)
    products, features = (lower - width) // 2, width + 1 + by_exogenous.shape[1]
    upper = features + states + outputs
    for step in range(len(by_course)):
        clear(by_course[step])
    for day in range(len(by_path)):
        for k in range(outputs):
            by_value = load(by_path[day], k)
            add(by_shifts[min(day, len(by_shifts) - 1)], k, by_value)
            for near in range(day_steps.shape[1]):
                add(by_course[day_steps[day, near]], k, by_value * (LOG_GAIN * day_shares[day, near]))
    for step in range(len(by_course) - 1, -1, -1):
        if step < len(by_course) - 1:
            slope, error = slopes[step], errors[step % STEPS_PER_PASS]
            clear(work)
            for k in range(states):
                store(error, lower + width + k, step_size * load(by_start, k))
            add_product(work[width:], last_transposed, error[lower + width :])
            for k in range(width):
                store(error, lower + k, load(work, upper + k) * load(slope, upper + k))
            add_product(work, second_transposed, error[lower:])
            for k in range(width):
                store(error, k, load(work, k) * load(slope, k))
            for k in range(2 * products):
                store(
                    error,
                    width + k,
                    load(work, upper + width + k % products) * load(slope, upper + width + k),
                )
            for k in range(lower):
                add(by_bias, k, load(error, k))
            add_product(work[width + 1 :], first_transposed, error)
            for k in range(by_exogenous.shape[1]):
                store(by_exogenous[step], k, load(work, width + 1 + k))
            for k in range(states + outputs):
                add(by_start, k % states, load(work, features + k) * load(slope, features + k))
            if step % STEPS_PER_PASS == 0:
                passed = errors[: min(STEPS_PER_PASS, len(by_course) - 1 - step)]
                add_outer_products(by_first, passed, 0, units[step:], width + 1)
                add_outer_products(by_second, passed, lower, units[step:], 0)
                add_outer_products(by_last, passed, lower + width, units[step:], width)
        for k in range(outputs):
            add(by_start, k, load(by_course[step], k))
