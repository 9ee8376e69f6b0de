"""Places through functions, tables, edges and observations."""

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.observed.reader import read_observed
from inp_lightning.data.places import find_places
from inp_lightning.data.reading.run_table import read_runs, runs_frame
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.reporting.labelled import trajectory_table
from inp_lightning.simulators.execution.runner import Runner

pytestmark = [pytest.mark.usefixtures("in_process"), pytest.mark.filterwarnings("ignore:.*for every seed")]
VALUES = np.array([[1.0], [2.0], [3.0]])
CUBE = np.random.default_rng(0).integers(1, 100, (5, 2, 3))
FLAT = CUBE.reshape(5, 6)


def simulated(function, folder, planned=1, **reading):
    simulator = inp.FunctionSimulator(function, {"a": [1, 3]}, replicates=2, **reading)
    with Runner(simulator, folder, 0) as runner:
        runner.checks_seed = False
        runner.expect(planned)
        runs = runner.simulate(VALUES)
        return runner.problem, runs


def long_frame(parameters, seed):
    day, row, column = np.indices(CUBE.shape).reshape(3, -1)
    return pd.DataFrame({"step": day, "row": row, "column": column, "u": parameters["a"] * CUBE.ravel()})


FORMS = {
    "nodes": (lambda p, seed: {"u": p["a"] * FLAT}, "u[node=4]"),
    "named": (lambda p, seed: {"day": range(1, 6), "node": list("fedcba"), "u": p["a"] * FLAT}, "u[node=b]"),
    "codes": (
        lambda p, seed: {"node": [f"0600{at}" for at in range(6)], "u": p["a"] * FLAT},
        "u[node=06004]",
    ),
    "mixed": (lambda p, seed: {"all": p["a"] * FLAT.sum(1), "u": p["a"] * FLAT, "v": FLAT / 7}, "u[node=4]"),
    "grid": (lambda p, seed: {"u": p["a"] * CUBE}, "u[row=1,column=1]"),
    "long": (long_frame, "u[row=1,column=1]"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_map_keeps_its_values_through_the_store_and_the_run_table(form, tmp_path):
    function, name = FORMS[form]
    problem, runs = simulated(function, tmp_path)
    assert len(problem.places) == 6
    np.testing.assert_array_equal(runs.outputs[2, 1, :, problem.outputs.index(name)], 3 * CUBE[:, 1, 1])
    frame = runs_frame(problem, runs)
    assert list(frame) == ["a", "replicate", "day", *problem.places.axes, *problem.places.groups]
    write_table(frame.sort_values("day", kind="stable"), tmp_path / "runs.csv")
    again, read = read_runs(tmp_path / "runs.csv", ["a"])
    assert again.days == problem.days and set(again.outputs) == set(problem.outputs)
    np.testing.assert_array_equal(
        read.outputs[..., list(map(again.outputs.index, problem.outputs))], runs.outputs
    )


def test_a_long_table_by_place_is_written_as_a_short_one_is(tmp_path):
    problem, runs = simulated(
        lambda p, seed: {"node": ["=a", 'b,"c'], "u": np.tile(FLAT[:, :2] / 7, (400, 1))}, tmp_path
    )
    write_table(runs_frame(problem, runs), tmp_path / "runs.csv")
    again, read = read_runs(tmp_path / "runs.csv", ["a"])
    assert "'=a" in (tmp_path / "runs.csv").read_text() and again.outputs == problem.outputs
    np.testing.assert_array_equal(read.outputs, runs.outputs)


def test_outputs_pick_fields_and_a_test_table_may_order_its_nodes_otherwise(tmp_path):
    frame = runs_frame(*simulated(FORMS["mixed"][0], tmp_path))
    write_table(frame[frame["a"] != 3], tmp_path / "runs.csv")
    write_table(frame[frame["a"] == 3][::-1], tmp_path / "test.csv")
    table = inp.TableSimulator(tmp_path / "runs.csv", {"a": [1, 3]}, ["u"], tmp_path / "test.csv")
    assert table.problem.places.groups == ("u",)
    np.testing.assert_array_equal(table.recorded(VALUES[2:]).outputs[0, 0], 3 * FLAT)


def test_a_test_table_tells_a_row_from_its_negative(tmp_path):
    frame = runs_frame(*simulated(FORMS["grid"][0], tmp_path))
    frame["row"] = 2 * frame["row"].astype(int) - 1
    write_table(frame[frame["a"] != 3], tmp_path / "runs.csv")
    write_table(frame[frame["a"] == 3][::-1], tmp_path / "test.csv")
    table = inp.TableSimulator(tmp_path / "runs.csv", {"a": [1, 3]}, test_path=tmp_path / "test.csv")
    np.testing.assert_array_equal(table.recorded(VALUES[2:]).outputs[0, 0], 3 * FLAT)


def test_cells_may_be_numbered_as_a_spreadsheet_writes_them(tmp_path):
    frame = runs_frame(*simulated(FORMS["grid"][0], tmp_path))
    frame["column"] = frame["column"].map({0: "1.0", 1: "\u22121.0", 2: "0.0"})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    places = read_runs(tmp_path / "runs.csv", ["a"])[0].places
    assert places.coordinates(1).tolist() == [-1, 0, 1] and places.find([("0", "-1.0")]) == 1


def test_a_misspelt_node_or_an_omitted_row_is_pointed_out(tmp_path):
    frame = runs_frame(*simulated(FORMS["named"][0], tmp_path)).astype({"node": str})
    frame.loc[7, "node"] = "ee"
    write_table(frame, tmp_path / "runs.csv")
    with pytest.warns(UserNotice, match="2 of the 7 nodes.*'ee', has 1 of 30. These are gaps, not zeros"):
        read_runs(tmp_path / "runs.csv", ["a"])


def test_a_parameter_cannot_take_the_column_of_the_places(tmp_path):
    simulator = inp.FunctionSimulator(lambda p, seed: {"u": p["node"] * FLAT}, {"node": [1, 3]})
    with Runner(simulator, tmp_path, 0) as runner, pytest.raises(UserError, match="called 'node'"):
        runner.simulate(VALUES)


def test_names_that_only_look_indexed_are_no_places():
    assert find_places(("S[0]", "S[1]", "node", "cases_node1")) is None


@pytest.mark.parametrize(
    ("result", "planned", "message"),
    [
        ({"u": FLAT, "v": FLAT[:, :4]}, 1, "all \\(day, node\\)"),
        ({"u": FLAT, "node": list("abcde")}, 1, "for 5 nodes"),
        ({"u": np.zeros((2, 300, 300))}, 1, "limit is 40,000"),
        ({"u": np.zeros((600, 1000))}, 1, "limit is 500,000"),
        ({"u": np.zeros((100, 100))}, 6000, "limit of 50,000,000.*loop.runs=5000"),
    ],
)
def test_refusals(result, planned, message, tmp_path):
    calls = []
    with pytest.raises(UserError, match=message):
        simulated(lambda p, seed: calls.append(seed) or result, tmp_path, planned)
    assert "limit" not in message or len(calls) == 1


def test_edges_are_matched_to_nodes_by_name(tmp_path):
    (edges := tmp_path / "edges.csv").write_text("Origin;Destination;Weight\n6005;6000;2,5\n")
    graph = simulated(FORMS["codes"][0], tmp_path / "out", edges=edges)[0].graph
    assert graph.edge_index.tolist() == [[5], [0]] and graph.edge_weight.tolist() == [2.5]
    edges.write_text("origin,destination,weight\n6005,6000,1\n6001,7,1\n")
    with pytest.raises(UserError, match="row 3, column 'destination': '7' is not among the 6 nodes"):
        simulated(FORMS["codes"][0], tmp_path / "out", edges=edges)


PROBLEM = Problem(
    inp.ParameterSpace.parse({"a": [1, 3]}), (0, 1, 2), ("beds[node=06001]", "tests", "beds[node=06003]")
)


@pytest.mark.parametrize("column", ["node", "FIPS"])
def test_observations_by_place(column, tmp_path):
    (path := tmp_path / "seen.csv").write_text(
        f"day,{column},beds,tests\n0,6003,5,\n1,6003,4,70\n1,6001,9,70\n2,6003,6,\n2,,,60\n0,,,80\n"
    )
    expected = [[[np.nan, 80, 5], [9, 70, 4], [np.nan, 60, 6]]]
    np.testing.assert_array_equal(read_observed(path, PROBLEM).values, expected)


@pytest.mark.parametrize(
    ("text", "message"), [("day,beds\n0,5\n", "Say where"), ("day,node,beds\n0,6002,5\n", "no place of")]
)
def test_an_observed_field_needs_a_known_place(text, message, tmp_path):
    (path := tmp_path / "seen.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        read_observed(path, PROBLEM)


def test_sampled_runs_by_place_read_back_as_a_run_table(tmp_path):
    runs = np.random.default_rng(0).integers(1, 99, (3, 2, 3, 3)).astype(np.float32)
    table = trajectory_table(PROBLEM, VALUES, runs)
    write_table(table.drop(columns="scenario"), tmp_path / "runs.csv")
    read = inp.TableSimulator(tmp_path / "runs.csv", ["a"])
    beds = [read.outputs.index(name) for name in PROBLEM.outputs[::2]]
    np.testing.assert_array_equal(read.recorded(VALUES).outputs[..., beds], runs[..., ::2])
