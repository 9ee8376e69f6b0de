"""A quick surrogate of the region that the waves have left, refitted from scratch in every wave.

A study's surrogate must hold everywhere. This one need only hold where the posterior is, which is often a
millionth of the space, and there the response is simple. It is a kernel regression of each day and output, in closed
form. Leave-one-out errors on the runs in that region choose how many runs beyond it are used, each
output's transform, and whether its days or their cosine coefficients are regressed. They also choose whether the
runs of other sources join in, and they give the noise.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
import torch
from scipy.fft import dct
from scipy.spatial.distance import cdist
from torch import Tensor

from inp_lightning.calibration.observation.stabiliser import Stabiliser
from inp_lightning.calibration.waves.kernel_regression import KernelRegression
from inp_lightning.calibration.waves.non_implausible import NonImplausibleRegion
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import silenced
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.sources.pool import SourceDropped, SourcePool

FEWEST_IN_REGION = 16  # runs, and 2 more for each parameter
WIDENINGS = (1, 2, 4)  # of the number of runs in that region
OTHERS_PER_RUN = (2, 8)
SOURCE_DISTANCES = (0.1, 0.5)  # from the target, where the runs' scenarios lie about 1 from their mean
POWERS = (0.5, 0.0, 1.0)
COUNT_OFFSET = 0.4  # of the least step above 0
LEAST_OFFSET = 1e-6  # of an output's mean
SMALL_MEANS = np.linspace(0, 4, 41) ** 2  # of Poisson counts, whose bias under a transform is undone exactly
RUNS_PER_FACTOR = 8
NEIGHBOURS = 30  # whose errors give the size of the noise at a scenario
OVERSHOOT = 0.5  # of the range of the runs, by which a prediction may leave it


class LocalEmulator(Surrogate):
    """Fitted on construction, and never saved. It runs on the CPU, and takes parameter values alone."""

    def __init__(
        self, problem: Problem, runs: Runs, non_implausible: NonImplausibleRegion | None = None
    ) -> None:
        super().__init__(replace(problem, graph=None, covariates=(), has_initial_state=False))
        self.non_implausible = non_implausible
        self.begin_round(runs)
        self.eval()

    def _from_region_outwards(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """Each run's features, curves and source, and how many of them lie in the region."""
        scenario, replicate = np.nonzero(~np.isnan(runs.outputs).all((2, 3)))
        values, source = runs.scenarios.values[scenario], runs.scenarios.source
        reach = self.non_implausible.reach(values) if self.non_implausible else np.zeros(len(values))
        order = np.argsort(reach, kind="stable")
        scenario, replicate = scenario[order], replicate[order]
        features = self.inputs(values[order]).features.double().numpy()
        curves = _bridged(runs.outputs[scenario, replicate].astype(float))
        return features, curves, 0 * scenario if source is None else source[scenario], int((reach <= 1).sum())

    def condition(self, runs: Runs) -> None:
        features, curves, _, within = self._from_region_outwards(runs)
        near = min(max(within, FEWEST_IN_REGION + 2 * len(self.problem.space)), len(curves))
        counts = sorted({min(near * widening, len(curves)) for widening in WIDENINGS})
        features, self.is_whole = self._padded(features), ~(curves % 1).any((0, 1))
        options = [(features[:count], curves[:count]) for count in counts]
        own_features, own_curves = options[0]
        for more_features, more_curves in self._nearest_others(runs, near):
            options.append(
                (np.concatenate([own_features, more_features]), np.concatenate([own_curves, more_curves]))
            )
        fits = [_Fitted.best(*each, near, len(self.problem.sources)) for each in options]
        self.fitted = min(fits, key=_Fitted.score)
        self.uses_others = any(self.fitted is each for each in fits[len(counts) :])
        self.noise = _Noise.of(self.fitted.errors)
        self.noise_points = self.fitted.regression.whitened(features[:near])

    def _nearest_others(self, runs: Runs, near: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The features and curves of more and more of the other sources' runs, from the region outwards."""
        pool = SourcePool(self.problem)
        with silenced(SourceDropped):  # the errors of each wave decide, and its line says so
            pooled = pool.joined(runs, self.inputs)
        if pooled is None:
            return []
        features, curves, source, _ = self._from_region_outwards(pooled)  # the target's runs fill their gaps
        rows, is_own = np.flatnonzero(source), source[:, None] == 1 + np.arange(len(self.problem.sources))
        curves = np.where(self.is_whole, curves.round(), curves)
        return [
            (np.column_stack([features, distance * is_own])[rows[:count]], curves[rows[:count]])
            for count in sorted({min(near * widening, len(rows)) for widening in OTHERS_PER_RUN})
            for distance in SOURCE_DISTANCES
        ]

    def _padded(self, features: np.ndarray) -> np.ndarray:
        """Each other source has a feature, which is 0 in the target."""
        return np.pad(features, [(0, 0), (0, len(self.problem.sources))])

    def _array(self, inputs: Inputs) -> np.ndarray:
        return self._padded(inputs.features.detach().cpu().double().numpy())

    def loss(self, scenario_indices: Tensor) -> Tensor:
        raise NotImplementedError("This emulator is fitted in closed form.")

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return torch.tensor(self._expected(self.fitted.mean(self._array(inputs))))

    def _expected(self, stable: np.ndarray) -> np.ndarray:
        """The means that have these means on the stabilised scale. Undoing that alone halves a small count's."""
        stabilise = self.fitted.stabilise
        plain, counts = stabilise.undo(stable), np.arange(3 * SMALL_MEANS[-1])[:, None]
        undone = stabilise.undo(
            scipy.stats.poisson.pmf(counts.T, SMALL_MEANS[:, None]) @ stabilise(counts + 0 * stabilise.power)
        )
        for output in np.flatnonzero(self.is_whole & (stabilise.power < 1)):
            plain[..., output] += np.interp(
                plain[..., output], undone[:, output], SMALL_MEANS - undone[:, output]
            )
        return plain

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        features, random = self._array(inputs), _generator()
        distances = cdist(self.fitted.regression.whitened(features), self.noise_points)
        sizes = np.sqrt(self.noise.sizes[np.argsort(distances)[:, :NEIGHBOURS]].mean(1))
        noise = sizes[:, None, None, None] * self.noise.draw(len(features), count, random)
        runs = self.fitted.stabilise.undo(self.fitted.mean(features)[:, None] + noise)
        return torch.tensor(np.where(self.is_whole, runs.round(), runs))

    def draw_means(self, inputs: Inputs, count: int, seed: int = 0) -> Tensor:
        """Epistemic draws, by a bootstrap of the residuals. Each draw is one function of the parameters."""
        fitted, features = self.fitted, self._array(inputs)
        moves = fitted.to_days(fitted.regression.resampled(features, count, np.random.default_rng(seed)))
        return torch.tensor(self._expected(fitted.mean(features)[:, None] + moves))


def single_runs(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Each finished run's (run, parameter) values and (run, day, output) curves."""
    scenario, replicate = np.nonzero(~np.isnan(runs.outputs).all((2, 3)))
    return runs.scenarios.values[scenario], runs.outputs[scenario, replicate].astype(float)


def _generator() -> np.random.Generator:
    """From torch's stream, which `Surrogate.predict` seeds."""
    return np.random.default_rng(int(torch.randint(2**62, ())))


def _bridged(curves: np.ndarray) -> np.ndarray:
    if not np.isnan(curves).any():
        return curves
    by_day = pd.DataFrame(np.moveaxis(curves, 1, 0).reshape(curves.shape[1], -1)).interpolate(
        limit_direction="both"
    )
    filled = np.moveaxis(by_day.to_numpy().reshape(curves.shape[1], len(curves), -1), 0, 1)
    typical = np.nansum(filled, axis=0) / np.maximum((~np.isnan(filled)).sum(0), 1)
    return np.where(np.isnan(filled), typical, filled)


@dataclass(frozen=True, eq=False)
class _Fitted:
    """`errors` are the leave-one-out (run, day, output) errors in the region, stabilised like `limits`."""

    regression: KernelRegression
    stabilise: Stabiliser
    in_cosines: np.ndarray
    errors: np.ndarray
    limits: np.ndarray
    scores: np.ndarray

    @classmethod
    def best(cls, features: np.ndarray, curves: np.ndarray, near: int, flags: int) -> "_Fitted":
        """The first `near` runs are those in the non-implausible region."""
        blank, is_signed = KernelRegression.over(features, flags), (curves < 0).any((0, 1))
        size = np.abs(curves[:near]).mean((0, 1)) + 1e-30
        has_steps = (curves == 0).any((0, 1)) | ~(curves % 1).any((0, 1))
        least = np.where(curves > 0, curves, np.inf).min((0, 1)).clip(max=size)
        step = np.where(~(curves % 1).any((0, 1)), 1.0, np.maximum(has_steps * least, LEAST_OFFSET * size))

        def fitted(power: np.ndarray, in_cosines: np.ndarray) -> "_Fitted":
            stabilise = Stabiliser(np.where(is_signed, 1.0, power), COUNT_OFFSET * step)
            stable, slopes = stabilise(curves), stabilise.slope(curves[:near])
            targets = np.where(in_cosines, dct(stable, axis=1, norm="ortho"), stable)
            regression, left_out = blank.fitted(targets.reshape(len(curves), -1))
            errors = _to_days(left_out[:near], in_cosines)
            # The log of an error's size in the output's own units. None is finer than the output's steps.
            variances = (np.square(errors) + np.square(slopes * step) / 12).mean(0)
            scores = (np.log(variances) / 2 - np.log(slopes).mean(0)).sum(0)
            low, high = stable.min(0), stable.max(0)
            limits = np.array([low - OVERSHOOT * (high - low), high + OVERSHOOT * (high - low)])
            return cls(regression, stabilise, in_cosines, errors, limits, scores)

        none = np.zeros(len(size), bool)
        by_day = np.array([fitted(none + power, none).scores for power in POWERS])
        power = np.array(POWERS)[by_day.argmin(0)]
        return fitted(power, fitted(power, ~none).scores < by_day.min(0))

    def score(self) -> float:
        return float(self.scores.sum())

    def to_days(self, columns: np.ndarray) -> np.ndarray:
        return _to_days(columns, self.in_cosines)

    def mean(self, features: np.ndarray) -> np.ndarray:
        return self.to_days(self.regression(features)).clip(*self.limits)


def _to_days(columns: np.ndarray, in_cosines: np.ndarray) -> np.ndarray:
    """Map (..., column) regressed values to (..., day, output)."""
    curves = columns.reshape(*columns.shape[:-1], -1, len(in_cosines))
    return (
        np.where(in_cosines, dct(curves, type=3, axis=-2, norm="ortho"), curves)
        if in_cosines.any()
        else curves
    )


@dataclass(frozen=True, eq=False)
class _Noise:
    """A few (factor, day, output) shapes, and a rest with (day, output) deviations that is AR(1) over days.

    `sizes` is each run's mean squared error, 1 being usual.
    """

    factors: np.ndarray
    rest: np.ndarray
    autocorrelation: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray) -> "_Noise":
        count, spread = len(errors), np.sqrt(np.square(errors).mean(0))
        spread = np.where(spread > 1e-9 * spread.max(0), spread, 0.0)
        standard = (errors / np.where(spread > 0, spread, np.inf)).reshape(count, -1)
        columns = max(int((spread > 0).sum()), 1)
        scores, roots, shapes = np.linalg.svd(standard / np.sqrt(count), full_matrices=False)
        # Independent noise of the variance that is left would reach the Marchenko-Pastur edge by chance.
        left = (np.square(roots).sum() - np.square(roots).cumsum() + np.square(roots)) / columns
        is_real = np.square(roots) > left * (1 + np.sqrt(columns / count)) ** 2
        kept = min(int(np.cumprod(is_real).sum()), count // RUNS_PER_FACTOR, columns // 3)
        rest = (standard - np.sqrt(count) * scores[:, :kept] * roots[:kept] @ shapes[:kept]).reshape(
            errors.shape
        )
        size = np.sqrt(np.square(rest).sum(0) / (count - kept) * columns / (columns - kept))
        scaled = rest / (size + 1e-30)
        lag_one = (scaled[:, 1:] * scaled[:, :-1]).sum((0, 1)) / (np.square(scaled).sum((0, 1)) + 1e-30)
        factors = (roots[:kept, None] * shapes[:kept]).reshape(kept, *spread.shape) * spread
        return cls(factors, size * spread, lag_one.clip(0, 0.99), np.square(standard).sum(1) / columns)

    def draw(self, scenarios: int, count: int, random: np.random.Generator) -> np.ndarray:
        rest = random.normal(size=(scenarios, count, *self.rest.shape))
        for output, correlation in enumerate(self.autocorrelation):
            rest[:, :, 1:, output] *= np.sqrt(1 - correlation**2)
            rest[..., output] = scipy.signal.lfilter([1], [1, -correlation], rest[..., output])
        return rest * self.rest + np.tensordot(
            random.normal(size=(scenarios, count, len(self.factors))), self.factors, 1
        )
