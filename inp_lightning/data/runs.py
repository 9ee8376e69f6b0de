"""Scenarios, their runs, and the shape of the problem. Axes are (scenario, replicate, day, output)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from inp_lightning.data.places import Places, find_places
from inp_lightning.data.space import ParameterSpace

Index = Sequence[int] | np.ndarray | slice


@dataclass(frozen=True, eq=False)
class Graph:
    """Directed edges (2, edge) with weights (edge,), and each node's share (node,) in pooled outputs."""

    edge_index: np.ndarray
    edge_weight: np.ndarray
    node_weight: np.ndarray

    @property
    def node_count(self) -> int:
        return len(self.node_weight)

    @property
    def node_share(self) -> np.ndarray:
        return self.node_weight / self.node_weight.sum()


@dataclass(frozen=True, eq=False)
class Scenarios:
    """All that is known of some scenarios without simulating them.

    `values` is (scenario, parameter), `covariates` is (scenario, day, node, covariate), and `initial_state`
    is (scenario, output): the outputs on the day before the first. `inputs` (scenario, day, input) take the place
    of the inputs in time that the values would give, except where they are NaN. `source` (scenario,) says whose
    they are: 0 or None for the target's, and from 1 for those of `Problem.sources`.
    """

    values: np.ndarray
    covariates: np.ndarray | None = None
    initial_state: np.ndarray | None = None
    inputs: np.ndarray | None = None
    source: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Index) -> "Scenarios":
        rows = index if isinstance(index, slice) else np.asarray(index, dtype=None if len(index) else int)
        known = self.covariates, self.initial_state, self.inputs, self.source
        return Scenarios(self.values[rows], *(None if each is None else each[rows] for each in known))

    @staticmethod
    def join(parts: Sequence["Scenarios"]) -> "Scenarios":
        def joined(name: str) -> np.ndarray | None:
            arrays = [getattr(part, name) for part in parts]
            return None if arrays[0] is None else np.concatenate(arrays)

        values = np.concatenate([part.values for part in parts])
        scenarios = Scenarios(values, joined("covariates"), joined("initial_state"), joined("inputs"))
        if all(part.source is None for part in parts):
            return scenarios
        sources = [np.zeros(len(part), int) if part.source is None else part.source for part in parts]
        return replace(scenarios, source=np.concatenate(sources))


@dataclass(frozen=True, eq=False)
class Runs:
    """`outputs` is (scenario, replicate, day, output). NaN marks a gap or an absent replicate.

    A study's training runs bring along the `others`, of its other sources. No part or join of them does.
    """

    scenarios: Scenarios
    outputs: np.ndarray
    others: "Runs | None" = None

    def __len__(self) -> int:
        return len(self.scenarios)

    def __getitem__(self, index: Index) -> "Runs":
        rows = index if isinstance(index, slice) else np.asarray(index, dtype=None if len(index) else int)
        return Runs(self.scenarios[rows], self.outputs[rows])

    @property
    def simulation_count(self) -> int:
        return int((~np.isnan(self.outputs)).any(axis=(2, 3)).sum())

    @staticmethod
    def join(parts: Sequence["Runs"]) -> "Runs":
        replicates = max(part.outputs.shape[1] for part in parts)
        padded = [
            np.pad(
                part.outputs,
                [(0, 0), (0, replicates - part.outputs.shape[1]), (0, 0), (0, 0)],
                constant_values=np.nan,
            )
            for part in parts
        ]
        return Runs(Scenarios.join([part.scenarios for part in parts]), np.concatenate(padded))


@dataclass(frozen=True, eq=False)
class Problem:
    """The shape of a simulator's inputs and outputs: all that a surrogate is told about it.

    `days` keeps the user's numbering, and `start_date` is the ISO date of day 0 where days came as dates.
    `population`, where given, is the number of people that the outputs are counted among.
    `step_days` is the number of calendar days in one unit of `days`, such as 7 for a simulator that numbers
    weeks. It is None where nobody has said, and always where `start_date` is set: `days` are then real days.
    `inputs` says how parameters act in time, as an expression for each input's name. `bounds` gives some outputs
    a lowest and a highest value, either of which may be None. `sources` names the other simulators, versions and
    fidelities whose runs help to learn this one, the target.
    """

    space: ParameterSpace
    days: tuple[float, ...]
    outputs: tuple[str, ...]
    graph: Graph | None = None
    covariates: tuple[str, ...] = ()
    has_initial_state: bool = False
    start_date: str | None = None
    population: float | None = None
    step_days: float | None = None
    inputs: Mapping[str, str] = field(default_factory=dict)
    bounds: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    sources: Sequence[str] = ()

    @property
    def places(self) -> Places | None:
        """The nodes or grid cells in the outputs' names. A `graph` is over those nodes, in their order."""
        return find_places(tuple(self.outputs))

    @property
    def totalled(self) -> "Problem":
        """The problem whose outputs are the `totals`."""
        return replace(self, outputs=places.groups, bounds={}) if (places := self.places) else self

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(..., output) values with each field summed over its places. Without places, they are unchanged."""
        return places.totals(values) if (places := self.places) else values

    @property
    def is_static(self) -> bool:
        """Whether parameter values alone make a scenario."""
        return not self.covariates and not self.has_initial_state
