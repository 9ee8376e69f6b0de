"""Whether the fitted curves explain the observations, and what the observations say of each parameter."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from inp_lightning.calibration.observation.likelihood import PredictiveCovariance
from inp_lightning.data.space import Parameter

STRETCHES = 6  # per output
TOLERATED_SPREAD = 1.5
LEAST_FIT_CHANCE = 1e-3
LARGEST_REPORTING_NOISE = 0.8
LEAST_NARROWING = 0.2
EDGE = 0.03


def fit_chance(
    predictive: PredictiveCovariance,
    report_errors: np.ndarray,
    curves: np.ndarray,
    reporting_noise: float | None,
) -> float:
    """The chance of a misfit as large as that of the best of the (draw, day, output) curves.

    The likelihood can explain any misfit as reporting noise. Here that noise is only what shows from one
    reading to the next, and readings are averaged over stretches, so a lasting misfit stands out.
    """
    outputs, residuals = predictive.readings.outputs, predictive.residuals(curves)
    if reporting_noise is None:
        relative = residuals / predictive.reporting_size
        relative = relative[np.square(relative).sum(1).argmin()]
        jumps = np.diff(relative)[np.diff(outputs) == 0]
        reporting_noise = min(
            np.sqrt(np.square(jumps).sum() / max(2 * len(jumps), 1)), LARGEST_REPORTING_NOISE
        )
    stretches = [
        np.isin(np.arange(len(outputs)), rows) / predictive.reporting_size
        for output in np.unique(outputs)
        for rows in np.array_split(np.flatnonzero(outputs == output), STRETCHES)
        if len(rows)
    ]
    sums = np.array(stretches)
    reporting = np.diag(np.square((reporting_noise + 1e-4) * predictive.reporting_size))
    covariance = sums @ (TOLERATED_SPREAD**2 * predictive.covariance + report_errors + reporting) @ sums.T
    misfits = sums @ residuals.T
    return float(chdtrc(len(sums), (misfits * np.linalg.solve(covariance, misfits)).sum(0).min()))


def describe_parameter(
    parameter: Parameter, values: np.ndarray, prior_values: np.ndarray
) -> dict[str, object]:
    """`narrowing` is 1 less the ratio of posterior to prior deviation, in unit coordinates."""
    unit = parameter.to_unit(values)
    prior = parameter.to_unit(prior_values)
    if parameter.choices:
        shares = pd.Series(values).value_counts(normalize=True)
        low, middle, high = None, parameter.native(shares.index[0]), None
        estimate = f"{middle} ({shares.iloc[0]:.0%} of draws)"
        spread, prior_spread = np.sqrt(1 - np.square(shares).sum()), np.sqrt(1 - 1 / len(parameter.choices))
    else:
        low, middle, high = map(parameter.native, np.quantile(values, [0.05, 0.5, 0.95], method="nearest"))
        estimate = f"{middle:.4g} (90%: {low:.4g} to {high:.4g})"
        spread, prior_spread = unit.std(), prior.std()
    is_fixed = bool(np.ptp(prior) == 0)
    narrowing = float(1 - spread / prior_spread) if prior_spread > 1e-9 else 1.0
    return {
        "parameter": parameter.name,
        "estimate": f"fixed at {middle}" if is_fixed else estimate,
        "median": middle,
        "q05": low,
        "q95": high,
        "narrowing": narrowing,
        "identified": narrowing >= LEAST_NARROWING,
        "at_edge": not (parameter.is_discrete or is_fixed or EDGE < np.median(unit) < 1 - EDGE),
        "fixed": is_fixed,
    }
