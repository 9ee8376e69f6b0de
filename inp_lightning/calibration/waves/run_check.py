"""The check of a fit on real runs at its draws."""

import numpy as np

from inp_lightning.calibration.checks.truths import in_order
from inp_lightning.calibration.inference.fitting import Fitting
from inp_lightning.calibration.waves.results import RunCheck
from inp_lightning.data.runs import Runs

PREDICTED_RUNS = 100  # at each checked draw


def check_on_runs(fitting: Fitting, draws: np.ndarray, simulated: np.ndarray, real: Runs) -> RunCheck:
    """`draws` take the regions in turn, and `simulated` holds the parameters of theirs that the simulator takes."""
    curves = in_order(real, simulated)
    if not len(rows := np.flatnonzero(~np.isnan(curves).all((1, 2)))):
        return RunCheck(curves[:0], rows, len(draws))
    regions = rows % len(fitting.target.readings)
    reports = fitting.view.reports(curves[rows], draws[rows])
    predicted = fitting.view.predict(draws[rows], PREDICTED_RUNS, fitting.settings.seed).draws
    inside, misses = [], []
    for region, report, samples in zip(regions, reports, predicted, strict=True):
        readings = fitting.target.readings[region]
        values = readings.taken_from(np.concatenate([report[None], samples]))
        low, high = np.quantile(values[1:], [0.05, 0.95], axis=0)
        known = ~np.isnan(values[0])
        inside += list(((low <= values[0]) & (values[0] <= high))[known])
        gaps = np.abs(values - readings.values) / (readings.output_means(np.abs(readings.values)) + 1e-30)
        misses.append(gaps[:, known].sum(1))
    miss, *expected = np.sum(misses, axis=0)
    return RunCheck(
        reports / fitting.factors[regions],
        regions,
        len(draws) - len(rows),
        float(np.mean(inside)),
        float(miss / (np.mean(expected) + 1e-30)),
        float(np.mean(np.array(expected) >= miss)),
    )
