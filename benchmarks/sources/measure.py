"""One study with other sources, or its baseline without them, scored on fresh runs of the target."""

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import inp_lightning as inp
from benchmarks.common import kept
from benchmarks.sources.simulators import (
    LOCKDOWN,
    PAIRS,
    PEOPLE,
    REVISIONS,
    STARSIM,
    Function,
    lockdown_of_size,
    starsim,
)
from benchmarks.suite.development import lockdown
from benchmarks.suite.fresh_runs import FOLDER, TEST_RUNS, TEST_SCENARIOS, simulator_key
from benchmarks.suite.measure import TEST_SEED, TestSet
from inp_lightning.data.runs import Runs, Scenarios
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.stack.sources.pool import SourceDropped

NEW_RUNS = 12
STARSIM_TEST = (32, 6)  # scenarios, and runs of each
NARROWER = LOCKDOWN | {"r0": [1.8, 1.8 + 1.4 / 1.5]}

Study = Callable[[Path, int], inp.Study]


class Case(NamedTuple):
    target: Function
    ranges: dict[str, Any]
    study: Study
    baseline_runs: int
    """Of the target alone, by LIG."""


def _after_revision(name: str, old_runs: int, folder: Path, seed: int) -> inp.Study:
    """The old runs are a Sobol design, and are not trained on until the simulator has changed."""
    other, target, ranges = (PAIRS | REVISIONS)[name]
    earlier = inp.FunctionSimulator(other, ranges)
    with Runner(earlier, folder, seed) as runner:
        runner.checks_seed = False
        runner.simulate(earlier.space.design(old_runs, seed), replicates=1)
    return inp.fit(target, ranges, output_dir=folder, seed=seed, runs=old_runs + NEW_RUNS, revised=True)


def _after_widening(folder: Path, seed: int) -> inp.Study:
    inp.fit(lockdown, NARROWER, output_dir=folder, seed=seed, runs=48)
    return inp.fit(lockdown, LOCKDOWN, output_dir=folder, seed=seed, runs=64)


def _at_two_sizes(target: Function, ranges: dict[str, Any], **fidelity: Any) -> Case:
    def study(folder: Path, seed: int) -> inp.Study:
        return inp.fit(target, ranges, output_dir=folder, seed=seed, runs=24, fidelity=fidelity)

    return Case(target, ranges, study, 24)


CASES = {
    **{name: Case(*pair[1:], partial(_after_revision, name, 160), NEW_RUNS) for name, pair in PAIRS.items()},
    **{name: Case(*pair[1:], partial(_after_revision, name, 96), 36) for name, pair in REVISIONS.items()},
    "starsim": _at_two_sizes(starsim, STARSIM, name="agents", values=[2000, 20_000]),
    "sizes": _at_two_sizes(lockdown_of_size, LOCKDOWN, **PEOPLE),
    "wider": Case(lockdown, LOCKDOWN, _after_widening, 48),
}


def test_set(case: Case, seed: int) -> TestSet:
    space = inp.ParameterSpace.parse(case.ranges)
    shape = STARSIM_TEST if case.target is starsim else (TEST_SCENARIOS, TEST_RUNS)
    values, seeds = space.design(shape[0], seed), np.random.default_rng(seed).integers(2**31, size=shape)

    def run(row: np.ndarray, run_seed: int) -> list[list[float]]:
        return np.column_stack([*case.target(space.native(row), run_seed).values()]).tolist()

    key = simulator_key(case.target, "starsim" if case.target is starsim else "numpy")
    outputs = kept(
        FOLDER / f"sources-{case.target.__name__}-{seed}-{key}.json",
        lambda: [[run(row, int(each)) for each in own] for row, own in zip(values, seeds, strict=True)],
    )
    return TestSet.of(Runs(Scenarios(values), np.array(outputs, float)))


def measure(name: str, is_baseline: bool, seed: int, test_seed: int = TEST_SEED) -> dict[str, float]:
    case = CASES[name]
    test, began = test_set(case, test_seed), time.process_time()
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("inp_lightning.api.write_run_report"),
        warnings.catch_warnings(record=True, action="always") as notices,
    ):
        if is_baseline:
            study = inp.fit(case.target, case.ranges, output_dir=folder, seed=seed, runs=case.baseline_runs)
        else:
            study = case.study(Path(folder), seed)
        own_runs = int(study.metrics["simulations"].iloc[-1])
    prediction, use = study.surrogate.predict(test.runs.scenarios, 200), study.surrogate.source_use()
    figures = {"error left": test.error_left(prediction.median), "coverage": test.coverage(prediction)}
    if use:
        is_dropped = not any(use.is_used) and any(each.category is SourceDropped for each in notices)
        figures |= {
            "own runs": own_runs,
            "other runs": sum(use.runs),
            "worth": use.worth,
            "dropped": float(is_dropped),
        }
    return figures | {"CPU seconds": time.process_time() - began}
