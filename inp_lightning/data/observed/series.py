"""One output's values in each row, with all that the file says of their precision."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.cells import Extent, is_percent, read_cells
from inp_lightning.data.observed.options import ObservedOptions
from inp_lightning.data.observed.outputs import SAMPLE_SIZE_NAMES, STACKED, STANDARD_ERROR_NAMES, Source
from inp_lightning.data.observed.quantities import Name
from inp_lightning.data.observed.roles import Roles
from inp_lightning.errors import UserError, notify


@dataclass(frozen=True, eq=False)
class Series:
    """`rows` marks those that are the output's, and `values` is NaN in the others.

    `layers` hold more of each value, in forms that add up over days: "lower" and "upper" bounds, the "variance" of
    its error, and its sample's "size". Its "completeness" and the log "final_error" of that are averaged.
    """

    source: Source
    rows: np.ndarray
    values: np.ndarray
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def is_named(self) -> bool:
        """A file with one column per date gives its values no name."""
        return not (self.source.column == STACKED != self.name and not self.source.labels)

    def take(self, rows: np.ndarray) -> "Series":
        layers = {key: each[rows] for key, each in self.layers.items()}
        return Series(self.source, self.rows[rows], self.values[rows], layers)

    def times(self, factor: float) -> "Series":
        powers = {"variance": 2, "lower": 1, "upper": 1}
        layers = {key: each * factor ** powers.get(key, 0) for key, each in self.layers.items()}
        return replace(self, values=self.values * factor, layers=layers)

    def with_layers(self, **layers: np.ndarray) -> "Series":
        return replace(self, layers={**self.layers, **layers})


def by_output(key: str, given: Any, sources: Mapping[str, Source]) -> dict[str, Any]:
    """A setting that is one value, or a mapping from the names of columns or of their outputs."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(sources, given)
    found: dict[str, Any] = {}
    for name, value in given.items():
        outputs = [each for each, source in sources.items() if name_key(source.column) == name_key(str(name))]
        if not (outputs := outputs or [each for each in sources if name_key(each) == name_key(str(name))]):
            columns = listed(list(dict.fromkeys(each.column for each in sources.values())))
            raise UserError(f"{key} names {name!r}, which is not among the observed columns: {columns}.")
        found |= dict.fromkeys(outputs, value)
    return found


def read_series(
    table: Table,
    sources: Mapping[str, Source],
    options: ObservedOptions,
    roles: Roles,
    extent_of: Callable[[str], Extent | None],
    places: np.ndarray,
) -> dict[str, Series]:
    """`places` order the rows by region and time."""
    percents = by_output("percent", options.percent, sources)
    shares = {name: each for name, each in sources.items() if (extent := extent_of(name)) and extent.is_share}
    is_stated = bool(options.sample_size or options.standard_error)
    errors = _precision(table, "standard_error", options.standard_error, sources, roles, is_stated)
    sizes = _precision(
        table,
        "sample_size",
        options.sample_size,
        sources if is_stated else shares,
        roles,
        is_stated or bool(errors),
    )
    found = {}
    for output, source in sources.items():
        rows, extent = source.rows(table), extent_of(output)
        own, cells = table.take(rows), np.full((3, len(table)), np.nan)
        column = own.require(source.column)
        counts_events = Name.of(source.name).events or Name.of(output).events
        cells[:, rows] = read_cells(own, column, options, extent, counts_events, places[rows])
        values, is_exact = cells[0], np.isnan(cells[1])
        series = Series(source, rows, values)
        if not is_exact.all():
            series = series.with_layers(
                lower=np.where(is_exact, values, cells[1]), upper=np.where(is_exact, values, cells[2])
            )
        if output in errors:
            series = series.with_layers(
                variance=_positive(table, errors[output], values, "a standard error") ** 2
            )
        in_percent = (
            percents[output] if output in percents else is_percent(column, values[rows], output, extent)
        )
        series = series.times(0.01) if in_percent else series
        if output in sizes:
            is_share = not (np.abs(series.values - 0.5) > 0.5).any()
            if options.sample_size and not is_share:
                column.refuse(
                    np.abs(series.values[rows] - 0.5) > 0.5,
                    "is no share from 0 to 1, as sample_size needs. For percentages, set percent=true",
                )
            if is_share:
                series = series.with_layers(size=_positive(table, sizes[output], values, "a sample size"))
        found[output] = series
    return found


def _precision(
    table: Table, key: str, given: Any, sources: Mapping[str, Source], roles: Roles, is_settled: bool
) -> dict[str, str]:
    """The column of each output's sample sizes or errors. Its name suffices where it can belong to one column."""
    if given is not None or is_settled or len({each.column for each in sources.values()}) != 1:
        return by_output(key, given or None, sources)
    names = SAMPLE_SIZE_NAMES if key == "sample_size" else STANDARD_ERROR_NAMES
    column = table.find(*names, besides=roles.taken(table))
    if column is None or column.missing_texts().any():
        return {}
    roles.give(role := f"the {key.replace('_', ' ')}", [column])
    notify(f"{table.path}: {column.name!r} is read as {role} of each value. If it is not, set {key}=false.")
    return dict.fromkeys(sources, column.name)


def _positive(table: Table, name: str, values: np.ndarray, kind: str) -> np.ndarray:
    column = table.require(str(name))
    numbers = table.numbers(column)
    column.refuse(~(numbers > 0) & ~np.isnan(values), f"is not {kind} above 0. Mend it, or remove the row")
    return numbers
