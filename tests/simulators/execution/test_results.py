import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.data.reading.timeline import day_labels
from inp_lightning.data.store import Attempt, Layout
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.results.columns import read_result
from inp_lightning.simulators.results.run_reader import RunReader

SIMULATOR = FunctionSimulator(print, {"beta": [0, 1]})
DATED = Layout((0, 2), ("a",), "2020-06-22")
DATES = ["2020-06-22", "2020-06-24"]


def understood(result):
    _, (run,) = RunReader.judge(SIMULATOR, [Attempt(0, 0, *read_result(result, SIMULATOR))])
    return Layout(day_labels(run.times), run.outputs, run.start_date), run.values


@pytest.mark.parametrize(
    ("result", "layout", "values"),
    [
        (3, Layout((0,), ("output_0",)), [[3]]),
        ([1, 2], Layout((0, 1), ("output_0",)), [[1], [2]]),
        (np.array([[1, 2]]), Layout((0,), ("output_0", "output_1")), [[1, 2]]),
        ({"a": 1, "b": np.float32(2)}, Layout((0,), ("a", "b")), [[1, 2]]),
        (pd.Series({"a": 1, "b": 2}), Layout((0,), ("a", "b")), [[1, 2]]),
        ({"a": [1, 2], "b": (3, 4)}, Layout((0, 1), ("a", "b")), [[1, 3], [2, 4]]),
        (pd.DataFrame({"a": [1, 2]}), Layout((0, 1), ("a",)), [[1], [2]]),
        (pd.DataFrame({"Day": [7, 14], "a": [1, 2]}), Layout((7, 14), ("a",)), [[1], [2]]),
        (pd.DataFrame({"a": [1, 2]}, index=[1, 2]), Layout((1, 2), ("a",)), [[1], [2]]),
        (pd.Series([1, 2], pd.to_datetime(DATES), name="a"), DATED, [[1], [2]]),
        ({"date": DATES, "a": [1, 2]}, DATED, [[1], [2]]),
    ],
)
def test_each_return_type(result, layout, values):
    found_layout, found = understood(result)
    assert (found_layout, found.tolist()) == (layout, values)


@given(st.permutations(range(6)))
def test_rows_are_matched_by_day(days):
    _, values = understood({"day": days, "a": [10 * day for day in days]})
    assert values.ravel().tolist() == [0, 10, 20, 30, 40, 50]


@pytest.mark.parametrize(
    ("result", "reason"),
    [
        (None, "returned None"),
        ("text", "returned 'text'"),
        ([], "no values"),
        ({}, "no values"),
        ([1j], "1j"),
        ([[1, 2], [3]], "Return a number"),
        (np.zeros((2, 2, 2)), "wrong shape"),
        ({"a": [1, 2], "b": [3, 4, 5]}, "wrong shape"),
        ({"day": [1, 1], "a": [1, 2]}, "a day twice"),
        ({"day": ["soon"], "a": [1]}, "day numbers or ISO dates"),
        ({"a": [1, np.inf]}, "infinity for a on day 1"),
        (np.ma.array([1, 2], mask=[False, True]), "NaN"),
        ({"beta": [1, 3]}, "Rename"),
    ],
)
def test_an_unusable_result_says_why(result, reason):
    with pytest.raises(ValueError, match=reason):
        understood(result)
