"""Whether the fitted curves explain the observations, and what the observations say of each parameter."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from inp_lightning.calibration.observation.errors import FREEDOM
from inp_lightning.calibration.observation.likelihood import PredictiveCovariance
from inp_lightning.calibration.observation.observations import Readings
from inp_lightning.data.space import Parameter

STRETCHES = 6  # per output
TOLERATED_SPREAD = 1.5
LEAST_FIT_CHANCE = 1e-3
LARGEST_REPORTING_NOISE = 0.8
LEAST_NARROWING = 0.2
EDGE = 0.03
FAR_BEYOND = 1.0  # times the whole range of the runs
MOST_LATE_READINGS = 14
LEAST_SHORTFALL, SHORTFALL_SCORE = 0.2, 3.5  # of the last value, and in deviations


class Verdict(NamedTuple):
    """`chance` is that of a region's misfit if the simulator were right, and `drifting_chance` if it were right but
    for a mild drift. `beyond` names the outputs with a value that no run comes near, and `short_steps` counts the
    last steps whose values fall short.
    """

    chance: float
    drifting_chance: float
    beyond: tuple[str, ...]
    short_steps: int


def fit_chances(
    predictive: PredictiveCovariance,
    report_errors: np.ndarray,
    curves: np.ndarray,
    reporting_noise: float | None,
) -> np.ndarray:
    """The chance of a misfit as large as that of each of the (draw, day, output) curves.

    The likelihood can explain any misfit as reporting noise. Here that noise is only what shows from one
    reading to the next, and readings are averaged over stretches, so a lasting misfit stands out.
    """
    outputs, residuals = predictive.readings.outputs, predictive.residuals(curves)
    if reporting_noise is None:
        relative = residuals / predictive.reporting_size
        relative = relative[np.square(relative).sum(1).argmin()]
        is_plain = ~(predictive.readings.has_own_error | predictive.readings.is_bounded)
        jumps = np.diff(relative[is_plain])[np.diff(outputs[is_plain]) == 0]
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
    return chdtrc(len(sums), (misfits * np.linalg.solve(covariance, misfits)).sum(0))


def best_jointly(chances: np.ndarray, has_local: bool) -> np.ndarray:
    """Map (region, draw) chances to each region's best, among the joint draws that suit most regions.

    Regions that disagree may each be fitted by some draw, and all by none.
    """
    fitted = (chances >= LEAST_FIT_CHANCE / len(chances)).sum(0)
    order = np.lexsort((-np.log(chances + 1e-300).sum(0), -fitted))
    # A region's own parameters move by chance from draw to draw, so with those one draw is too few.
    return chances[:, order[: max(len(order) // 4, 1) if has_local else 1]].max(1)


def beyond_any_run(readings: Readings, runs: np.ndarray, count_units: np.ndarray) -> list[int]:
    """The outputs with a value that none of the (run, day, output) runs comes near, on any day."""
    steps, outputs = readings.cells.sum(1), readings.outputs
    low, high = (extreme.reduce(runs, axis=(0, 1))[outputs] * steps for extreme in (np.fmin, np.fmax))
    unit = count_units[outputs]
    errors = np.nan_to_num(readings.standard_errors) + np.nan_to_num(readings.sample_sizes**-0.5)
    slack = FAR_BEYOND * np.maximum(high - low, np.abs(high)) + 5 * (
        np.sqrt(unit * (np.abs(high) + unit)) + errors
    )
    least, most = (
        np.where(readings.is_bounded, each, readings.values) for each in (readings.lower, readings.upper)
    )
    return np.unique(outputs[(least > high + slack) | (most < low - slack)]).tolist()


def last_shortfall(predictive: PredictiveCovariance, report_errors: np.ndarray, curves: np.ndarray) -> int:
    """The number of steps at the end whose values fall ever further short, as when reports are late.

    The fit may have bent to them, so each such ramp is tested against all that the (draw, day, output) curves of the
    fit leave open, by generalised least squares.
    """
    readings, residuals = predictive.readings, predictive.residuals(curves)
    centre, best = residuals.mean(0), (SHORTFALL_SCORE, 0)
    relative = np.diff(centre / predictive.reporting_size)[np.diff(readings.outputs) == 0]
    noise = np.median(np.abs(relative)) if len(relative) else 0.0  # which is about a normal's deviation
    covariance = (
        predictive.covariance + report_errors + np.diag(np.square((noise + 1e-4) * predictive.reporting_size))
    )
    covariance += FREEDOM * np.atleast_2d(np.cov(residuals.T))
    expected = np.abs(readings.taken_from(curves)).mean(0)
    for output in np.unique(readings.outputs):
        rows = np.flatnonzero(readings.outputs == output)
        counts = np.arange(1, min(MOST_LATE_READINGS, len(rows) // 3) + 1)
        is_allowed_for = readings.is_bounded[rows[-1]] or readings.completeness[rows[-1]] != 1
        if is_allowed_for or not (len(counts) and predictive.non_negative[output]):
            continue
        ramps = np.zeros((len(counts), len(readings)))
        ramps[:, rows] = (1 - np.arange(len(rows))[::-1] / counts[:, None]).clip(0)
        ramps *= -expected * predictive.stabilise.slope(expected)
        pulls = np.linalg.solve(covariance, ramps.T).T
        precisions = (pulls * ramps).sum(1) + 1e-300
        for count, share, precision in zip(counts, pulls @ centre / precisions, precisions, strict=True):
            if share >= LEAST_SHORTFALL:
                best = max(
                    best, (share * np.sqrt(precision), int(readings.cells.sum(1)[rows[-count:]].sum()))
                )
    return best[1]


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
