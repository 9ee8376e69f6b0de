"""Scenario files: one row per scenario, one column per parameter."""

from pathlib import Path

import numpy as np

from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.reading.parameters import parameter_values
from inp_lightning.data.space import ParameterSpace


def read_scenarios(path: str | Path, space: ParameterSpace) -> np.ndarray:
    """(scenario, parameter) values in file order. Other columns are ignored."""
    table = read_table(path, space.names)
    return np.column_stack([parameter_values(table, parameter) for parameter in space])
