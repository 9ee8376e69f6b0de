"""What a simulator is: a parameter space and one method. Seeds, checks and retries are the framework's."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from inp_lightning.data.reading.options import Reading
from inp_lightning.data.runs import Graph, Problem, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.simulators.sources.options import Sources

if TYPE_CHECKING:
    from inp_lightning.simulators.sources.source import Source


@dataclass(frozen=True, eq=False)
class Protocol:
    """A study's fixed scenarios as (scenario, parameter) values. Without a pool, the whole space is searched."""

    pool: np.ndarray | None = None
    validation: np.ndarray | None = None
    test: np.ndarray | None = None


class Simulator(ABC):
    """Set `space` and define `run`. The rest is optional.

    `days` and `outputs` label the rows and columns of an array that `run` returns. A simulator with per-day,
    per-node inputs sets `graph` and `covariates`, and overrides `scenarios`. `reading` names the columns of
    a result, and says what follows a run that ends early. `sources` names other runs to learn from.
    """

    space: ParameterSpace
    replicates: int = 5
    days: Sequence[float] | None = None
    outputs: Sequence[str] | None = None
    graph: Graph | None = None
    covariates: Sequence[str] = ()
    population: float | None = None
    reading: Reading = Reading()
    sources: Sources = Sources()
    makes_runs: ClassVar[bool] = True
    """False for a table, which only serves the runs that it holds."""

    @abstractmethod
    def run(self, parameters: dict[str, Any], seed: int) -> Any:
        """One run, as an array (day,) or (day, output), a dict of named series, or a DataFrame."""

    def run_replicates(self, parameters: dict[str, Any], seeds: Sequence[int]) -> Sequence[Any] | np.ndarray:
        """One run per seed. Override it where replicates share work; each must still equal its own `run`."""
        return [self.run(deepcopy(parameters), seed) for seed in seeds]

    def scenarios(self, values: np.ndarray) -> Scenarios:
        """Attach to (scenario, parameter) values whatever else is known without a simulation."""
        return Scenarios(values)

    def protocol(self) -> Protocol:
        return Protocol()

    def runs_held(self, values: np.ndarray) -> np.ndarray | None:
        """How many runs it has to train on of each (scenario, parameter) row. None where it makes any number."""
        return None

    def other_sources(self) -> "Sequence[Source]":
        """The runs that it holds of other fidelities."""
        return ()

    def expected_problem(self) -> Problem:
        """As far as it is known before any run, with stand-ins for undeclared days and outputs."""
        days, outputs = range(100) if self.days is None else self.days, self.outputs or ["output"]
        return Problem(
            self.space,
            tuple(days),
            tuple(outputs),
            self.graph,
            tuple(self.covariates),
            population=self.population,
        )

    def fingerprint(self) -> dict[str, Any]:
        """JSON values that decide what `run` returns. Stored runs are reused only while these stay the same."""
        return {"class": type(self).__qualname__}
