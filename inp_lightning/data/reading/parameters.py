"""Parameter columns: their values, and their ranges where the user gives none."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.spelling import UNREAD_CELLS, clean, label_key, listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.space import NativeValue, Parameter, ParameterSpace
from inp_lightning.errors import UserError, notify

ParameterSpecs = Sequence[str] | Mapping[str, Any] | ParameterSpace

MOST_CHOICES = 100
LOG_RATIO = 100


def declared_parameters(specs: ParameterSpecs) -> dict[str, Parameter | None]:
    """None stands for a parameter whose range is left to the table."""
    if isinstance(specs, ParameterSpace):
        return {parameter.name: parameter for parameter in specs}
    if isinstance(specs, Mapping):
        declared: dict[str, Parameter | None] = {}
        for name, spec in specs.items():
            if spec is None:
                declared[str(name)] = None
            else:
                declared |= {each.name: each for each in Parameter.parse_all(str(name), spec)}
        return declared
    names = [specs] if isinstance(specs, str) else specs
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise UserError(f"Parameters are given as {specs}. Name their columns, such as [beta, seeds].")
    return dict.fromkeys(names)


def infer_parameter(table: Table, name: str) -> Parameter:
    column = table.require(name)
    if not number_share(column) and not column.missing_texts().all():
        return Parameter(name, kind="categorical", choices=_choices(column))
    values = table.numbers(column, required=True)
    low, high = float(values.min()), float(values.max())
    if not (values % 1).any():
        return Parameter(name, low, high, "integer")
    # Values that were spread evenly in the logarithm crowd at the low end.
    is_log = 0 < low * LOG_RATIO <= high and np.median(np.unique(values)) < low**0.25 * high**0.75
    return Parameter(name, low, high, "log" if is_log else "continuous")


def _choices(column: Column) -> tuple[str, ...]:
    labels, codes = column.labels()
    column.refuse(
        np.isin(labels, ["", "NA", "NaN", "#N/A", *UNREAD_CELLS])[codes],
        "is a missing value. Fill it in, or list it among the parameter's choices",
    )
    if len(labels) > MOST_CHOICES:
        column.refuse(codes >= 0, f"is not a number, and a category has at most {MOST_CHOICES} choices")
    column.refuse_twins(labels, codes, "choice", "Spell them alike, or list the choices")
    return tuple(labels)


def is_fixed(parameter: Parameter | None) -> bool:
    return parameter is not None and parameter.bounds[0] == parameter.bounds[1]


def parameter_values(table: Table, parameter: Parameter) -> np.ndarray:
    """Each row's value. A fixed parameter needs no column."""
    if is_fixed(parameter) and table.find(parameter.name) is None:
        return np.full(len(table), float(parameter.bounds[0]))
    column = table.require(parameter.name)
    if parameter.kind == "categorical":
        return _choice_indices(table, column, parameter.choices)
    values = table.numbers(column, required=True)
    if parameter.kind == "log":
        column.refuse(values <= 0, "is not above 0, and this parameter is log-scaled. Mend the value")
    if parameter.kind == "integer":
        column.refuse(
            values % 1 != 0,
            "is not a whole number, as this parameter's values are. Round it, or train with a continuous "
            f"range, such as {{{parameter.name}: [{parameter.low:g}, {parameter.high:g}]}}",
        )
    return values


def notify_outside_range(table: Table, parameter: Parameter, values: np.ndarray) -> None:
    low, high = parameter.bounds
    if (outside := (values < low) | (values > high)).any():
        place = table.require(parameter.name).describe(outside)
        notify(f"{place} lies outside the range [{low:g}, {high:g}]. Such runs are used all the same.")


def _choice_indices(table: Table, column: Column, choices: Sequence[NativeValue]) -> np.ndarray:
    if all(type(choice) in (int, float) for choice in choices):
        numbers, codes = np.unique(table.numbers(column, required=True), return_inverse=True)
        found = [choices.index(number) if number in choices else -1 for number in numbers.tolist()]
    else:
        labels, codes = column.labels()
        exact = {clean(str(choice)): index for index, choice in enumerate(choices)}
        folded = {label_key(text): index for text, index in exact.items()}
        loose = folded if len(folded) == len(exact) else {}
        found = [exact.get(label, loose.get(label_key(label), -1)) for label in labels]
    indices = np.array(found, dtype=float)[codes]
    column.refuse(indices < 0, f"is not a known choice. Use one of {listed([str(each) for each in choices])}")
    return indices
