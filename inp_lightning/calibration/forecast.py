"""What a region would report, from posterior draws of its parameters."""

import numpy as np

from inp_lightning.calibration.inference.posterior import RegionModel
from inp_lightning.calibration.observation.stabiliser import Stabiliser


def reported_runs(
    region: RegionModel,
    curves: np.ndarray,
    runs: np.ndarray,
    noise: np.ndarray,
    is_ahead: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Reports of (draw, day, output) `runs`, whose means are `curves`, and the (output, 7) weekday factors.

    A real epidemic that has run above its mean curve tends to stay there. So each run, with its own weekday
    factors and drift, is drawn from the prior and then moved by its regression on the gap that it leaves to the
    readings (Matheron's rule). The run itself moves only on the (day, output) cells that are ahead. `noise` is
    each draw's place in the likelihood's grid.
    """
    likelihood = region.likelihood
    errors = region.errors
    sizes = region.sizes
    predictive = region.errors.predictive
    spreads, reporting = likelihood.spreads[noise, None], likelihood.reporting_noises[noise, None]
    white = np.sqrt((reporting * predictive.reporting_size) ** 2 + sizes.count_noise * errors.count_variances)
    gaps = predictive.target - predictive.stabilise(predictive.readings.taken_from(runs))
    gaps -= np.sqrt(white**2 + spreads**2 * region.outliers) * random.normal(size=gaps.shape)
    effects = []  # for each output and part: its loadings, and standard normal draws
    for output in errors.outputs:
        for size, loadings in zip((sizes.weekday_effect, sizes.drift), errors.loadings(output), strict=True):
            effects.append((size * loadings, spreads * random.normal(size=(len(runs), loadings.shape[1]))))
            gaps -= effects[-1][1] @ effects[-1][0].T
    pulls = (gaps @ likelihood.axes * spreads**2 / likelihood.variances[noise]) @ likelihood.axes.T

    level = np.abs(predictive.curves).mean(0)
    stabilise = Stabiliser.around(
        predictive.power, np.where(predictive.power == 0, level.min(0), level.mean(0))
    )
    anchored = stabilise(predictive.runs) - stabilise(predictive.curves)[:, None]
    count = len(predictive.deviations)
    cross_covariance = predictive.deviations.T @ anchored.reshape(count, -1) / count
    stable = stabilise(runs) + is_ahead * (pulls @ cross_covariance).reshape(runs.shape)

    moved = iter(draws + pulls @ loadings for loadings, draws in effects)
    logs, factors = np.zeros(runs.shape), np.ones((runs.shape[2], 7))
    for output in errors.outputs:
        week, steps = sizes.weekday_effect * next(moved), sizes.drift * next(moved)
        logs[..., output] = week @ errors.weekday_contrasts.T + (steps * errors.drift_steps).cumsum(1)
        power, typical = predictive.power[output], week.mean(0) - week.mean()
        factors[output] = (1 + power * typical).clip(0) ** (1 / power) if power else np.exp(typical)
    level = np.abs(curves)
    stable += logs * level * stabilise.slope(level)
    counting = errors.count_unit * level * stabilise.slope(level + errors.count_unit / 2) ** 2
    white = np.sqrt(
        (reporting[..., None] * stabilise.reporting_size(level)) ** 2 + sizes.count_noise * counting
    )
    for output in np.unique(predictive.readings.outputs):
        seen = (np.sqrt(region.outliers) / predictive.reporting_size)[predictive.readings.outputs == output]
        outliers = random.choice(seen, runs.shape[:2]) * stabilise.reporting_size(level)[..., output]
        white[..., output] = np.hypot(white[..., output], outliers)
    return stabilise.undo(stable + white * random.normal(size=runs.shape)), factors / factors.mean(
        1, keepdims=True
    )


def with_damped_trend(
    reports: np.ndarray, curves: np.ndarray, is_ahead: np.ndarray, non_negative: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Keep a share (output,) of the median curve's coming change, which for counts is taken on a log scale.

    All draws move alike, so the uncertainty about the trend is not reduced.
    """
    curves = np.median(curves, axis=0, keepdims=True)
    last = np.take_along_axis(curves, ((~is_ahead).sum(0) - 1).clip(0)[None, None], axis=1)
    undone = (1 - kept) * is_ahead * (~is_ahead).any(0)
    cushion = 0.01 * np.abs(last) + 1e-30
    ratio = (np.abs(last) + cushion) / (np.abs(curves) + cushion)
    return np.where(non_negative, reports * ratio**undone, reports - undone * (curves - last))
