"""Actively learned probabilistic surrogates for slow stochastic simulators."""

from importlib import import_module
from typing import Any

# Imported on first use, which keeps torch away from `--help` and from simulator workers.
_EXPORTS = {
    "fit": "api",
    "extend": "api",
    "load": "study",
    "Study": "study",
    "Simulator": "simulators.base",
    "Protocol": "simulators.base",
    "FunctionSimulator": "simulators.function",
    "CommandSimulator": "simulators.command",
    "TableSimulator": "simulators.table",
    "ParameterSpace": "data.space",
    "Graph": "data.runs",
    "Scenarios": "data.runs",
    "UserError": "errors",
    "UserNotice": "errors",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_EXPORTS})
