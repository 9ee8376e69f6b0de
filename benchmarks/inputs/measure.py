"""One study of a simulator with a timed policy, scored on real runs."""

import tempfile
import time
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import inp_lightning as inp
from benchmarks.inputs.simulators import SIMULATORS, Parameters, Timed
from benchmarks.inputs.truth import Truth, simulate, truth
from benchmarks.suite.measure import TEST_SEED, TestSet
from inp_lightning.calibration.draws import epistemic_draws
from inp_lightning.data.runs import Runs, Scenarios

SOBOL = {"offline": True, "runs": 48}
ARMS: dict[str, tuple[dict[str, Any], str | None]] = {
    "inputs_16": (SOBOL | {"runs": 16}, "day"),
    "plain_16": (SOBOL | {"runs": 16}, None),
    "inputs_48": (SOBOL, "day"),
    "plain_48": (SOBOL, None),
    "inputs_lig": ({"runs": 48}, "day"),
    "plain_lig": ({"runs": 48}, None),
    "late": (SOBOL, "(day - 10)"),
    "direct": (SOBOL, "day"),
    "direct_plain": (SOBOL, None),
}
"""The options of `fit`, and what the declaration has for the day."""
WRONG_ARMS = ("late", "direct", "direct_plain")
DRAWS, ROUNDING = 400, 1e-4
FEW = {"runs": 20, "backgrounds": 1, "paired_runs": 1}
DIRECT_REACH = 0.4  # of the first parameter's range


def _directly(simulator: Timed, parameters: Parameters, courses: Any, seed: int) -> dict[str, Any]:
    """The policy's strength also moves the first parameter, from day 0."""
    first, (low, high) = next(iter(simulator.ranges.items()))
    strength = next(name for name in simulator.ranges if name in ("strength", "cut"))
    share = np.interp(parameters[strength], simulator.ranges[strength], [-0.5, 0.5])
    moved = {**parameters, first: parameters[first] + DIRECT_REACH * (high - low) * share}
    return simulator.model(moved, courses, seed)


def differences(surrogate: inp.Surrogate, real: Truth) -> dict[str, float]:
    """Of each pair of a background's policies, in each output's sum and peak, against the means of real runs.

    The intervals are those of `compare`, from all draws at once. Widths are over the first policy's own figure.
    """
    drawn = np.array(
        [epistemic_draws(surrogate, each, DRAWS, seed) for seed, each in enumerate(real.policies)]
    )
    first, second = np.triu_indices(real.policies.shape[1], 1)
    figures = {}
    for name, summary in {"sum": np.sum, "max": np.max}.items():
        ours, true = summary(drawn, axis=3), summary(real.expected, axis=2)
        low, high = np.quantile(ours[:, second] - ours[:, first], (0.05, 0.95), axis=2)
        gap, size = true[:, second] - true[:, first], np.abs(true[:, first])
        figures[f"differences in {name}"] = float(
            ((low - ROUNDING * size <= gap) & (gap <= high + ROUNDING * size)).mean()
        )
        figures[f"width in {name}"] = float(np.median((high - low) / size))
    return figures


def measure(name: str, arm: str, seed: int, test_seed: int = TEST_SEED) -> dict[str, float]:
    simulator, (options, day), began = SIMULATORS[name], ARMS[arm], time.process_time()
    if arm.startswith("direct"):
        simulator = replace(simulator, model=partial(_directly, simulator))
    inputs = day and {key: text.replace("(day ", f"({day} ") for key, text in simulator.inputs.items()}
    with tempfile.TemporaryDirectory() as folder, patch("inp_lightning.api.write_run_report"):
        study = inp.fit(simulator, simulator.ranges, output_dir=folder, seed=seed, inputs=inputs, **options)
        figures, surrogate = {"CPU seconds": time.process_time() - began}, study.surrogate
        real = simulate(simulator, test_seed, **FEW) if arm.startswith("direct") else truth(name, test_seed)
        tests = {"": TestSet.of(Runs(Scenarios(real.values), real.runs))}
        if surrogate.causal_inputs and arm not in WRONG_ARMS:
            scenarios = Scenarios(real.values[: len(real.courses)], inputs=real.courses)
            tests[", new forms"] = TestSet.of(Runs(scenarios, real.runs_of_courses))
        for label, test in tests.items():
            prediction = surrogate.predict(test.runs.scenarios, 200)
            figures[f"error left{label}"] = test.error_left(prediction.median)
            figures[f"coverage{label}"] = test.coverage(prediction)
        if inputs:
            figures["contradicted"] = float(len(surrogate.causal_inputs) < len(inputs))
        return figures if arm in WRONG_ARMS else figures | differences(surrogate, real)
