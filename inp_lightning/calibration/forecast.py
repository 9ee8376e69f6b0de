"""What a region would report, from posterior draws of its parameters."""

import numpy as np

from inp_lightning.calibration.likelihood import Likelihood, Stabiliser


def reported_runs(
    likelihood: Likelihood,
    runs: np.ndarray,
    noise: np.ndarray,
    is_ahead: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Add reporting noise to (draw, day, output) runs, and tie the days ahead to what was observed.

    A real epidemic that has run above its mean curve tends to stay there. So on the (day, output) cells that
    are ahead, a run moves by the regression of that cell on the gap between the run and the readings
    (Matheron's rule). `noise` is each draw's place in the likelihood's grid.
    """
    level = np.abs(likelihood.curves).mean(0)
    stabilise = Stabiliser.around(likelihood.non_negative, level.mean(0))
    spreads, reporting = likelihood.spreads[noise, None], likelihood.reporting_noises[noise, None]

    anchored = stabilise(likelihood.runs) - stabilise(likelihood.curves)[:, None]
    ties = likelihood.deviations.T @ anchored.reshape(len(likelihood.deviations), -1)
    ties /= len(likelihood.deviations)
    gaps = likelihood.target - likelihood.stabilise(likelihood.readings.taken_from(runs))
    gaps -= reporting * likelihood.reporting_size * random.normal(size=gaps.shape)
    shifts = (gaps @ likelihood.axes * spreads**2 / likelihood.variances[noise]) @ (likelihood.axes.T @ ties)

    errors = reporting[..., None] * stabilise.reporting_size(level) * random.normal(size=runs.shape)
    return stabilise.undo(stabilise(runs) + is_ahead * shifts.reshape(runs.shape) + errors)
