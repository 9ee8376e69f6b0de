"""Settings for how a simulator's results are read. Stored runs stay valid when these change."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypedDict

from inp_lightning.errors import UserError

ENDINGS = ("zero", "last", "gap")

ColumnName = str | Literal[False] | None
AfterEnd = str | Mapping[str, str] | None
Bounds = Mapping[str, Sequence[float | None]]


class TableOptions(TypedDict, total=False):
    """The fields of `Reading` as keywords, without `outputs`."""

    time_column: ColumnName
    replicate_column: ColumnName
    names_column: ColumnName | Sequence[str]
    node_column: str | None
    unused_columns: Sequence[str] | None
    columns: Sequence[str] | None
    time_axis: int | None
    after_end: AfterEnd
    step_days: float | None
    grid_step: float | None
    last_day: float | None
    edges: str | Path | None
    population: float | None
    inputs: Mapping[str, str] | None
    bounds: Bounds | None


class ReadingOptions(TableOptions, total=False):
    outputs: Sequence[str] | None


@dataclass(frozen=True)
class Reading:
    """How a simulator's results are read. What is left at None is found from the results.

    Args:
        outputs: The columns to learn. For an array, a name for each of its columns.
        time_column: The column of times or dates. False says that there is none.
        replicate_column: The column that tells a scenario's runs apart. False says that there is none.
        names_column: In a long table, the column or columns that say which output a row holds, or False.
        after_end: What follows a run that ends early: "zero", "last" or "gap", or one of them by output.
        step_days: The days in one step of the simulator, for dated observations.
        grid_step: Put every run on a grid of times this far apart.
        last_day: The last time to learn. Longer runs are cut there, and shorter ones have ended early.
        edges: A file of `origin, destination, weight` between the nodes of outputs by place.
        population: The number of people that are simulated.
        inputs: Inputs in time: names, each with an expression of the parameters and `day`.
        bounds: For some outputs, the [low, high] that no run can pass. Either may be None.
        node_column: The column that says where, if it is not called `node`.
        unused_columns: Columns to pass over.
        columns: A name for each column of an array, or of a file with no header.
        time_axis: For an array, 0 if its rows are times, and 1 if its columns are.
    """

    outputs: Sequence[str] | None = None
    time_column: ColumnName = None
    replicate_column: ColumnName = None
    names_column: ColumnName | Sequence[str] = None
    after_end: AfterEnd = None
    step_days: float | None = None
    grid_step: float | None = None
    last_day: float | None = None
    edges: str | Path | None = None
    population: float | None = None
    inputs: Mapping[str, str] | None = None
    bounds: Bounds | None = None
    node_column: str | None = None
    unused_columns: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    time_axis: int | None = None

    def __post_init__(self) -> None:
        for key in ("outputs", "unused_columns", "columns"):
            if (given := getattr(self, key)) is not None:
                object.__setattr__(self, key, _names(key, given))
        for key in ("time_column", "replicate_column", "names_column", "node_column"):
            if (given := getattr(self, key)) is not None and given is not False:
                is_list = key == "names_column" and isinstance(given, list | tuple)
                names = _names(key, given) if is_list else (_name(given),)
                object.__setattr__(self, key, names[0] if names and len(names) == 1 else names)
        if self.time_axis not in (None, 0, 1):
            raise UserError(f"simulator.time_axis is {self.time_axis!r}. Give 0 for rows, or 1 for columns.")
        if not isinstance(self.edges, str | Path | None):
            raise UserError(f"simulator.edges is {self.edges!r}. Give a file of origin, destination, weight.")
        for key, example in (("inputs", '{closure:"strength * (day >= 10)"}'), ("bounds", "{share:[0,1]}")):
            if not isinstance(given := getattr(self, key), Mapping | None):
                raise UserError(f"simulator.{key} is {given!r}. Give a mapping, such as {example}.")
        rules = self.after_end.values() if isinstance(self.after_end, Mapping) else [self.after_end]
        if self.after_end is not None and any(rule not in ENDINGS for rule in rules):
            raise UserError(
                f"simulator.after_end is {self.after_end!r}. Give zero, last or gap, or one of them for each "
                "output, such as {cases:zero,recovered:last}."
            )
        for key, least in (("step_days", 0), ("grid_step", 0), ("population", 0), ("last_day", -math.inf)):
            given = getattr(self, key)
            is_number = isinstance(given, Real) and not isinstance(given, bool)
            if given is not None and not (is_number and least < given < math.inf):
                wanted = "a number" if least else "a number above 0"
                raise UserError(f"simulator.{key} is {given!r}. Give {wanted}, or null.")

    @property
    def names_columns(self) -> tuple[str, ...]:
        given = self.names_column
        return (given,) if isinstance(given, str) else tuple(given or ())

    @property
    def stated(self) -> list[str]:
        """The columns that are given another role than that of an output."""
        return [name for name in (self.time_column, self.replicate_column, *self.names_columns) if name]


def _names(key: str, given: Any) -> tuple[str, ...] | None:
    if not isinstance(given, Sequence) and not hasattr(given, "tolist"):
        raise UserError(f"simulator.{key} is {given!r}. Give a list, such as [cases].")
    return tuple(dict.fromkeys(map(_name, [given] if isinstance(given, str) else given))) or None


def _name(given: object) -> str:
    # A command line reads NetLogo's [step] as a list.
    return f"[{given[0]}]" if isinstance(given, list) and len(given) == 1 else str(given)
