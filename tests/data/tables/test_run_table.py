import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inp_lightning.data.formats import limits
from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.reading.run_table import read_runs, runs_frame
from inp_lightning.data.reading.scenarios import read_scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, UserNotice

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "beta,policy,replicate,day,cases,deaths\n"
ROWS = ["2.5,=open,1,3,10,0\n", "2.5,=open,1,4,11,NA\n", "2.5,=open,7,4,12,1\n", "0.5,none,2,3,13,2\n"]
GAP = [np.nan, np.nan]
OUTPUTS = [[[[10, 0], [11, np.nan]], [GAP, [12, 1]]], [[[13, 2], GAP], [GAP, GAP]]]


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 1, 0)])
def test_gaps_and_unequal_replicates_in_any_row_order(saved, order):
    problem, runs = read_runs(saved(HEADER + "".join(ROWS[index] for index in order)), ["beta", "policy"])
    assert (problem.days, problem.outputs) == ((3, 4), ("cases", "deaths"))
    assert problem.space == ParameterSpace.parse(
        {"beta": [0.5, 2.5], "policy": {"choices": ["=open", "none"]}}
    )
    assert_array_equal(runs.scenarios.values, [[2.5, 0], [0.5, 1]])
    assert_array_equal(runs.outputs, OUTPUTS)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_written_run_table_reads_back(saved, tmp_path, suffix):
    dated = (HEADER + "".join(ROWS)).replace(",3,1", ",2020-06-22,1").replace(",4,1", ",2020-06-24,1")
    problem, runs = read_runs(saved(dated), ["beta", "policy"])
    write_table(runs_frame(problem, runs), tmp_path / f"runs.{suffix}")
    again, same = read_runs(tmp_path / f"runs.{suffix}", problem.space)
    assert (again.days, again.start_date, again.outputs) == ((0, 2), "2020-06-22", problem.outputs)
    assert_array_equal(same.outputs, OUTPUTS)


def test_parquet_types(tmp_path):
    frame = pd.DataFrame(
        {
            "beta": np.float32([0.1, 0.1]),
            "policy": pd.Categorical(["a", "a"]),
            "date": pd.to_datetime(["2020-06-22", "2020-06-23"], utc=True),
            "cases": [1, 2],
            "deaths": pd.array([None, 2], "Int64"),
        },
        index=[7, 3],
    )
    frame.to_parquet(tmp_path / "runs.parquet")
    problem, runs = read_runs(tmp_path / "runs.parquet", ["beta", "policy"])
    assert (problem.start_date, runs.scenarios.values.tolist()) == ("2020-06-22", [[0.1, 0]])
    assert_array_equal(runs.outputs, [[[[1, np.nan], [2, 2]]]])


def test_with_no_day_or_replicate_each_row_is_a_run(saved):
    problem, runs = read_runs(saved("x,time\n1,5\n2,6\n1,7\n"), ["x"])
    assert (problem.days, problem.outputs) == ((0,), ("time",))
    assert_array_equal(runs.outputs[..., 0, 0], [[5, 7], [6, np.nan]])


@pytest.mark.parametrize("days", ["2020-06-22,2020-06-23", "X6.22.20,X6.23.20", "day_0,day_1", "0,1"])
def test_one_column_per_day(saved, days):
    problem, runs = read_runs(saved(f"x,seed,{days}\n1,90,5,6\n1,80,7,8\n"), ["x"], ["cases"])
    assert (problem.days, problem.outputs) == ((0, 1), ("cases",))
    assert_array_equal(runs.outputs[0, ..., 0], [[7, 8], [5, 6]])


def test_kinds_are_inferred_unless_given(saved):
    path = saved("rate,seeds,size,y\n0.001,1,1,0\n0.01,2,2,0\n1,5,3,0\n")
    problem, _ = read_runs(path, {"rate": None, "seeds": None, "size": [0, 10]})
    assert [(each.kind, *each.bounds) for each in problem.space] == [
        ("log", 0.001, 1),
        ("integer", 1, 5),
        ("continuous", 0, 10),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,replicate,day,y\n1,0,0,5\n1,0,0,6\n", "rows 2 and 3: the same scenario, replicate and day"),
        ("x,day,y\n1,0,5\nhigh,0,6\n", "row 3, column 'x': 'high'"),
        ("x,day,y\nlow,0,5\nLow,0,6\n", "by case alone"),
        ("x,day,y\nlow,0,5\nNA,0,6\n", "row 3.*missing value"),
        ("x,day,y\n1,,5\n", "column 'day'.*missing value"),
        ("x,day\n1,0\n", "has no output"),
        ("x,date,y\n1,01/02/2020,5\n1,02/02/2020,5\n", "row 2.*day or the month first"),
        ("x,date,y\n1,13/02/2020,5\n1,02/14/2020,5\n", "has the day first"),
        ("x,date,y\n1,2020-02-30,5\n", "is not a date"),
        ("x,date,y\n1,2020-02-03 06:00,5\n1,2020-02-03 18:00,5\n", "several times a day"),
    ],
)
def test_faults(saved, content, message):
    with pytest.raises(UserError, match=message):
        read_runs(saved(content), ["x"])


@pytest.mark.parametrize(
    ("content", "message", "run_count"),
    [
        ("x,replicate,y\n1,0,5\n1,0,5\n", "count once", 1),
        ("x,y\n1,5\n2,\n", "row 3: no result", 1),
        ("x,y,note\n1,5,checked\n", "ignored: 'note'", 1),
        ("x,y\n1,5\n20,6\n", "row 3.*outside the range", 2),
        ("x,day,y\n1,0,5\n1,1,6\n1,0,5\n1,1,7\n", "no column 'replicate'", 2),
        ("x,day,size,y\n1,0,3,5\n1,1,3,6\n2,0,4,5\n2,1,4,7\n", "'size' is read as an output", 2),
    ],
)
def test_notices(saved, content, message, run_count):
    with pytest.warns(UserNotice, match=message):
        _, runs = read_runs(saved(content), {"x": [0, 10]})
    assert runs.simulation_count == run_count


def test_runs_on_days_of_their_own_cannot_fill_the_memory(saved, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "cells", 100)
    with pytest.raises(UserError, match=r"20 scenarios.*20 days"):
        read_runs(saved("x,day,y\n" + "".join(f"{index},{index}.5,1\n" for index in range(20))), ["x"])


SPACE = ParameterSpace.parse(
    {
        "rate": {"low": 0.1, "high": 1, "type": "log"},
        "seeds": {"low": 1, "high": 9, "type": "integer"},
        "masks": {"choices": [True, False]},
        "doses": {"choices": [2, 1]},
    }
)


def test_scenarios_keep_their_order_and_match_choices_by_value(saved):
    path = saved("Doses;Masks;Seeds;Rate;Note\n1,0;TRUE;3;0,5;a\n2;false;4;2;b\n")
    assert read_scenarios(path, SPACE).tolist() == [[0.5, 3, 0, 1], [2, 4, 1, 0]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,1,True,1", "log-scaled"),
        ("1,1.5,True,1", "whole number"),
        ("1,1,maybe,1", "one of 'True', 'False'"),
    ],
)
def test_impossible_scenarios(saved, row, message):
    with pytest.raises(UserError, match=message):
        read_scenarios(saved(f"rate,seeds,masks,doses\n{row}\n"), SPACE)
