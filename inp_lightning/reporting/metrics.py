"""How well a prediction matches simulated runs. A NaN in the runs is a gap, and counts nowhere."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from inp_lightning.data.places import Places
from inp_lightning.data.runs import Runs
from inp_lightning.surrogates.prediction import Prediction

ACTIVE_LEVEL = 10
FEWEST_TO_PAIR = 8
FEWEST_ROUGH_DAYS, ROUGHNESS = 8, 0.5  # second differences over errors. White noise has 2.4
COVERAGE_PERCENTS = (50, 80, 90, 95)


class Scorecard:
    """Each metric's mean over replicates and days, which can then be read by scenario, by output or in all."""

    def __init__(self, prediction: Prediction, runs: Runs, places: Places | None = None) -> None:
        """With `places`, a field counts as one output."""
        if np.delete(prediction.draws.shape, 1).tolist() != np.delete(runs.outputs.shape, 1).tolist():
            raise ValueError(f"Draws of shape {prediction.draws.shape} do not match {runs.outputs.shape}.")
        scenarios = [_terms(*pair) for pair in zip(prediction.draws, runs.outputs, strict=True)]
        # Sums and counts, as (scenario, 2, output), weigh every simulated value equally despite gaps.
        self._tallies = {name: np.array([terms[name] for terms in scenarios]) for name in scenarios[0]}
        if places:
            self._tallies = {name: places.totals(tally) for name, tally in self._tallies.items()}

    def overall(self) -> dict[str, float]:
        return {name: float(_ratio(*tally.sum(axis=(0, 2)))) for name, tally in self._tallies.items()}

    def by_output(self) -> dict[str, np.ndarray]:
        return {name: _ratio(*tally.sum(axis=0)) for name, tally in self._tallies.items()}

    def by_scenario(self) -> dict[str, np.ndarray]:
        return {name: _ratio(*tally.sum(axis=2).T) for name, tally in self._tallies.items()}

    def by_scenario_and_output(self, name: str) -> np.ndarray:
        return _ratio(*self._tallies[name].swapaxes(0, 1))


def score(prediction: Prediction, runs: Runs) -> dict[str, float]:
    """Means over scenarios, replicates, days and outputs. A metric with nothing to average is NaN.

    `mae` is that of the predicted median, and `sampled_mae` that of one sampled curve, as the paper has it.
    `coverage_90` is the share of values in the central 90% interval, and `active_coverage_90` the same on days
    whose runs average 10 or more. `noise_floor` estimates the `mae` of the simulator's true median.
    """
    return Scorecard(prediction, runs).overall()


def relative_errors(by_output: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """`mae` and `noise_floor` over `blind_mae`, averaged over the outputs that vary, so that units play no part."""
    mae, floor, blind = (
        np.asarray(by_output[name], dtype=float) for name in ("mae", "noise_floor", "blind_mae")
    )
    if not (varies := blind > 0).any():
        return {"relative_mae": math.nan, "relative_noise_floor": math.nan}
    shares = (float((errors[varies] / blind[varies]).mean()) for errors in (mae, floor))
    return dict(zip(("relative_mae", "relative_noise_floor"), shares, strict=True))


def difference_coverage(prediction: Prediction, runs: Runs, places: np.ndarray) -> float:
    """How often 90% intervals hold the difference between a run and one of the nearest other scenario, in each output's
    sum and peak. `places` (scenario, column) say which are near. Pairs with no day in common count nowhere.
    """
    if len(runs) < FEWEST_TO_PAIR:
        return math.nan
    distances = cdist(places, places) + np.diag(np.full(len(runs), np.inf))
    held = []
    for pair in map(list, {tuple(sorted(each)) for each in enumerate(distances.argmin(1))}):
        real = runs.outputs[pair, :1]
        seen = ~np.isnan(real).any((0, 1))
        sides = np.concatenate([real, prediction.draws[pair]], axis=1)[..., seen.any(0)]
        seen = seen[:, seen.any(0)]
        for summaries in (np.where(seen, sides, 0).sum(2), np.where(seen, sides, -np.inf).max(2)):
            true, *drawn = summaries[0] - summaries[1]
            low, high = np.quantile(drawn, (0.05, 0.95), axis=0)
            held += list(((low <= true) & (true <= high))[low < high])
    return float(np.mean(held)) if held else math.nan


def shows_noise(prediction: Prediction, runs: Runs) -> bool:
    """Whether replicates differ, an output counts, or errors are rough from day to day as a simulator's noise is."""
    outputs = runs.outputs
    varies = np.nanmax(outputs, axis=(0, 1, 2), initial=-np.inf) > np.nanmin(
        outputs, axis=(0, 1, 2), initial=np.inf
    )
    if (is_replicated := (~np.isnan(outputs)).sum(1) > 1).any():
        return bool((np.fmax.reduce(outputs, 1) > np.fmin.reduce(outputs, 1))[is_replicated].any())
    if (varies & ~(np.nan_to_num(outputs) % 1).any((0, 1, 2))).any():
        return True
    errors = np.nan_to_num(outputs[:, 0] - prediction.median)
    bends = np.abs(np.diff(errors, 2, axis=1)).sum((0, 1))
    return outputs.shape[2] >= FEWEST_ROUGH_DAYS and bool(
        (bends > ROUGHNESS * np.abs(errors).sum((0, 1))).any()
    )


def _terms(draws: np.ndarray, runs: np.ndarray) -> dict[str, np.ndarray]:
    """One scenario's tallies, from (draw, day, output) and (replicate, day, output)."""
    ordered = np.sort(np.moveaxis(draws, 0, -1), axis=-1)
    count, seen = len(draws), ~np.isnan(runs)
    distance = np.array(
        [np.abs(ordered - run[..., None].astype(ordered.dtype)).mean(axis=-1) for run in runs]
    )
    # Half the mean gap between two distinct draws, which makes CRPS unbiased (Ferro 2014).
    half_spread = ordered @ (2.0 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    terms = {
        "mae": _tally(np.abs(_quantile(ordered, 0.5) - runs), seen),
        "sampled_mae": _tally(distance, seen),
        "crps": _tally(distance - half_spread, seen),
        "noise_floor": _tally(
            _noise(runs), seen.sum(axis=0) > np.maximum(np.arange(len(runs)), 1)[:, None, None]
        ),
    }
    active = seen & (_ratio(np.nansum(runs, axis=0), seen.sum(axis=0)) >= ACTIVE_LEVEL)
    # At the draws' precision, or a constant such as 0.1 would fall outside its own interval.
    rounded = runs.astype(ordered.dtype) if ordered.dtype.kind == "f" else runs
    for percent in COVERAGE_PERCENTS:
        low, high = (_quantile(ordered, 0.5 + side * percent / 200) for side in (-1, 1))
        inside = (low <= rounded) & (rounded <= high)
        terms[f"coverage_{percent}"] = _tally(inside, seen)
        terms[f"active_coverage_{percent}"] = _tally(inside, active)
    return terms


def _noise(runs: np.ndarray) -> np.ndarray:
    """Each run's distance from the true median, by rank among its replicates.

    The median of all replicates is too near and that of the others too far, by about as much. This is the
    mean of the two distances.
    """
    ordered = np.sort(runs, axis=0)  # gaps go last
    count, rank = (~np.isnan(runs)).sum(axis=0, keepdims=True), np.arange(len(runs))[:, None, None]

    def at(place: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, place.clip(0, len(runs) - 1), axis=0)

    of_all = (at((count - 1) // 2) + at(count // 2)) / 2
    of_others = sum(at(place + (place >= rank)) for place in ((count - 2) // 2, (count - 1) // 2)) / 2
    return (np.abs(ordered - of_all) + np.abs(ordered - of_others)) / 2


def _quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    """`np.quantile` of a sorted last axis, without sorting it again."""
    place = level * (ordered.shape[-1] - 1)
    below, above = (ordered[..., int(index)].astype(float) for index in (np.floor(place), np.ceil(place)))
    return below + (place % 1) * (above - below)


def _tally(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return np.array([np.where(counted, values, 0).sum(axis=(0, 1), dtype=float), counted.sum(axis=(0, 1))])


def _ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / np.where(count > 0, count, np.nan)
