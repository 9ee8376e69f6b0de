"""The regions' sizes against the simulator's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.regions import REGION_NAMES
from inp_lightning.errors import UserError, notify
from inp_lightning.forecasting.options import Populations


@dataclass(frozen=True, eq=False)
class PopulationTable:
    """Any of its columns may name the regions, so codes, abbreviations and names all serve."""

    table: Table

    @classmethod
    def read(cls, source: Populations | None) -> "PopulationTable | None":
        if isinstance(source, Mapping):
            source = pd.DataFrame({"region": list(map(str, source)), "population": list(source.values())})
        if source is None:
            return None
        if not isinstance(source, str | Path | pd.DataFrame):
            raise UserError(
                f"populations is {source!r}. Give a file with a region and a population in each row."
            )
        return cls(read_table(source, ["population", *REGION_NAMES]))

    @property
    def regions(self) -> list[str]:
        column = self.table.find(*REGION_NAMES)
        return column.labels()[0] if column else [""]

    def of(self, regions: Sequence[str]) -> np.ndarray:
        table, wanted = self.table, [_key(region) for region in regions]
        column = table.require("population")
        people = table.numbers(column)
        names = [each for each in (table.find(*REGION_NAMES), *table.columns, table.row_names) if each]
        keys = max(
            ([_key(each[row]) for row in range(len(table))] for each in names if each is not column),
            key=lambda found: len(set(found) & set(wanted)),
            default=[""] * len(table),
        )
        keys = wanted if wanted == [""] and len(table) == 1 else keys
        by_key = dict(zip(keys, people, strict=True))
        if lacking := [region for region, key in zip(regions, wanted, strict=True) if key not in by_key]:
            raise UserError(
                f"{table.path} has no row for {listed(lacking) if any(lacking) else 'the one, unnamed region'}. "
                "Name each region as the observations do."
            )
        is_used = np.isin(keys, wanted)
        column.refuse(is_used & ~(people > 0), "is not a number of people above 0. Mend it")
        differs = is_used & (people != [by_key[key] for key in keys])
        column.refuse(differs, "differs from a later row of the same region. Keep one")
        return np.array([by_key[key] for key in wanted])


def scales(people: np.ndarray | None, simulated: float | None, regions: int) -> np.ndarray:
    """The factors from the simulator's counts to each region's."""
    if people is not None and simulated:
        return people / simulated
    if people is not None:
        notify(
            "The simulator states no population, so it is taken to stand for a region of the mean size. If it does "
            "not, train with simulator.population."
        )
        return people / people.mean()
    if simulated:
        notify(
            f"No populations are given, so each region is taken to have the simulator's {simulated:,.0f} people. "
            "If the values are counts, set populations."
        )
    return np.ones(regions)


def _key(name: str) -> str:
    """A spreadsheet saves the code 01 as 1."""
    return str(int(name)) if name.isascii() and name.isdigit() else name.casefold()
