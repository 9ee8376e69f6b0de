"""Simulators from configs, and the built-in ones again from a saved surrogate."""

from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate
from omegaconf import DictConfig, OmegaConf

from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.options import given_for
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.given import with_sources
from inp_lightning.simulators.sources.options import Sources

FORMAT_VERSION = 1
FILE_NAME = "simulator.json"
ADAPTERS = tuple(f"inp_lightning.simulators.{name}." for name in ("function", "command", "table"))
# A saved folder may come from anyone, so it can name only these, never code.
BUILT_IN = {
    "seir": "inp_lightning.simulators.seir.SEIR",
    "leam": "inp_lightning.simulators.leam.simulator.LEAM",
    "leam_counties": "inp_lightning.simulators.leam.by_county.LEAMCounties",
    "gray_scott": "inp_lightning.simulators.gray_scott.GrayScott",
    "epicast": "inp_lightning.simulators.epicast.simulator.EpiCastLike",
}


def build_simulator(config: DictConfig, trained: ParameterSpace | None = None) -> Simulator:
    """A surrogate's `trained` parameters stand in where the config is missing its own."""
    # These keys suit any class, whatever its constructor takes.
    sources: Any = {}
    if not str(config.get("_target_")).startswith(ADAPTERS):
        settings: Any = OmegaConf.to_container(config, resolve=True)
        if sources := {key: settings.pop(key) for key in given_for(Sources, settings)}:
            config = OmegaConf.create(settings)
    try:
        if trained is not None and OmegaConf.is_missing(config, "parameters"):
            return instantiate(config, parameters=None, _convert_="all", _partial_=True)(parameters=trained)
        simulator = instantiate(config, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ and not isinstance(cause, UserError):
            cause = cause.__cause__
        if isinstance(cause, UserError):
            raise cause from None
        raise UserError(
            f"Cannot build the simulator {config.get('_target_')}. {type(cause).__name__}: {cause}\n"
            "Check the names and types of the simulator's settings."
        ) from error
    if not isinstance(simulator, Simulator):
        raise UserError("simulator._target_ must name a subclass of inp_lightning.Simulator.")
    return with_sources(simulator, **sources)


def remember_simulator(config: DictConfig, surrogate_folder: Path) -> None:
    """Note a built-in simulator's name and settings beside its surrogate."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    target, path = settings.pop("_target_"), surrogate_folder / FILE_NAME
    settings = {key: value for key, value in settings.items() if key not in given_for(Sources, settings)}
    if name := next((name for name, known in BUILT_IN.items() if known == target), None):
        write_versioned_json(path, {"name": name, "settings": _with_full_paths(settings)}, FORMAT_VERSION)
    else:
        path.unlink(missing_ok=True)


def simulator_for(folder: str | Path, problem: Problem, config: DictConfig | None) -> Simulator | None:
    """The simulator named on the command line, or else the built-in one that the surrogate was trained on."""
    simulator = build_simulator(config, problem.space) if config else _remembered(Path(folder))
    if simulator is None:
        return None
    nodes = [graph.node_count if graph else 0 for graph in (simulator.graph, problem.graph)]
    given = (simulator.space.names, tuple(simulator.covariates))
    trained = (problem.space.names, problem.covariates)
    if given != trained or (problem.covariates and nodes[0] != nodes[1]):
        raise UserError(
            f"The simulator has parameters {given[0]}, {len(given[1])} covariates and {nodes[0]} nodes, but "
            f"the surrogate has {trained[0]}, {len(trained[1])} and {nodes[1]}. Name the one that trained it."
        )
    return simulator


def _remembered(folder: Path) -> Simulator | None:
    path = next(filter(Path.is_file, (folder / "surrogate" / FILE_NAME, folder / FILE_NAME)), None)
    if path is None:
        return None
    content = read_versioned_json(path, FORMAT_VERSION)
    try:
        return get_class(BUILT_IN[content["name"]])(**content["settings"])
    except (KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} does not describe one of {', '.join(BUILT_IN)} ({error}). "
            "Name the simulator on the command line, such as simulator=leam."
        ) from error


def _with_full_paths(setting: Any) -> Any:
    if isinstance(setting, dict):
        return {key: _with_full_paths(value) for key, value in setting.items()}
    return str(Path(setting).resolve()) if isinstance(setting, str) and Path(setting).is_file() else setting
