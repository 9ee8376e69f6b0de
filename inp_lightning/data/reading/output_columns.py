"""Long tables of results show a place in columns of its own, and never inside an output's name."""

import numpy as np
import pandas as pd

from inp_lightning.data.places import NOWHERE
from inp_lightning.data.runs import Problem


def with_place_columns(table: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    """`output` becomes the field, after `node` or `row` and `column`. Those are empty where it has no place."""
    if (places := problem.places) is None:
        return table
    output = pd.Index(problem.outputs).get_indexer(pd.Index(table["output"]))
    place, table = places.place_of[output], table.copy(deep=False)
    for axis, name in enumerate(places.axes):
        labels = pd.Series(places.coordinates(axis)[places.positions[place, axis]], table.index)
        if (place == NOWHERE).any():
            labels = labels.convert_dtypes().mask(place == NOWHERE)
        table.insert(list(table).index("output"), name, labels)
    table["output"] = np.array(places.groups, dtype=object)[places.group_of[output]]
    return table
