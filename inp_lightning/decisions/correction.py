"""What real runs near the best policy show of the surrogate's error in the very quantities that decide it.

For the objective and for each condition's slack, a real run less the surrogate's mean is

    discrepancy(scenario) + spread * deviation(scenario) * noise,

where the discrepancy is a constant plus a Gaussian process (Kennedy and O'Hagan, 2001), and `deviation` is that of
the surrogate's own runs. The process's size and length, and `spread`, are averaged over a grid by their evidence.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from inp_lightning.data.space import ParameterSpace

FEWEST_RUNS = 4
MOST_RUNS = 400  # the latest, since the cost is cubic
ATOM = 0.5  # the share of runs with one value, from which a shift and a stretch cannot describe them
LENGTHS = (0.1, 0.2, 0.4, 0.8)  # as the root mean square over the parameters that vary, in their ranges
SIZES = 2.0 ** np.arange(-1, 5)  # of the process, in deviations
SPREADS = 2.0 ** np.arange(-3, 3.1, 0.125)
SPREAD_PRIOR = 0.5  # the deviation of its logarithm
CONSTANT_SIZE = 4  # in deviations, or in residuals if those are larger
LEAST_DEVIATION = 0.1  # of the typical one
LEAST_WEIGHT = 0.005  # of a size and length that is kept


class Discrepancy:
    """One quantity's, from (run, parameter) `unit` coordinates, and (run,) `residuals` and `deviations`."""

    def __init__(self, unit: np.ndarray, residuals: np.ndarray, deviations: np.ndarray) -> None:
        self.unit, typical = unit, float(np.sqrt(np.mean(deviations**2))) or float(np.abs(residuals).mean())
        self.scale = typical or 1.0
        deviations, residuals = (deviations / self.scale).clip(LEAST_DEVIATION), residuals / self.scale
        self.constant = CONSTANT_SIZE**2 * max(1.0, float(np.mean(residuals**2)))
        models, evidence = [], []
        for length, size in product(LENGTHS, SIZES):
            kernel = self._kernel(unit, length, size) / np.outer(deviations, deviations)
            eigenvalues, vectors = np.linalg.eigh(kernel)
            basis, variances = vectors / deviations[:, None], eigenvalues.clip(0) + SPREADS[:, None] ** 2
            modes = residuals @ basis
            fit = (modes**2 / variances + np.log(variances)).sum(1) + (np.log(SPREADS) / SPREAD_PRIOR) ** 2
            models.append((length, size, basis, modes, 1 / variances))
            evidence.append(-fit / 2)
        weights = softmax(np.array(evidence))
        self.spread = float(weights.sum(0) @ SPREADS)
        self.spread_variance = float(weights.sum(0) @ (SPREADS - self.spread) ** 2)
        self.models = []
        for (length, size, basis, modes, precisions), each in zip(models, weights, strict=True):
            if (weight := each.sum()) > LEAST_WEIGHT:
                precision = each @ precisions / weight
                self.models.append(
                    (weight, length, size, basis @ (precision * modes), basis * precision**0.5)
                )

    def _kernel(self, unit: np.ndarray, length: float, size: float) -> np.ndarray:
        """A constant and a Matern 3/2 process, between `unit` and the runs."""
        distances = 3**0.5 * cdist(unit, self.unit) / length
        return np.asarray(self.constant + size**2 * (1 + distances) * np.exp(-distances))

    def at(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and variance at (scenario, parameter) unit coordinates."""
        total, first, second = 0.0, np.zeros(len(unit)), np.zeros(len(unit))
        for weight, length, size, coefficients, root in self.models:
            kernel = self._kernel(unit, length, size)
            mean, variance = kernel @ coefficients, self.constant + size**2 - ((kernel @ root) ** 2).sum(1)
            total = total + weight
            first = first + weight * mean
            second = second + weight * (variance + mean**2)
        return self.scale * first / total, self.scale**2 * (second / total - (first / total) ** 2).clip(0)


@dataclass(frozen=True, eq=False)
class Correction:
    """A discrepancy for each quantity that the runs can correct. Unit coordinates are scaled by `shrink`."""

    space: ParameterSpace
    shrink: float
    discrepancies: dict[int, Discrepancy]

    @classmethod
    def fit(
        cls, space: ParameterSpace, values: np.ndarray, real: np.ndarray, predicted: np.ndarray
    ) -> "Correction":
        """From (run, parameter) values, their (run, quantity) outcomes, and the surrogate's (run, draw, quantity)."""
        values, real, predicted = values[-MOST_RUNS:], real[-MOST_RUNS:], predicted[-MOST_RUNS:]
        unit = space.to_unit(values)
        shrink, found = max(int((np.ptp(unit, axis=0) > 0).sum()), 1) ** -0.5, {}
        means, variances = _moments(predicted, 1)
        residuals, deviations = real - means[:, 0], np.sqrt(variances[:, 0])
        for index, is_known in enumerate(np.isfinite(residuals).T):
            counts = np.unique(real[is_known, index], return_counts=True)[1]
            is_exact = np.allclose(predicted[is_known, :, index], real[is_known, index, None], 1e-9, 0)
            if is_known.sum() >= FEWEST_RUNS and counts.max() < ATOM * is_known.sum() and not is_exact:
                known = unit[is_known] * shrink, residuals[is_known, index], deviations[is_known, index]
                found[index] = Discrepancy(*known)
        return cls(space, shrink, found)

    def apply(
        self, values: np.ndarray, outcomes: np.ndarray, central: np.ndarray, probit: float
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Correct (policy, draw, run, quantity) `outcomes`, given the `central` ones of the mean curves.

        Also gives, for each corrected quantity, the (policy, draw, 1) deviation of the error that is left in
        its quantile at `probit`.
        """
        unit, shape = self.space.to_unit(values).reshape(-1, len(self.space)) * self.shrink, values.shape[:-1]
        corrected, errors = outcomes.copy(), {}
        for index, discrepancy in self.discrepancies.items():
            shift, variance = (each.reshape(shape) for each in discrepancy.at(unit))
            with np.errstate(invalid="ignore"):
                noise = outcomes[..., index] - central[..., index]
            bias, predicted = _moments(noise, (1, 2))
            noise, predicted = np.where(np.isfinite(noise), noise - bias, 0), np.nan_to_num(predicted) + 1e-30
            variance = variance + probit**2 * discrepancy.spread_variance * predicted
            stretch = np.sqrt(discrepancy.spread**2 + variance / predicted)
            corrected[..., index] += shift + (stretch - 1) * noise
            errors[index] = np.sqrt(variance)
        return corrected, errors


def _moments(samples: np.ndarray, axes: int | tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the finite samples. Both are NaN where there is none."""
    is_finite = np.isfinite(samples)
    counts = is_finite.sum(axes, keepdims=True)
    with np.errstate(invalid="ignore"):
        mean = samples.sum(axes, keepdims=True, where=is_finite) / counts
        return mean, ((samples - mean) ** 2).sum(axes, keepdims=True, where=is_finite) / counts
