"""A graph over a simulator's nodes, from a file of `origin, destination, weight`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.places import NODES, NOWHERE, Places
from inp_lightning.data.runs import Graph
from inp_lightning.errors import UserError

ORIGINS, DESTINATIONS = ("origin", "source", "from"), ("destination", "target", "to")
WEIGHTS = ("weight", "weights", "flow", "workers", "commuters")


@dataclass(frozen=True, eq=False)
class Edges:
    """Read before any run, and matched to the nodes once a run has shown them."""

    origin: Column
    destination: Column
    weight: np.ndarray

    @classmethod
    def read(cls, path: str | Path) -> "Edges":
        table = read_table(Path(path).expanduser(), (*ORIGINS, *DESTINATIONS, *WEIGHTS))
        ends = table.require(*ORIGINS), table.require(*DESTINATIONS)
        if len(table.columns) == len(ends):
            return cls(*ends, np.ones(len(table)))
        column = table.require(*WEIGHTS)
        weight = table.numbers(column, required=True)
        column.refuse(weight < 0, "is a negative weight. Give 0 or more")
        return cls(*ends, weight)

    def graph(self, places: Places | None) -> Graph:
        if places is None or places.axes != NODES:
            raise UserError(
                f"simulator.edges names {self.origin.path}, but the outputs are not by node. Return arrays "
                "(day, node) in a dict, or give a column 'node', or leave simulator.edges out. Runs are kept."
            )
        ends = []
        for column in (self.origin, self.destination):
            labels, codes = column.labels()
            ends.append(places.find((label,) for label in labels)[codes])
            column.refuse(
                ends[-1] == NOWHERE,
                f"is not among the {places}: {listed(places.ticks(0), 4)}. Mend it, or name a function's nodes "
                "in the entry 'node' of its dict",
            )
        return Graph(np.stack(ends), self.weight, np.ones(len(places)))
