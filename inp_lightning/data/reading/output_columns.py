"""Long tables of results show a place in columns of its own, and never inside an output's name."""

import numpy as np
import pandas as pd

from inp_lightning.data.places import NOWHERE, Places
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


def by_place(rows: pd.DataFrame, places: Places, values: np.ndarray) -> pd.DataFrame:
    """Each of the `rows` once for every place, with the fields of its (row, output) `values`.

    Places are categories, since they repeat millions of times.
    """
    frame = rows.iloc[np.repeat(np.arange(len(rows)), len(places))].reset_index(drop=True)
    for axis, name in enumerate(places.axes):
        codes = np.tile(places.positions[:, axis], len(rows))
        frame[name] = pd.Categorical.from_codes(codes, pd.Index(places.coordinates(axis)))
    frame[list(places.groups)] = places.spread(values).reshape(len(frame), -1)
    return frame
