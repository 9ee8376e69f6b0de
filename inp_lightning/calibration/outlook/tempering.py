"""A calibration's forecast, moved towards the outlook where the reports are plainly not the simulator's runs."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from inp_lightning.calibration.inference.posterior import RegionModel
from inp_lightning.calibration.observation.discrepancy import Discrepancy
from inp_lightning.calibration.observation.errors import near_pilot
from inp_lightning.calibration.observation.likelihood import Likelihood
from inp_lightning.calibration.outlook.combination import outlook
from inp_lightning.calibration.outlook.reports import Reports

REACH_WEEKS = 4  # after which the move fades, over as many again, and the simulator's course returns
RULED_OUT = -1.0  # a region's log Bayes factor for a discrepancy of the usual size, on average
FEWEST_READINGS = 5
MOST_OUTPUTS = 4  # each takes a second or so
REMARK = (
    "Real reports seldom follow a simulator's whole trend, and these do not rule out a departure from it. So the "
    f"next {REACH_WEEKS} weeks' forecast is tempered and widened. Set trend_kept=1 to follow the simulator alone."
)


@dataclass(frozen=True, eq=False)
class Tempering:
    """One output's (region, step) `mean` log reports from step `first` on, and (region, step, draw) `departures`.

    Both are in the simulator's units, in which `units` (region,) are one count.
    """

    output: int
    first: int
    mean: np.ndarray
    departures: np.ndarray
    units: np.ndarray
    step_days: float

    def applied(
        self, region: int, reports: np.ndarray, curves: np.ndarray, is_ahead: np.ndarray
    ) -> np.ndarray:
        """(draw, day, output) `reports` with the outlook's level and trend in place of those of their mean `curves`.

        The weekday pattern and the noise stay as they were drawn.
        """
        reach, week = self.mean.shape[1], max(round(7 / self.step_days), 1)
        curve, typical = (
            np.log(np.median(each[:, self.first :, self.output], 0).clip(0) + self.units[region])[:reach]
            for each in (curves, reports)
        )
        move = self.mean[region] - curve - (typical - curve)[:week].mean()
        steps = np.arange(reports.shape[1] - self.first)
        held = steps.clip(max=reach - 1)
        logs = (move + self.departures[region].T)[:, held] * np.exp((held - steps) / reach)
        moved = reports.copy()
        moved[:, self.first :, self.output] *= np.exp(logs * is_ahead[self.first :, self.output])
        return moved


def temperings(
    regions: Sequence[RegionModel],
    outputs: Collection[int],
    prior_curves: Callable[[], np.ndarray],
    factors: np.ndarray,
    weekday_factors: np.ndarray | None,
    has_silent_days: bool,
    draws: int,
    seed: int,
) -> list[Tempering]:
    """For those of `outputs` that call for one. `factors` (region, output) take reports to the simulator's units.

    A few noisy weeks cannot tell a trend that will last from one that will not. So the discrepancy is let in where
    a drift was found, or where the reports bear the marks of real surveillance and do not rule it out.
    """
    gaps = np.diff(regions[0].errors.elapsed)
    drifts = any(each.sizes.drift for each in regions)
    is_marked = has_silent_days or any(each.sizes.weekday_effect or each.outliers.any() for each in regions)
    outputs = [each for each in outputs if any(each in region.errors.outputs for region in regions)]
    if (
        not (drifts or is_marked)
        or len(outputs) > MOST_OUTPUTS
        or not (len(gaps) and np.allclose(gaps, gaps[0]))
    ):
        return []
    found, step_days = [], float(gaps[0])
    pattern = np.ones(len(gaps) + 1) if weekday_factors is None else weekday_factors.clip(1e-9)
    for output in outputs:
        values, lengths = np.stack([_by_step(each, output) for each in regions], 1)
        first = np.flatnonzero(~np.isnan(values).all(0))[-1] + 1
        if first == values.shape[1] or (lengths == 1).sum(1).max() < FEWEST_READINGS:
            continue
        if not drifts and np.mean([_evidence(each, output, step_days) for each in regions]) < RULED_OUT:
            continue
        counts, scales = (values / pattern / factors[:, output, None])[:, :first], 1 / factors[:, output]
        are_counts = all(each.errors.count_unit[output] for each in regions)
        reports = Reports(counts.clip(0), np.zeros(counts.shape), 0, step_days, scales, are_counts)
        targets = np.arange(first, values.shape[1])[: max(round(7 * REACH_WEEKS / step_days), 1)]
        ahead = outlook(reports, prior_curves()[..., output] / pattern, targets)
        departures = (
            ahead.paths(draws, np.random.default_rng([seed, output]), noisy=False) - ahead.mean[..., None]
        )
        mean = ahead.mean - np.log(scales)[:, None] + np.log(pattern[targets])
        found.append(Tempering(output, int(first), mean, departures, reports.unit / scales, step_days))
    return found


def _by_step(region: RegionModel, output: int) -> np.ndarray:
    """The readings spread evenly over their steps, and how many steps each has."""
    readings = region.errors.predictive.readings
    cells = readings.cells[:, output :: len(region.errors.count_unit)].toarray()
    lengths, covers = cells.sum(1), cells.sum(0)
    spread = np.stack([readings.values / lengths.clip(1), lengths]) @ cells / covers.clip(1)
    return np.where(covers > 0, spread, np.nan)


def _evidence(region: RegionModel, output: int, step_days: float) -> float:
    """The log Bayes factor for a discrepancy of the prior's median sizes."""
    errors, moves = region.errors, region.errors.moves(output)
    settled = round(7 * Discrepancy.slope_weeks / step_days)
    covariance = Discrepancy().covariance_ahead(step_days / 7, settled + moves.shape[1] - 1)[
        settled:, settled:
    ]
    centre, freedom = near_pilot(errors, region.pilot)
    rest = freedom + errors.covariance(region.sizes) + np.diag(region.outliers)
    with_it, without = (
        Likelihood(errors.predictive, region.reporting_noise, rest + added)(centre)[0]
        for added in (moves @ covariance @ moves.T, 0)
    )
    return float(with_it - without)
