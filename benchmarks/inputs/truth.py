"""Real runs to judge a surrogate by: test scenarios, policies side by side, and courses that no run had."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks import blocks
from benchmarks.inputs.simulators import SIMULATORS, Timed

FOLDER = Path("outputs/inputs-truths")
SCENARIOS, POLICIES, NEW_FORMS = 64, 4, 16
USUAL_SIZES = {"runs": 20, "backgrounds": 16, "paired_runs": 100}
SIZES = {"starsim": {"runs": 8, "backgrounds": 8, "paired_runs": 20}}


@dataclass(frozen=True, eq=False)
class Truth:
    values: np.ndarray
    runs: np.ndarray
    policies: np.ndarray
    """(background, policy, parameter): the policies of a background differ only in what the inputs name."""
    expected: np.ndarray
    """(background, policy, day, output), each a mean of runs whose seeds the policies share."""
    courses: np.ndarray
    """(scenario, day, input) for the first of `values`."""
    runs_of_courses: np.ndarray


def _runs(run: Callable[[int], dict], seeds: np.ndarray) -> np.ndarray:
    return np.array([np.column_stack(list(run(int(seed)).values())) for seed in seeds], dtype=float)


def _new_form(rng: np.random.Generator, usual: np.ndarray, index: int) -> np.ndarray:
    """Two pulses, or a gradual rise and fall, within the levels and the dates of the `usual` courses."""
    day, acting = np.arange(usual.shape[1]), np.flatnonzero(usual.any(0))
    first, last = acting[0], min(acting[-1], acting[0] + 0.6 * len(day))
    marks = first + (last - first) * (np.array([0.1, 0.35, 0.6, 0.9]) + rng.uniform(-0.1, 0.1, 4))
    one, other = rng.choice(usual.max(1), 2)
    if index % 2:
        return np.interp(day, marks, [0, one, one, 0])
    return one * (day >= marks[0]) * (day < marks[1]) + other * (day >= marks[2]) * (day < marks[3])


def simulate(simulator: Timed, seed: int, runs: int, backgrounds: int, paired_runs: int) -> Truth:
    rng, names = np.random.default_rng(seed), list(simulator.ranges)
    values = qmc.scale(
        qmc.Sobol(len(names), seed=seed).random(SCENARIOS), *np.array([*simulator.ranges.values()]).T
    )
    named = [dict(zip(names, row, strict=True)) for row in values]

    def runs_of(row: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        return _runs(lambda each: simulator(dict(zip(names, row, strict=True)), each), seeds)

    is_policy = [any(name in text for text in simulator.inputs.values()) for name in names]
    others = rng.permutation(values)[: backgrounds * POLICIES].reshape(backgrounds, POLICIES, -1)
    policies, shared = (
        np.where(is_policy, others, values[:backgrounds, None]),
        rng.integers(2**31, size=(backgrounds, paired_runs)),
    )
    usual = np.array([[*simulator.policy(each, np.arange(simulator.days)).values()] for each in named])
    courses = np.array(
        [[_new_form(rng, each, index) for each in usual.swapaxes(0, 1)] for index in range(NEW_FORMS)]
    )
    return Truth(
        values,
        np.array([runs_of(row, rng.integers(2**31, size=runs)) for row in values]),
        policies,
        np.array(
            [
                [runs_of(row, seeds).mean(0) for row in own]
                for own, seeds in zip(policies, shared, strict=True)
            ]
        ),
        courses.swapaxes(1, 2),
        np.array(
            [
                _runs(
                    lambda each, p=p, u=u: simulator.model(
                        p, dict(zip(simulator.inputs, u, strict=True)), each
                    ),
                    rng.integers(2**31, size=runs),
                )
                for p, u in zip(named, courses, strict=False)
            ]
        ),
    )


@cache
def truth(name: str, seed: int) -> Truth:
    """Kept between runs, for as long as the code that simulates it stays the same."""
    simulator, sizes = SIMULATORS[name], SIZES.get(name, USUAL_SIZES)
    key = repr(
        (*map(inspect.getsource, (blocks, simulator.model)), simulator.ranges, simulator.inputs, sizes)
    )
    path = FOLDER / f"{name}-{seed}-{hashlib.sha256(key.encode()).hexdigest()[:8]}.npz"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(path, **vars(simulate(simulator, seed, **sizes)))
    return Truth(**np.load(path))
