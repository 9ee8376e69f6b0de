"""What each column of an observed file is used for."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.spelling import label_key, listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.options import ObservedOptions
from inp_lightning.errors import UserError

MOST_LISTED = 40


class Roles:
    """The role of each column by name. A column with none is unused. Those that a key names are taken at once."""

    def __init__(self, table: Table, options: ObservedOptions) -> None:
        self.of: dict[str, str] = {}
        named: dict[str, list[Any]] = {
            "the region": [options.region_column],
            "the population": [options.population_column],
            "the group": [options.group_column],
            "the version": [options.version_column],
            "the time": options.time_columns,
            "the sample size": _names(options.sample_size),
            "the standard error": _names(options.standard_error),
        }
        for role, names in named.items():
            for column in (table.require(str(name)) for name in names if name):
                if self.of.setdefault(column.name, role) != role:
                    raise UserError(
                        f"{column.name!r} is named as {self.of[column.name]} and as {role}. Keep one."
                    )

    def give(self, role: str, columns: Iterable[Column | None]) -> None:
        self.of |= {column.name: role for column in columns if column is not None}

    def taken(self, table: Table) -> list[Column]:
        return [column for column in table.columns if column.name in self.of]

    def free(self, table: Table) -> list[Column]:
        return [column for column in table.columns if column.name not in self.of]

    def find(self, table: Table, role: str, given: Any, names: Iterable[str]) -> Column | None:
        """The column that a key names, or else the first free one of these `names`."""
        if given is not None:
            return table.require(str(given)) if given else None
        self.give(role, [column := table.find(*names, besides=self.taken(table))])
        return column

    def describe(self, names: Iterable[str]) -> str:
        """Every column, with its role or as unused."""
        by_role: dict[str, list[str]] = {}
        for name in names:
            by_role.setdefault(self.of.get(name, "unused"), []).append(name)
        parts = (
            f"{listed(each, MOST_LISTED)} {'is' if len(each) == 1 else 'are'} {role}"
            for role, each in sorted(by_role.items(), key=lambda pair: pair[0] == "unused")
        )
        return f"Columns: {'; '.join(parts)}."


def _names(given: Any) -> list[Any]:
    return list(given.values()) if isinstance(given, Mapping) else [given]


def chosen_rows(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows that hold, in each column of `where`, one of its values."""
    for name, wanted in where.items():
        column = table.require(str(name))
        labels, codes = column.labels()
        is_kept = np.zeros(len(labels), bool)
        for value in wanted if isinstance(wanted, list | tuple) else [wanted]:
            if not any(is_it := [_says(label, value) for label in labels]):
                raise UserError(
                    f"{table.path} has no row with {value!r} under {column.name!r}, which holds {listed(labels)}. "
                    "Mend where."
                )
            is_kept |= is_it
        table = table.take(is_kept[codes])
    return table


def _says(label: str, value: Any) -> bool:
    """A command line reads 01 as the number 1, and null as nothing."""
    if isinstance(value, int) and not isinstance(value, bool) and label.isdecimal():
        return int(label) == value
    return label_key(label) == label_key("" if value is None else str(value))
