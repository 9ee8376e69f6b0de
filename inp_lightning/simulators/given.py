"""A simulator from whatever a user gives for one, and the keywords that say how it is run."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypedDict

from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.function import Function, FunctionSimulator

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
    **reading: Any,
) -> Simulator:
    if isinstance(given, Simulator):
        if parameters is not None or replicates is not None or constraints is not None or reading:
            raise UserError(
                "A Simulator has its own parameters, constraints, replicates and reading. Set them where it is built."
            )
        if not isinstance(getattr(given, "space", None), ParameterSpace):
            raise UserError(f"{type(given).__name__} has no space. Set it to ParameterSpace.parse({{...}}).")
        return given
    if not (callable(given) or isinstance(given, str)) or isinstance(given, type):
        raise UserError(f"The simulator is {given!r}. Give a function, or an instance of a Simulator.")
    replicates = Simulator.replicates if replicates is None else replicates
    return FunctionSimulator(given, parameters, replicates, constraints=constraints, **reading)


def name_of(simulator: Simulator) -> str:
    """Its label in reports: a function's own name, or else its class's."""
    if type(simulator) is FunctionSimulator and (name := simulator.fingerprint()["function"]) not in (
        "<lambda>",
        "partial",
    ):
        return name
    return type(simulator).__name__.removesuffix("Simulator").lower()
