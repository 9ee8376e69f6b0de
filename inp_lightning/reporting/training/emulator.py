"""A stand-in for a surrogate, small enough to live in a page. `templates/explorer.js` evaluates it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from inp_lightning.data.space import ParameterSpace

if TYPE_CHECKING:
    from inp_lightning.surrogates.base import Surrogate

MOST_CENTRES, BAND_CENTRES, CHECKS = 512, 64, 32
BAND_DRAWS, BAND_SMOOTHING = 100, 0.003
MOST_COMPONENTS = 40
STILL = 1e-3
MOST_DAYS, MOST_OUTPUTS = 120, 24


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Cubic radial basis functions with a linear trend, over the principal components of some curves.

    Outputs that are never negative are `rooted`: interpolated as square roots, which keeps them so.
    """

    centres: np.ndarray
    weights: np.ndarray
    components: np.ndarray
    offset: np.ndarray
    rooted: np.ndarray

    @classmethod
    def fit(cls, centres: np.ndarray, curves: np.ndarray, smoothing: float = 1e-9) -> "Interpolant":
        """From (scenario, feature) and (scenario, day, output)."""
        rooted = (curves >= 0).all(axis=(0, 1))
        levels = np.where(rooted, np.sqrt(np.abs(curves)), curves).astype(float)
        offset = levels.mean(axis=0)
        scale = (levels - offset).std(axis=(0, 1)) + 1e-30
        flat = ((levels - offset) / scale).reshape(len(curves), -1)
        scores = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, : min(MOST_COMPONENTS, flat.shape[1])]
        terms, count = _terms(centres, centres), len(centres)
        trend = terms[:, count:]
        # The small ridge on the trend copes with one-hot and constant features.
        system = np.block([[terms], [trend.T, -1e-9 * np.eye(trend.shape[1])]])
        system[:count, :count] += smoothing * np.eye(count)
        weights = np.linalg.solve(system, np.pad(scores, [(0, trend.shape[1]), (0, 0)]))
        components = (scores.T @ flat).reshape(-1, *offset.shape) * scale
        return cls(*(part.astype("<f4") for part in (centres, weights, components, offset, rooted)))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        levels = self.offset + np.tensordot(_terms(features, self.centres) @ self.weights, self.components, 1)
        return np.where(self.rooted, levels.clip(0) ** 2, levels)


def encoded(**arrays: np.ndarray) -> dict[str, str]:
    return {name: base64.b64encode(each.astype("<f4").tobytes()).decode() for name, each in arrays.items()}


def output_facts(
    names: Sequence[str], drawn: np.ndarray, exact: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[dict[str, Any]]:
    """Each output's axis, and the error of what the page has `drawn`. All are (scenario, day, output)."""
    return [
        {
            "name": name,
            "error": float(np.abs(drawn - exact)[..., index].mean()),
            "size": float(np.abs(exact[..., index]).mean()),
            "non_negative": bool(low[..., index].min() >= 0),
            "low": float(low[..., index].min()),
            "high": float(high[..., index].max()),
        }
        for index, name in enumerate(names)
    ]


def build_emulator(surrogate: "Surrogate") -> dict[str, Any]:
    """What the page's sliders need, with the stand-in's `error` against the surrogate at new scenarios."""
    problem, space = surrogate.problem, surrogate.problem.space
    days = np.unique(np.linspace(0, len(problem.days) - 1, MOST_DAYS).round().astype(int))

    outputs = _varying_first(surrogate.predict_mean(space.design(CHECKS, seed=2)))[:MOST_OUTPUTS]

    def shown(curves: np.ndarray) -> np.ndarray:
        return curves[:, days][..., outputs]

    values = np.unique(space.design(min(MOST_CENTRES, 16 * 4**space.feature_count), seed=0), axis=0)
    means = shown(surrogate.predict_mean(values))
    mean = Interpolant.fit(features(space, values), means)

    # Intervals need sampled runs, so they come from fewer scenarios, as distances from the mean.
    values = np.unique(space.design(BAND_CENTRES, seed=1), axis=0)
    prediction, centre = surrogate.predict(values, BAND_DRAWS), shown(surrogate.predict_mean(values))
    low, high = (shown(ends) for ends in np.quantile(prediction.draws, (0.05, 0.95), axis=1))
    below, above = (
        Interpolant.fit(features(space, values), reach.clip(0), BAND_SMOOTHING)
        for reach in (centre - low, high - centre)
    )

    values = space.design(CHECKS, seed=2)
    exact = shown(surrogate.predict_mean(values))
    names, drawn = [problem.outputs[output] for output in outputs], mean(features(space, values))
    return {
        "parameters": space.to_json(),
        "days": [float(problem.days[day]) for day in days],
        "outputs": output_facts(
            names, drawn, exact, np.concatenate([low, means]), np.concatenate([high, means])
        ),
        "curves": {
            name: encoded(**vars(each))
            for name, each in {"mean": mean, "below": below, "above": above}.items()
        },
    }


def _varying_first(curves: np.ndarray) -> np.ndarray:
    """The outputs in their order, but for those that the parameters do not move, which go last."""
    is_still = np.ptp(curves, axis=0).max(axis=0) <= STILL * np.abs(curves).max(axis=(0, 1))
    return np.argsort(is_still, kind="stable")


def features(space: ParameterSpace, values: np.ndarray) -> np.ndarray:
    """Unit coordinates, with a column for each choice of a category."""
    return np.column_stack(
        [
            column[:, None] == np.arange(len(parameter.choices))
            if parameter.choices
            else parameter.to_unit(column)
            for parameter, column in zip(space, values.T, strict=True)
        ]
    ).astype(float)


def _terms(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.column_stack([cdist(points, centres) ** 3, np.ones(len(points)), points])
