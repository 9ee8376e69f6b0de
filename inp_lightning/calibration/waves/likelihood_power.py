"""How sure a posterior may be, judged by runs that its emulator has not seen.

An emulator's noise is estimated from a few dozen runs, and a likelihood over many days exploits each flaw in it. So
each new run stands in for the observations, with its parameters as a known truth. The power on the likelihood that best
finds those truths is the learning rate of a generalised posterior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from inp_lightning.calibration.inference.posterior import CurveLikelihood
from inp_lightning.calibration.observation.view import ObservedView
from inp_lightning.calibration.waves.emulator import single_runs
from inp_lightning.calibration.waves.non_implausible import NonImplausibleRegion
from inp_lightning.data.runs import Runs

POWERS = np.geomspace(1, 0.1, 21)
STRAY_SHARE = 0.02  # of runs, such as those that fade out, which may say nothing of their parameters
EVIDENCE = 1.0  # in log score, that a lower power must gain
MOST_TRIED = 200  # runs of a wave, as the cost grows with their square


@dataclass(frozen=True, eq=False)
class PowerTrial:
    """One wave's `likelihoods`, and the cloud from which the next wave is drawn.

    `reporting` holds (region, parameter) values of the shares and delays that are inferred.
    """

    view: ObservedView
    likelihoods: list[CurveLikelihood]
    reporting: np.ndarray
    non_implausible: NonImplausibleRegion

    def scores(self, unseen: Runs) -> np.ndarray:
        """At each of the `POWERS`, the summed log posterior of the runs' own parameters, over the cloud's density."""
        values, curves = single_runs(unseen)
        usable = (self.non_implausible.reach(values) <= 1) & ~np.isnan(curves).any((1, 2))
        tried = np.flatnonzero(usable)[:MOST_TRIED]
        if not (count := len(tried)):
            return np.zeros(len(POWERS))
        scenarios = np.concatenate([values[tried], self.non_implausible.draws])
        both = np.concatenate([curves[tried], self.view.source.predict_mean(scenarios)])
        misfits = np.array([self._misfits(region, both, count) for region in range(len(self.likelihoods))])
        # A likelihood holds only near its own region's observations.
        nearest = misfits[:, 0, :count].argmin(0)
        logs = -misfits[nearest, 1 + np.arange(count)] / 2
        densities = softmax(POWERS[:, None, None] * logs, axis=2).diagonal(axis1=1, axis2=2) * len(scenarios)
        return np.log((1 - STRAY_SHARE) * densities + STRAY_SHARE).sum(1)

    def _misfits(self, region: int, curves: np.ndarray, runs: int) -> np.ndarray:
        """Squared distances from the observations, and from each of the first `runs` curves, to the other curves."""
        likelihood = self.likelihoods[region].normal
        values = np.concatenate([self.non_implausible.draws[0], self.reporting[region]])
        residuals = likelihood.predictive.residuals(
            self.view.reports(curves, np.tile(values, (len(curves), 1)))
        )
        departures = np.vstack([0 * residuals[0], residuals[:runs] + likelihood.predictive.bias])
        whitening = likelihood.axes / np.sqrt(likelihood.variances[0])
        return cdist(departures @ whitening, residuals[runs:] @ whitening, "sqeuclidean")


def best_power(scores: list[np.ndarray]) -> float:
    """From the later half of the waves' `scores`, whose emulators are most like the last."""
    total = sum(scores[len(scores) // 2 :], np.zeros(len(POWERS)))
    return float(POWERS[np.argmax(total >= total.max() - EVIDENCE)])
