"""Scenario files: one row per scenario, one column per parameter."""

from pathlib import Path

import numpy as np

from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.tables.parameters import parameter_values
from inp_lightning.data.tables.reader import read_table


def read_scenarios(path: str | Path, space: ParameterSpace) -> np.ndarray:
    """(scenario, parameter) values in file order. Other columns are ignored."""
    table = read_table(path, space.names)
    return np.column_stack([parameter_values(table, parameter) for parameter in space])
