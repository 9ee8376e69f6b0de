"""The compiled rollout of the graph rule and its adjoint, for one member and one scenario. The lanes are nodes.

Arrays end in (unit, node), with the nodes padded to whole blocks. A block's units lie side by side as [second layer |
inputs | state | neighbours | levels | first layer], so that each of the three weight matrices reads one run of them.
"""

import numpy as np

from inp_lightning.nn.compiled.lanes import (
    LANES,
    STEPS_PER_PASS,
    add,
    add_outer_products,
    add_product,
    clear,
    compiled,
    exp,
    is_below,
    load,
    log,
    maximum,
    minimum,
    silu,
    store,
)

LOG_SCALE, STATE_LIMIT = 3.0, 6.0
SATURATION = 10.0

Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A matrix in compressed rows: unsigned offsets and columns, and values."""
Weights = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled
def _pass_messages(targets: np.ndarray, matrix: Sparse, sources: np.ndarray) -> None:
    offsets, columns, shares = matrix
    for field in range(len(targets)):
        for row in range(len(offsets) - 1):
            total = np.float32(0)
            for edge in range(offsets[row], offsets[row + 1]):
                total += shares[edge] * sources[field, columns[edge]]
            targets[field, row] = total


@compiled
def _rates(
    sums: np.ndarray,
    row: np.ndarray,
    slope: np.ndarray,
    inputs: np.ndarray,
    state: np.ndarray,
    means: np.ndarray,
    weights: Weights,
    block: int,
) -> None:
    """Leave a block's rates and direct terms in `sums`, and its units and their slopes in `row` and `slope`."""
    first, second, last = weights
    width, fields, blocks = len(first), len(means), state.shape[1] // LANES
    at_state = width + len(inputs)
    at_means, lower = at_state + len(state), width + first.shape[1]
    for k in range(len(inputs)):
        store(row, width + k, load(inputs, k * blocks + block))
    for k in range(len(state)):
        store(row, at_state + k, load(state, k * blocks + block))
    for k in range(lower - fields - at_means):
        mean = load(means, k * blocks + block)
        store(row, at_means + k, log(mean) * (1 / LOG_SCALE))
        store(slope, at_means + k, 1 / (LOG_SCALE * mean))
    for k in range(fields):
        level = exp(LOG_SCALE * load(row, at_state + k))
        room = 1 / (2 + level * (2 / SATURATION))
        store(row, lower - fields + k, level * room)
        store(slope, lower - fields + k, 2 * LOG_SCALE * level * room * room)
    clear(sums)
    add_product(sums, first, row[width:])
    silu(sums, row[lower:], slope[lower:], width)
    clear(sums)
    add_product(sums, second, row[lower:])
    silu(sums, row, slope, width)
    for k in range(width):
        add(row, k, load(row, lower + k))
    clear(sums)
    add_product(sums, last, row)


@compiled
def forward(
    path: np.ndarray,
    states: np.ndarray,
    means: np.ndarray,
    levels: np.ndarray,
    units: np.ndarray,
    work: np.ndarray,
    inputs: np.ndarray,
    weights: Weights,
    walks: Sparse,
    pace: float,
) -> None:
    """Fill the `path`, the `states` after the first, and each step's (field, direction x node) neighbours' `means`."""
    fields, size, blocks = path.shape[1], states.shape[1], path.shape[2] // LANES
    sums = work[0, : max(len(weights[0]), size + fields)]
    for step in range(len(path)):
        state, following = states[step], states[step + 1]
        for at in range(fields * blocks):
            store(levels, at, exp(LOG_SCALE * load(state, at)))
        _pass_messages(means[step], walks, levels)
        for block in range(blocks):
            _rates(sums, units[0], work[1], inputs[step], state, means[step], weights, block)
            for k in range(size):
                at = k * blocks + block
                value = minimum(maximum(load(state, at) + pace * load(sums, k), -STATE_LIMIT), STATE_LIMIT)
                store(following, at, value)
                if k < fields:
                    store(path[step], at, load(sums, size + k) + LOG_SCALE * value)


@compiled
def backward(
    by_path: np.ndarray,
    states: np.ndarray,
    means: np.ndarray,
    by_levels: np.ndarray,
    units: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    by_means: np.ndarray,
    by_state: np.ndarray,
    by_inputs: np.ndarray,
    by_weights: Weights,
    inputs: np.ndarray,
    weights: Weights,
    transposed: Weights,
    adjoint_walks: Sparse,
    pace: float,
) -> None:
    """Add to the zeroed gradients of the first state, the inputs (unless that is empty) and each lane's weights."""
    fields, size, blocks, width = by_path.shape[1], len(by_state), by_path.shape[2] // LANES, len(weights[0])
    at_state, lower = width + inputs.shape[1], width + weights[0].shape[1]
    sums, slope, by_unit = work[0, : max(width, size + fields)], work[1], work[2]
    for step in range(len(by_path) - 1, -1, -1):
        state = states[step]
        for block in range(blocks):
            error = errors[block % STEPS_PER_PASS]
            _rates(
                sums, units[block % STEPS_PER_PASS], slope, inputs[step], state, means[step], weights, block
            )
            clear(by_unit)
            for k in range(size):
                at = k * blocks + block
                by_value, free = load(by_state, at), load(state, at) + pace * load(sums, k)
                if k < fields:
                    by_value = by_value + LOG_SCALE * load(by_path[step], at)
                    store(error, 2 * width + size + k, load(by_path[step], at))
                by_free = by_value * (1 - is_below(free, -STATE_LIMIT) - is_below(STATE_LIMIT, free))
                store(by_unit, at_state + k, by_free)
                store(error, 2 * width + k, pace * by_free)
            add_product(by_unit, transposed[2], error[2 * width :])
            for k in range(width):
                store(error, width + k, load(by_unit, k) * load(slope, k))
            add_product(by_unit, transposed[1], error[width:])
            for k in range(width):
                store(error, k, load(by_unit, k) * load(slope, lower + k))
            add_product(by_unit[width:], transposed[0], error)
            for k in range(by_inputs.shape[1]):
                store(by_inputs[step], k * blocks + block, load(by_unit, width + k))
            for k in range(at_state + size, lower - fields):
                store(by_means, (k - at_state - size) * blocks + block, load(by_unit, k) * load(slope, k))
            for k in range(fields):
                add(
                    by_unit, at_state + k, load(by_unit, lower - fields + k) * load(slope, lower - fields + k)
                )
            for k in range(size):
                store(by_state, k * blocks + block, load(by_unit, at_state + k))
            if (block + 1) % STEPS_PER_PASS == 0 or block == blocks - 1:
                passed = errors[: block % STEPS_PER_PASS + 1]
                for layer, first_unit in enumerate((width, lower, 0)):
                    add_outer_products(by_weights[layer], passed, layer * width, units, first_unit)
        _pass_messages(by_levels, adjoint_walks, by_means)
        for at in range(fields * blocks):
            add(by_state, at, LOG_SCALE * load(by_levels, at) * exp(LOG_SCALE * load(state, at)))
