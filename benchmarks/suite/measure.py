"""One study on one simulator, scored on fresh runs."""

import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np

import inp_lightning as inp
from benchmarks.suite.fresh_runs import SIMULATORS, fresh_runs
from inp_lightning.data.runs import Runs
from inp_lightning.reporting.metrics import Scorecard
from inp_lightning.surrogates.prediction import Prediction

TEST_SEED = 999
ACTIVE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class TestSet:
    """`blind` and `floor` are each output's MAE for the median of all test runs, and for a perfect surrogate."""

    runs: Runs
    blind: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(cls, runs: Runs) -> "TestSet":
        median = np.median(runs.outputs, axis=(0, 1))
        blind = Scorecard(
            Prediction(np.broadcast_to(median, (len(runs), 1, *median.shape))), runs
        ).by_output()
        return cls(runs, blind["mae"], blind["noise_floor"])

    def errors(self, curves: np.ndarray) -> np.ndarray:
        return np.abs(curves[:, None] - self.runs.outputs).mean((0, 1, 2))

    def error_left(self, curves: np.ndarray) -> float:
        return float(np.mean((self.errors(curves) - self.floor) / (self.blind - self.floor)))

    def coverage(self, prediction: Prediction) -> float:
        outputs = self.runs.outputs
        inside = (prediction.quantile(0.05)[:, None] <= outputs) & (
            outputs <= prediction.quantile(0.95)[:, None]
        )
        is_active = np.abs(outputs.mean(1)) >= ACTIVE_SHARE * np.abs(outputs).mean((0, 1, 2))
        return float(inside.mean(1)[is_active].mean())


@cache
def test_set(simulator: str, seed: int) -> TestSet:
    return TestSet.of(fresh_runs(simulator, seed))


def measure(simulator: str, options: dict[str, Any], seed: int, test_seed: int = TEST_SEED) -> dict[str, Any]:
    """`options` are those of `fit`. Each round's true error is that of the mean curve."""
    test, rounds = test_set(simulator, test_seed), []

    def note(finished: inp.Round) -> None:
        estimate = finished.surrogate.error_estimate()
        rounds.append(
            {
                "runs": finished.simulations,
                "scenarios": finished.scenarios,
                "error_left": test.error_left(finished.surrogate.predict_mean(test.runs.scenarios)),
                "estimate": estimate and estimate.error_left,
                "forecast": estimate and estimate.at_twice_the_runs,
                **finished.seconds,
            }
        )

    began = time.process_time()
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(),
        patch("inp_lightning.api.write_run_report"),
    ):
        warnings.simplefilter("ignore", inp.UserNotice)
        surrogate = inp.fit(
            *SIMULATORS[simulator], output_dir=folder, seed=seed, observers=[note], **options
        ).surrogate
    prediction = surrogate.predict(test.runs.scenarios)
    return {
        "error_left": test.error_left(prediction.median),
        "mae": float(test.errors(prediction.median).mean()),
        "coverage": test.coverage(prediction),
        "weights": {label: float(each.mean()) for label, each in surrogate.component_weights().items()},
        "cpu_seconds": time.process_time() - began,
        "rounds": rounds,
    }
