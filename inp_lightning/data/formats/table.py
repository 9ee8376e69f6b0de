"""A table whose columns are found by name, however the header spells it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.numbers import parse_numbers, shown_decimal_mark
from inp_lightning.data.formats.spelling import label_key, listed, name_key
from inp_lightning.errors import UserError


@dataclass(frozen=True, eq=False)
class Table:
    """`usual_mark` is the decimal mark of this kind of file, or None where it depends on the locale.

    `row_names` is a first column without a name, as R and pandas write.
    """

    path: Path
    columns: tuple[Column, ...]
    usual_mark: str | None = "."
    row_names: Column | None = None
    has_header: bool = True
    rows_above: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def rows(self) -> np.ndarray:
        return self.columns[0].rows

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def find(self, *names: str, besides: Iterable[Column | None] = ()) -> Column | None:
        """The column of the first of `names` that the table has."""
        taken = list(besides)
        free = [column for column in self.columns if column not in taken]
        for name in names:
            key = name_key(name)
            found = [each for each in free if each.name == name]
            found = found or [each for each in free if name_key(each.name) == key]
            if len(found) > 1:
                raise UserError(
                    f"{self.path} has several columns for {name!r}: {listed([each.name for each in found])}. "
                    "Remove or rename all but one."
                )
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> Column:
        column = self.find(*names)
        if column is None:
            raise UserError(
                f"{self.path} has no column {names[0]!r}. Its columns are {listed(self.names)}. "
                "Add the column, or mend its name."
            )
        return column

    def numbers(self, column: Column, *, required: bool = False) -> np.ndarray:
        """Each cell's number. NaN marks a missing one, unless all are `required`."""
        own = [each for each in self.columns if each.own_mark is None]
        values = parse_numbers(column, lambda: column.own_mark or shown_decimal_mark(own), self.usual_mark)
        if required:
            column.refuse(np.isnan(values), "is a missing value. Fill it in, or remove the row")
        return values

    def holds(self, column: Column, values: Sequence[object]) -> np.ndarray:
        """For each row, whether its cell is one of these values."""
        if not any(isinstance(value, str | bool) for value in values):
            return np.isin(self.numbers(column), np.array(values))
        labels, codes = column.labels()
        return np.isin([*map(label_key, labels)], [label_key(str(value)) for value in values])[codes]

    def where(self, only: Mapping[str, object]) -> "Table":
        """The rows that hold these values, without those columns, and without any that such rows leave empty."""
        table = self
        for name, value in only.items():
            column = table.require(name)
            if not (is_kept := table.holds(column, [value])).any():
                raise UserError(f"{self.path} has no row whose {name} is {value!r}. Check that value.")
            table = replace(table, columns=tuple(each for each in table.columns if each is not column))
            table = table.take(is_kept)
            table = replace(
                table, columns=tuple(each for each in table.columns if not each.missing_texts().all())
            )
        return table

    def take(self, cells: np.ndarray) -> "Table":
        """The rows that a mask or an array of positions picks."""
        if cells.dtype == bool and cells.all():
            return self
        rows = self.rows[cells]
        return replace(
            self,
            columns=tuple(
                # A column that is joined from another file keeps that file's row numbers.
                each.take(cells, rows if each.rows is self.rows else each.rows[cells])
                for each in self.columns
            ),
            row_names=None if self.row_names is None else self.row_names.take(cells, rows),
        )
