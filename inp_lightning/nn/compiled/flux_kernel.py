"""The compiled rollout of the flux decoder and its adjoint, for one member and `LANES` scenarios.

A step's units are [state | fluxes], and its slopes [within limits | sources | rates | changes | responses].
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
    store,
)
from inp_lightning.nn.members import HEADROOM


@compiled
def forward(
    path: np.ndarray,
    units: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    start: np.ndarray,
    bias: np.ndarray,
    first_rates: np.ndarray,
    responses: np.ndarray,
    from_state: np.ndarray,
    into_outputs: np.ndarray,
    limits: np.ndarray,
) -> None:
    """`from_state` and the `bias` give [what stays | sources | changes]. A rate is first_rate + response * change."""
    outputs, fluxes = into_outputs.shape
    for step in range(len(path)):
        row, slope = units[step % len(units)], slopes[step % len(units)]
        state = path[step - 1] if step else start
        for k in range(outputs):
            store(row, k, load(state, k))
        for k in range(len(bias)):
            store(work, k, load(bias, k))
        add_product(work, from_state, row)
        for k in range(fluxes):
            source, change = load(work, outputs + k), load(work, outputs + fluxes + k)
            rate = load(first_rates[step], k) + load(responses[step], k) * change
            store(row, outputs + k, source * rate)
            store(slope, outputs + k, source)
            store(slope, outputs + fluxes + k, rate)
            store(slope, outputs + 2 * fluxes + k, change)
            store(slope, outputs + 3 * fluxes + k, load(responses[step], k))
        add_product(work, into_outputs, row[outputs:])
        for k in range(outputs):
            free, reach = load(work, k), HEADROOM * load(start, k)
            low, high = minimum(reach, limits[0, k]), maximum(reach, limits[1, k])
            store(slope, k, 1 - is_below(free, low) - is_below(high, free))
            store(path[step], k, minimum(maximum(free, low), high))


@compiled
def backward(
    by_path: np.ndarray,
    units: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
    errors: np.ndarray,
    by_start: np.ndarray,
    by_bias: np.ndarray,
    by_first_rates: np.ndarray,
    by_responses: np.ndarray,
    by_from_state: np.ndarray,
    by_into_outputs: np.ndarray,
    from_state_transposed: np.ndarray,
    into_outputs_transposed: np.ndarray,
    limits: np.ndarray,
) -> None:
    """Add each lane's own gradients to the zeroed `by_` arrays, given those of the path."""
    fluxes, outputs = into_outputs_transposed.shape
    for step in range(len(by_path) - 1, -1, -1):
        slope, error = slopes[step], errors[step % STEPS_PER_PASS]
        for k in range(outputs):
            store(error, k, (load(by_start, k) + load(by_path[step], k)) * load(slope, k))
        clear(work)
        add_product(work, into_outputs_transposed, error)
        for k in range(fluxes):
            by_rate = load(work, k) * load(slope, outputs + k)
            store(error, outputs + k, load(work, k) * load(slope, outputs + fluxes + k))
            store(error, outputs + fluxes + k, by_rate * load(slope, outputs + 3 * fluxes + k))
            store(by_first_rates[step], k, by_rate)
            store(by_responses[step], k, by_rate * load(slope, outputs + 2 * fluxes + k))
        for k in range(len(by_bias)):
            add(by_bias, k, load(error, k))
        clear(by_start)
        add_product(by_start, from_state_transposed, error)
        if step % STEPS_PER_PASS == 0:
            passed = errors[: min(STEPS_PER_PASS, len(by_path) - step)]
            add_outer_products(by_from_state, passed, 0, units[step:], 0)
            add_outer_products(by_into_outputs, passed, 0, units[step:], outputs)
