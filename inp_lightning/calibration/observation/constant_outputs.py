"""Observations of what the simulator holds constant. They say nothing of the parameters, so are not fitted."""

from dataclasses import replace

import numpy as np

from inp_lightning.data.observed.reader import Observed

RELATIVE_ROUNDING = 1e-6
ABSOLUTE_ROUNDING = 1e-15
LEAST_DIFFERENCE = 0.01  # of the constant, before an observation counts as differing from it


def constant_values(runs: np.ndarray) -> np.ndarray:
    """For (run, day, output) runs, the (day, output) value on which they all agree, and NaN elsewhere."""
    low, high = np.fmin.reduce(runs), np.fmax.reduce(runs)
    agree = high - low <= RELATIVE_ROUNDING * np.abs(high) + ABSOLUTE_ROUNDING
    return np.where(agree & ((~np.isnan(runs)).sum(0) > 1), high, np.nan)


def without_constants(observed: Observed, constants: np.ndarray) -> tuple[Observed, np.ndarray]:
    """The observations less those of constants, and for each output whether any of these differed."""
    day = np.arange(len(constants))[:, None]
    spans = np.where(observed.cumulative, day + 1, 1 if observed.spans is None else observed.spans)
    starts, output = day + 1 - spans, np.arange(constants.shape[1])

    def summed(cells: np.ndarray) -> np.ndarray:
        totals = np.pad(cells.cumsum(0), ((1, 0), (0, 0)))
        return totals[day + 1, output] - totals[starts, output]

    is_constant, expected = summed(np.isnan(constants)) == 0, summed(np.nan_to_num(constants))
    differs = np.abs(observed.values - expected) > LEAST_DIFFERENCE * np.abs(expected) + 1e-9
    values = np.where(is_constant, np.nan, observed.values)
    return replace(observed, values=values), (differs & is_constant).any(axis=(0, 1))
