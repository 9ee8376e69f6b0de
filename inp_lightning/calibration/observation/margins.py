"""The readings that a normal likelihood would wrong: small counts, values known only by bounds, and surveys.

Each has its own distribution about the mean curve: negative binomial, binomial or normal, or the chance of its
interval. They are multiplied as if independent but for one common factor, so those that are not stay with the normal
likelihood where they can. What correlation is left lowers their weight, as in a composite likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammaln, log_ndtr

from inp_lightning.calibration.observation.likelihood import PredictiveCovariance

SMALL_COUNT, TINY_COUNT = 10.0, 3.0  # expected, below which a count is not quite normal, and far from it
NEAR_BOUND = 3.0  # times the highest count that is hidden
LARGEST_COUNT = 1000.0  # expected, above which the chance of an interval is the normal one
LEAST_DISPERSION = 0.5  # of Poisson's variance. A simulator that varies less is taken at its word
MOST_INFLATION = 1.5  # of a reading's variance, over what is left once the others are known
MOST_DESIGN_EFFECT = 3.0
QUIET = 0.1  # counts expected, below which sampled runs may happen not to vary
LEAST_OWN_SHARE = 0.05  # of a variance, once what readings have in common is taken out
LEAST_LEVEL_ERROR, LARGEST_STEP, LARGEST_MOVE = 0.01, 0.15, 0.5  # in the logarithm of the common factor
NOISES = (
    0.0,
    0.12,
    0.35,
    0.9,
)  # reporting noises, of which the nearest stands in for each of the normal grid
BACKGROUND = 0.005  # counts, which keep a report possible where the surrogate expects none
STRAY = 1e-4  # the chance of a count that has nothing to do with the curve, such as a backlog
KNOTS = np.linspace(-8, 8, 513)  # inverse hyperbolic sines of the mean's distance from a value, in deviations


@dataclass(frozen=True, eq=False)
class Margins:
    """The log likelihood of some `rows` of one output's readings, as a (noise, row, knot) `table` over their means.

    The means share an unknown factor, whose logarithm has the deviation `level_error`.
    """

    rows: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    table: np.ndarray
    noises: np.ndarray
    level_error: float

    @classmethod
    def of(
        cls, predictive: PredictiveCovariance, added: np.ndarray, reporting_noise: float | None
    ) -> "list[Margins]":
        """One for each output that needs it. `added` is the covariance beyond the predictive one."""
        readings = predictive.readings
        level = predictive.run_mean
        slope = predictive.stabilise.slope(predictive.level)
        covariance = (
            predictive.run_covariance + np.diag(predictive.late_variance) + added / np.outer(slope, slope)
        )
        variance = covariance.diagonal().clip(0)
        noises, found = np.array(NOISES if reporting_noise is None else [reporting_noise]), []
        for rows, dependence in _chosen(
            predictive, covariance + np.diag(predictive.stated_variance), variance
        ):
            unit, value = predictive.count_unit[rows], readings.values[rows]
            deviation = np.sqrt(variance + predictive.stated_variance)[rows] + 1e-9 * level[rows] + 1e-30
            width = np.nan_to_num(readings.upper - readings.lower, posinf=0)[rows]
            spread = np.max([deviation, np.sqrt(unit * (np.abs(value) + unit)), width / 4], axis=0)
            centre, scale = _root(value), spread / 2 / np.sqrt(np.abs(value) + spread)
            roots = centre[:, None] + scale[:, None] * np.sinh(KNOTS)
            own = np.maximum(variance - dependence.shared * level**2, LEAST_OWN_SHARE * variance)
            table = [
                _log_likelihoods(
                    predictive,
                    rows,
                    roots * np.abs(roots),
                    own + (noise * level * ~readings.has_own_error) ** 2,
                )
                for noise in noises
            ]
            level_error = float(np.sqrt(dependence.shared + dependence.told_by_others))
            found.append(
                cls(rows, centre, scale, np.array(table) / dependence.design_effect, noises, level_error)
            )
        return found

    def __call__(self, means: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """Map (scenario, reading) means to the (scenario, noise) log likelihood under these reporting noises."""
        roots = _root(np.nan_to_num(means[:, self.rows]))
        if self.level_error <= LEAST_LEVEL_ERROR:
            logs = self._looked_up(self.table, roots)
        else:
            # The factor is integrated out by Laplace's method, after a Newton step towards its likeliest value.
            shift = self._parabola(self.table[:1], roots, np.zeros(len(roots)))[0][0]
            logs = self._parabola(self.table, roots, shift)[1]
        return logs[np.abs(noises[:, None] - self.noises).argmin(1)].T

    def _parabola(
        self, table: np.ndarray, roots: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Through three log factors near `shift`: the (noise, scenario) move to its top, and its log integral."""
        step, prior = min(self.level_error, LARGEST_STEP), self.level_error**-2
        low, logs, high = (
            self._looked_up(table, roots * np.exp((shift[:, None] + side) / 2)) for side in (-step, 0, step)
        )
        slope = (high - low) / (2 * step) - prior * shift
        precision = (2 * logs - low - high).clip(0) / step**2 + prior
        move = (slope / precision).clip(-LARGEST_MOVE, LARGEST_MOVE)
        return move, logs + slope * move - (
            precision * move**2 + prior * shift**2 + np.log(precision / prior)
        ) / 2

    def _looked_up(self, table: np.ndarray, roots: np.ndarray) -> np.ndarray:
        place = (np.arcsinh((roots - self.centre) / self.scale) - KNOTS[0]) / (KNOTS[1] - KNOTS[0])
        knot = place.clip(0, len(KNOTS) - 2).astype(int)
        cells, share = knot + len(KNOTS) * np.arange(len(self.rows)), (place - knot).clip(0, 1)
        return np.array(
            [(each.take(cells) * (1 - share) + each.take(cells + 1) * share).sum(1) for each in table]
        )


def _root(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.sqrt(np.abs(values))


class _Dependence(NamedTuple):
    """How some readings vary together. `shared` is the variance of their common log factor.

    `told_by_others` is a further variance of it, which keeps what the other readings say of that level from
    counting twice. `design_effect` is the inflation of variance that is left, in a trend.
    """

    shared: float
    told_by_others: float
    design_effect: float

    @classmethod
    def of(cls, correlation: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> "_Dependence":
        """`loadings` are the readings' moves, in deviations, with the logarithm of their level."""
        own, moves = correlation[np.ix_(rows, rows)], loadings[rows]
        information = (moves**2).sum()
        pairs = information**2 - (moves**4).sum()
        shared = max((moves @ own @ moves - information) / pairs, 0) if pairs > 1e-6 * information**2 else 0.0
        links = correlation[np.ix_(~rows, rows)] @ moves
        told = links @ np.linalg.solve(correlation[np.ix_(~rows, ~rows)], links) / (moves @ own @ moves)
        days = np.arange(len(moves))
        trend = moves * (days - days @ moves**2 / information)
        left = (1 - shared * moves**2).clip(LEAST_OWN_SHARE)
        effect = trend @ own @ trend / (trend**2 @ left) if trend.any() else 1.0
        told = min(told, 1 - LEAST_OWN_SHARE)
        return cls(shared, (shared + 1 / information) * told / (1 - told), max(effect, 1))


def _chosen(
    predictive: PredictiveCovariance, covariance: np.ndarray, variance: np.ndarray
) -> Iterator[tuple[np.ndarray, _Dependence]]:
    readings, level, unit = predictive.readings, predictive.run_mean, predictive.count_unit
    is_small = (level < SMALL_COUNT * unit) & _varies_as_count(level, variance, unit)
    is_wanted = is_small | (predictive.stated_variance > variance)
    if not (is_wanted | readings.is_bounded).any():
        return
    covariance = covariance + np.diag(QUIET * unit**2 * (level < QUIET * unit) + 1e-6 * variance + 1e-300)
    deviations = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = covariance / np.outer(deviations, deviations)
    inflation, loadings = np.linalg.inv(correlation).diagonal(), (level / deviations).clip(1e-6, 1e6)
    for output in np.unique(readings.outputs):
        own = readings.outputs == output
        # Values beside hidden ones were shown for being high, so all must weigh alike.
        hidden = readings.upper[own & np.isfinite(readings.upper)].max(initial=-np.inf)
        is_forced = own & (readings.is_bounded | (level < NEAR_BOUND * hidden))
        wanted = own & is_wanted
        if (own & ~is_wanted).any():
            # Days that are as silent as expected tell the normal likelihood that there are no stray reports.
            wanted &= ~((level < QUIET * unit) & (readings.values == 0))
        wanted &= wanted.any() and np.quantile(inflation[wanted], 0.75) < MOST_INFLATION
        for rows in filter(np.any, (is_forced | wanted, is_forced)):
            dependence = _Dependence.of(correlation, loadings, rows)
            if rows is is_forced or dependence.design_effect <= MOST_DESIGN_EFFECT:
                yield np.flatnonzero(rows), dependence
                break


def far_from_normal(predictive: PredictiveCovariance) -> list[int]:
    """The rows in which a normal likelihood would take plain chance for an error of reporting."""
    level, unit = predictive.run_mean, predictive.count_unit
    is_tiny = (level < TINY_COUNT * unit) & _varies_as_count(
        level, predictive.run_covariance.diagonal(), unit
    )
    return np.flatnonzero(is_tiny | predictive.readings.is_bounded).tolist()


def _varies_as_count(level: np.ndarray, variance: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return variance >= LEAST_DISPERSION * unit * (level - QUIET * unit)


def _log_likelihoods(
    predictive: PredictiveCovariance, rows: np.ndarray, means: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """At (row, knot) means. `variance` is that of each reading at the anchors, before any error of its own."""
    readings = predictive.readings
    columns = (readings.values, readings.lower, readings.upper, readings.sample_sizes, predictive.count_unit)
    value, lower, upper, size, unit, level, variance, stated = (
        each[rows, None] for each in (*columns, predictive.run_mean, variance, predictive.stated_variance)
    )
    deviation = np.sqrt(variance + stated) + 1e-9 * level + 1e-30
    logs = -np.square((value - means) / deviation) / 2 - np.log(deviation)
    at = np.flatnonzero(readings.is_bounded[rows])
    floor = np.where(lower[at] > 0, lower[at] - unit[at] / 2, -np.inf)
    logs[at] = _normal_interval(
        *((edge - means[at]) / deviation[at] for edge in (floor, upper[at] + unit[at] / 2))
    )
    at = np.flatnonzero((size[:, 0] > 0) & ~readings.is_bounded[rows])
    logs[at] = _binomial(value[at], size[at], means[at], 1 + variance[at] / stated[at])
    is_count = (unit > 0) & (level < LARGEST_COUNT * unit) & (value >= 0)
    at = np.flatnonzero(is_count & _varies_as_count(level, variance, unit))
    expected = level[at] / unit[at] + BACKGROUND
    shape = expected**2 / (variance[at] / unit[at] ** 2 - expected).clip(1e-6 * expected**2)
    counts = (np.where(np.isnan(edge[at]), value[at], edge[at]) / unit[at] for edge in (lower, upper))
    logs[at] = _negative_binomial(*counts, means[at].clip(0) / unit[at] + BACKGROUND, shape)  # type: ignore[call-arg]
    return logs


def _normal_interval(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    return log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)) + 1e-300)


def _binomial(share: np.ndarray, size: np.ndarray, means: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """Less its value at the `share` itself. The sample counts for less where the runs vary too."""
    chance, seen = (each.clip(1e-9, 1 - 1e-9) for each in (means, share))
    logs = share * np.log(chance / seen) + (1 - share) * np.log((1 - chance) / (1 - seen))
    return size / inflation * logs - np.log(inflation) / 2


def _negative_binomial(low: np.ndarray, high: np.ndarray, means: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The log chance of a count from `low` to `high`."""
    low, high, odds = low.round(), high.round(), means / (means + shape)
    logs = (
        gammaln(low + shape)
        - gammaln(shape)
        - gammaln(low + 1)
        + low * np.log(odds)
        + shape * np.log1p(-odds)
    )
    at = np.flatnonzero(high > low)

    def at_least(count: np.ndarray) -> np.ndarray:
        return np.where(
            np.isinf(count), 0, np.where(count > 0, betainc(count.clip(1, 1e12), shape[at], odds[at]), 1)
        )

    logs[at] = np.log((at_least(low[at]) - at_least(high[at] + 1)).clip(1e-300))
    return np.logaddexp(logs, np.log(STRAY * (1 / (low + 1) - 1 / (high + 2))))
