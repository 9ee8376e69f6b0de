"""Actively learned probabilistic surrogates for slow stochastic simulators."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from inp_lightning.acquisition.catalogue import register_acquisition as register_acquisition
    from inp_lightning.acquisition.selectors import Acquisition as Acquisition
    from inp_lightning.api import check as check
    from inp_lightning.api import extend as extend
    from inp_lightning.api import fit as fit
    from inp_lightning.calibration.checks.coverage import Coverage as Coverage
    from inp_lightning.calibration.inference_data import to_arviz as to_arviz
    from inp_lightning.calibration.observation.model import ObservationModel as ObservationModel
    from inp_lightning.calibration.result import Calibration as Calibration
    from inp_lightning.data.observed.options import ObservedOptions as ObservedOptions
    from inp_lightning.data.reading.options import Reading as Reading
    from inp_lightning.data.runs import Graph as Graph
    from inp_lightning.data.runs import Problem as Problem
    from inp_lightning.data.runs import Runs as Runs
    from inp_lightning.data.runs import Scenarios as Scenarios
    from inp_lightning.data.space import ParameterSpace as ParameterSpace
    from inp_lightning.decisions.comparison import Comparison as Comparison
    from inp_lightning.decisions.plan import Plan as Plan
    from inp_lightning.errors import UserError as UserError
    from inp_lightning.errors import UserNotice as UserNotice
    from inp_lightning.forecasting.backtest import Forecasts as Forecasts
    from inp_lightning.forecasting.options import ForecastOptions as ForecastOptions
    from inp_lightning.history_matching import calibrate_simulator as calibrate_simulator
    from inp_lightning.loop.rounds import Round as Round
    from inp_lightning.reporting.calibration.page import write_calibration as write_calibration
    from inp_lightning.reporting.labelled import LabelledPrediction as LabelledPrediction
    from inp_lightning.simulators.base import Protocol as Protocol
    from inp_lightning.simulators.base import Simulator as Simulator
    from inp_lightning.simulators.command import CommandSimulator as CommandSimulator
    from inp_lightning.simulators.execution.options import RunnerOptions as RunnerOptions
    from inp_lightning.simulators.function import FunctionSimulator as FunctionSimulator
    from inp_lightning.simulators.sources.options import Sources as Sources
    from inp_lightning.simulators.table import TableSimulator as TableSimulator
    from inp_lightning.study import Study as Study
    from inp_lightning.study import load as load
    from inp_lightning.surrogates.base import Schedule as Schedule
    from inp_lightning.surrogates.base import Surrogate as Surrogate
    from inp_lightning.surrogates.catalogue import register_model as register_model
    from inp_lightning.surrogates.prediction import Prediction as Prediction

    __version__: str

# Idle threads would spin for milliseconds, on cores that other studies and simulations need. Libraries read this once.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")

# Numba would take a mere folder named `coverage` in the working directory for that package, and fail to import.
if "coverage" not in sys.modules and (_found := find_spec("coverage")) and _found.origin is None:
    sys.modules["coverage"] = None  # type: ignore[assignment]

# Imported on first use, which keeps torch away from `--help` and from simulator workers.
_EXPORTS = {
    "fit": "api",
    "check": "api",
    "extend": "api",
    "load": "study",
    "Study": "study",
    "Prediction": "surrogates.prediction",
    "LabelledPrediction": "reporting.labelled",
    "Calibration": "calibration.result",
    "calibrate_simulator": "history_matching",
    "Forecasts": "forecasting.backtest",
    "ForecastOptions": "forecasting.options",
    "Comparison": "decisions.comparison",
    "Plan": "decisions.plan",
    "Coverage": "calibration.checks.coverage",
    "ObservedOptions": "data.observed.options",
    "ObservationModel": "calibration.observation.model",
    "to_arviz": "calibration.inference_data",
    "write_calibration": "reporting.calibration.page",
    "Round": "loop.rounds",
    "Simulator": "simulators.base",
    "Protocol": "simulators.base",
    "FunctionSimulator": "simulators.function",
    "CommandSimulator": "simulators.command",
    "TableSimulator": "simulators.table",
    "RunnerOptions": "simulators.execution.options",
    "Reading": "data.reading.options",
    "Sources": "simulators.sources.options",
    "ParameterSpace": "data.space",
    "Graph": "data.runs",
    "Scenarios": "data.runs",
    "Runs": "data.runs",
    "Problem": "data.runs",
    "Surrogate": "surrogates.base",
    "Schedule": "surrogates.base",
    "register_model": "surrogates.catalogue",
    "Acquisition": "acquisition.selectors",
    "register_acquisition": "acquisition.catalogue",
    "UserError": "errors",
    "UserNotice": "errors",
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for an export
    __all__ = list(_EXPORTS)

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("inp-lightning")
        if name not in _EXPORTS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_EXPORTS})
