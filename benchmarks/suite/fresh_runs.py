"""The runs that studies are scored on. They are kept while the simulator's file and its package stay the same."""

from collections.abc import Callable
from inspect import getfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

from benchmarks import blocks
from benchmarks.common import ROOT, code_key, kept
from benchmarks.suite.development import DEVELOPMENT
from benchmarks.suite.rough import PACKAGES, ROUGH
from benchmarks.suite.untuned import UNTUNED
from inp_lightning.data.runs import Runs, Scenarios

SIMULATORS: dict[str, Any] = DEVELOPMENT | UNTUNED | ROUGH
TEST_SCENARIOS, TEST_RUNS = 64, 20
FOLDER = ROOT / "outputs" / "test_sets"


def simulator_key(run: Callable[..., Any], package: str) -> str:
    return code_key(map(Path, [__file__, blocks.__file__, getfile(run)]), ["numpy", "scipy", package])


def fresh_runs(simulator: str, seed: int) -> Runs:
    run, ranges = SIMULATORS[simulator]
    values = qmc.scale(
        qmc.Sobol(len(ranges), seed=seed).random(TEST_SCENARIOS), *np.array([*ranges.values()]).T
    )
    seeds = np.random.default_rng(seed).integers(2**31, size=(TEST_SCENARIOS, TEST_RUNS))

    def table(row: np.ndarray, run_seed: int) -> list[list[float]]:
        series = run(dict(zip(ranges, row, strict=True)), run_seed)
        return np.column_stack(
            [np.atleast_1d(each) for name, each in series.items() if name != "day"]
        ).tolist()

    key = simulator_key(run, PACKAGES.get(simulator, "numpy"))
    outputs = kept(
        FOLDER / f"{simulator}-{seed}-{key}.json",
        lambda: [[table(row, int(each)) for each in own] for row, own in zip(values, seeds, strict=True)],
    )
    return Runs(Scenarios(values), np.array(outputs, float))
