"""A simulator from whatever a user gives for one, and the keywords that say how it is run."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from inp_lightning.data.reading.options import Reading
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.options import given_for
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.command import CommandSimulator
from inp_lightning.simulators.execution.census import choices_in, finished_versions
from inp_lightning.simulators.function import Function, FunctionSimulator
from inp_lightning.simulators.sources.options import SourceKeywords, Sources
from inp_lightning.simulators.table import TableSimulator

if TYPE_CHECKING:
    from distributed import Client


class RunnerKeywords(TypedDict, total=False):
    """The fields of `RunnerOptions` as keywords."""

    workers: int
    retries: int
    timeout: float | None
    slurm: Mapping[str, Any] | None
    dask: str | None
    executor: "Executor | Client | None"
    isolate: bool


def as_simulator(
    given: Simulator | Function | str,
    parameters: Any = None,
    replicates: int | None = None,
    constraints: Sequence[str] | None = None,
    **options: Any,
) -> Simulator:
    """`options` are the fields of `Reading` and of `Sources`."""
    if isinstance(given, Simulator):
        sources = given_for(Sources, options)
        if parameters is not None or replicates is not None or constraints is not None or options != sources:
            raise UserError(
                "A Simulator has its own parameters, constraints, replicates and reading. Set them where it is built."
            )
        if not isinstance(getattr(given, "space", None), ParameterSpace):
            raise UserError(f"{type(given).__name__} has no space. Set it to ParameterSpace.parse({{...}}).")
        return with_sources(given, **sources)
    if not (callable(given) or isinstance(given, str)) or isinstance(given, type):
        raise UserError(f"The simulator is {given!r}. Give a function, or an instance of a Simulator.")
    replicates = Simulator.replicates if replicates is None else replicates
    return FunctionSimulator(given, parameters, replicates, constraints=constraints, **options)


def with_sources(simulator: Simulator, **keywords: Unpack[SourceKeywords]) -> Simulator:
    """The user's own object stays as it is."""
    if not keywords:
        return simulator
    if keywords.get("fidelity") and isinstance(simulator, CommandSimulator | TableSimulator):
        raise UserError(f"A {type(simulator).__name__} needs its fidelity where it is built. Give it there.")
    changed = copy(simulator)
    changed.sources = replace(simulator.sources, **keywords)
    return changed


def at_trained_fidelity(simulator: Simulator, folder: Path) -> Simulator:
    """A simulator that is named without its study's fidelity must still receive the target's value."""
    stores = [] if simulator.sources.fidelity else finished_versions(folder)
    manifest = stores[-1].read_manifest() if stores else {}
    if (
        not (name := manifest.get("fidelity"))
        or name in simulator.space.names
        or isinstance(simulator, CommandSimulator)
    ):
        return simulator
    values = choices_in(manifest["identity"]["parameter"][name]) or []
    return with_sources(simulator, fidelity={"name": name, "values": [*values[1:], values[0]]})


def simulator_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `given` keywords that describe a simulator, and are not at their defaults."""
    return {
        key: value
        for kind in (Reading, Sources)
        for key, value in given_for(kind, given).items()
        if value is not getattr(kind, key)
    }


def name_of(simulator: Simulator) -> str:
    """Its label in reports: a function's own name, or else its class's."""
    if type(simulator) is FunctionSimulator and (name := simulator.fingerprint()["function"]) not in (
        "<lambda>",
        "partial",
    ):
        return name
    return type(simulator).__name__.removesuffix("Simulator").lower()
