"""Whether the runs contradict a declared input: a parameter must not matter before it has touched any input."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import stdtr

from inp_lightning.data.inputs import TRIAL_SCENARIOS, TimedInput, on_days
from inp_lightning.data.space import ParameterSpace

FALSE_ALARMS = 3e-4  # the chance of one in a round, were the regressions exact
LEAST_EFFECT = 0.03  # of an output's spread on that day
TESTED_DAYS, MOST_OUTPUTS, MOST_SCENARIOS = 12, 8, 400
FEWEST_SCENARIOS, SCENARIOS_PER_TERM, MOST_TERMS = 8, 3, 16
FEWEST_LEVELS = 5  # a count that is nearly always 0 is too far from normal
LAG = 0.1  # of the horizon
LEADS = (0.05, 0.15)  # of the horizon
LOG_CUSHION = 0.1  # of an output's median on that day
ROUNDING = 1e-9


@dataclass(frozen=True)
class Contradiction:
    """All three are indices. The `output` depends on the `parameter` on that `day`, and should not yet."""

    parameter: int
    day: int
    output: int


def contradictions(
    inputs: Sequence[TimedInput],
    space: ParameterSpace,
    days: Sequence[float],
    values: np.ndarray,
    features: np.ndarray,
    means: np.ndarray,
) -> list[Contradiction]:
    """Test (scenario, day, output) `means`, NaN at gaps, against each parameter that is behind an input.

    On a day, it takes the scenarios in which that parameter has yet to act. It regresses an output on the parameters
    that have acted, and asks whether this one, or the input's coming days, explain what is left.
    """
    values, features, means = (each[:MOST_SCENARIOS] for each in (values, features, means))
    courses, owners = on_days(inputs, values, days), np.asarray(space.feature_owners)
    behind = sorted({index for each in inputs for index in each.parameters if np.ptp(values[:, index])})
    idle = {index: _idle(inputs, space, days, values, courses, index) for index in behind}
    outputs = np.argsort(-np.nan_to_num(np.abs(means)).mean((0, 1)), kind="stable")[:MOST_OUTPUTS]
    tests = []
    for index in behind:
        own = courses[..., [index in each.parameters for each in inputs]]
        for day in _spread_over(np.flatnonzero(idle[index].sum(0) >= FEWEST_SCENARIOS)):
            for output in outputs:
                rows = idle[index][:, day] & np.isfinite(means[:, day, output])
                if rows.sum() < FEWEST_SCENARIOS or len(np.unique(means[rows, day, output])) < FEWEST_LEVELS:
                    continue
                waiting = [other for other in behind if idle[other][rows, day].all()]
                allowed = features[rows][:, ~np.isin(owners, waiting)]
                suspects = features[rows][:, owners == index]
                target = _linked(means[rows, day, output])
                chances = _chances(target, allowed, suspects)
                if all(
                    other in waiting
                    for each in inputs
                    if index in each.parameters
                    for other in each.parameters
                ):
                    # A run's earlier level takes its luck so far out of the comparison.
                    earlier = np.nan_to_num(means[rows, max(day - math.ceil(LAG * len(days)), 0), output])
                    allowed = np.column_stack([allowed, _linked(earlier)]) if day else allowed
                    chances += _chances(target, allowed, np.column_stack([*_leads(own[rows], day)]))
                tests += [(chance, Contradiction(index, int(day), int(output))) for chance in chances]
    failed = sorted(
        (each for each in tests if each[0] < FALSE_ALARMS / len(tests)), key=lambda each: -each[0]
    )
    return list({found.parameter: found for _, found in failed}.values())


def without_effect(inputs: Sequence[TimedInput], space: ParameterSpace, days: Sequence[float]) -> list[int]:
    """The parameters of each input that is the same in all scenarios, as where its dates are in another unit."""
    values = space.design(TRIAL_SCENARIOS, seed=0)
    is_still = ~np.ptp(on_days(inputs, values, days), axis=0).any(0)
    return [
        index for each in compress(inputs, is_still) for index in each.parameters if np.ptp(values[:, index])
    ]


def _idle(
    inputs: Sequence[TimedInput],
    space: ParameterSpace,
    days: Sequence[float],
    values: np.ndarray,
    courses: np.ndarray,
    index: int,
) -> np.ndarray:
    """(scenario, day): where the inputs so far are as they would be with this parameter at one end of its range."""
    masks = []
    for end in (values[:, index].min(), values[:, index].max()):
        moved = values.copy()
        moved[:, index] = end
        differs = (
            np.abs(on_days(inputs, moved, days) - courses) > ROUNDING * np.abs(courses).max((0, 1))
        ).any(-1)
        masks.append(differs.cumsum(1) == 0)
    return max(masks, key=np.sum)


def _spread_over(days: np.ndarray) -> np.ndarray:
    return days[np.unique(np.linspace(len(days) - 1, 0, min(TESTED_DAYS, len(days))).round().astype(int))]


def _leads(courses: np.ndarray, day: int) -> Iterator[np.ndarray]:
    """What the inputs would have added up to by this day, had they come earlier."""
    for lead in LEADS:
        ahead = courses[:, day : day + 1 + max(round(lead * courses.shape[1]), 1)] - courses[:, day, None]
        yield from ahead.sum(1).T


def _linked(levels: np.ndarray) -> np.ndarray:
    if levels.min() < 0:
        return levels
    return np.log(levels + LOG_CUSHION * (np.median(levels) or levels.mean() or 1))


def _chances(target: np.ndarray, allowed: np.ndarray, suspects: np.ndarray) -> list[float]:
    """For each suspect, the chance of so close a fit, even without the scenario that speaks most against it."""
    basis, chances = _explaining(target, allowed - allowed.mean(0)), []
    for suspect in suspects.T:
        left, own = _unexplained(basis, np.column_stack([target, suspect])).T
        kept = np.arange(len(target)) != np.argmax(np.abs(left * own))
        left, own = _unexplained(basis[kept], np.column_stack([target, suspect])[kept]).T
        freedom = kept.sum() - basis.shape[1] - 1
        effect = abs(left @ own) / (np.linalg.norm(own) + 1e-300)
        if (
            own.std() <= ROUNDING * np.abs(suspect).max()
            or effect < LEAST_EFFECT * target.std() * kept.sum() ** 0.5
        ):
            chances.append(1.0)
        else:
            noise = max(left @ left - effect**2, 1e-300) / freedom
            chances.append(2 * stdtr(freedom, -effect / noise**0.5))
    return chances


def _explaining(target: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """A constant, and the terms that each lower the Bayesian information criterion. Products join once their
    factors have.
    """
    count, basis, terms = len(target), np.ones((len(target), 1)), allowed
    while terms.shape[1] and basis.shape[1] < min(count / SCENARIOS_PER_TERM, MOST_TERMS):
        left, free = _unexplained(basis, target[:, None])[:, 0], _unexplained(basis, terms)
        shares = (left @ free) ** 2 / ((free**2).sum(0) * (left @ left) + ROUNDING**2)
        if shares.max() < 1 - count ** (-1 / count):
            break
        basis = np.column_stack([basis, terms[:, shares.argmax()]])
        terms = np.column_stack([terms, basis[:, 1:] * basis[:, -1:]])
    return basis


def _unexplained(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - basis @ np.linalg.lstsq(basis, columns, rcond=None)[0]
