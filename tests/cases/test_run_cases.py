"""Files and models that are easy to misread in silence. Each folder holds one such case."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inp_lightning as inp

pytestmark = [
    pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice"),
    pytest.mark.usefixtures("in_process"),
]


@pytest.fixture(autouse=True)
def among_the_cases(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent)


@pytest.fixture
def train(tmp_path):
    return lambda *simulator, **options: inp.fit(
        *simulator, model="gp", offline=True, output_dir=tmp_path, **options
    )


def runs_at(table, value):
    return table.recorded(np.array([[value]])).outputs[0]


@pytest.mark.parametrize(
    ("case", "parameter", "output"),
    [("netlogo-step", "spread-rate", "count sick"), ("mesa-step", "spread", "Infected")],
)
def test_steps_are_time(case, parameter, output):
    table = inp.TableSimulator(f"{case}/runs.csv", [parameter])
    assert (table.days, table.replicates, table.outputs) == (tuple(range(10)), 2, (output,))
    rows = pd.read_csv(f"{case}/runs.csv", skiprows=6 if case == "netlogo-step" else 0)
    assert_array_equal(runs_at(table, 0.3).ravel(), rows[output][rows[parameter] == 0.3])
    assert runs_at(table, 0.3)[:, -1].mean() == pytest.approx(298, rel=0.1)


@pytest.mark.parametrize("name", ["runs", "with_run"])
def test_event_times(name):
    with pytest.warns(inp.UserNotice, match="common grid"):
        table = inp.TableSimulator(f"event-times/{name}.csv", ["beta"])
    assert (table.outputs, table.days) == (("infected",), tuple(range(12)))
    rows = pd.read_csv(f"event-times/{name}.csv").query("beta == 0.3")
    expected = np.interp(table.days, rows.time, rows.infected, right=np.nan)
    assert_allclose(runs_at(table, 0.3)[..., 0], [expected])


def test_a_functions_time_column(train):
    study = train("function-time-column/model.py:run", {"growth": [0, 0.15]}, replicates=3, budget=12)
    posterior = study.calibrate("function-time-column/observed_day.csv", draws=100).posterior
    assert posterior["growth"].median() == pytest.approx(0.05, abs=0.004)


def test_a_programs_step_column(train):
    command = [sys.executable, "-S", "program-step-column/model.py", "{growth}", "{seed}"]
    study = train(inp.CommandSimulator(command, {"growth": [0, 0.15]}, replicates=2), budget=10)
    posterior = study.calibrate("program-step-column/observed.csv", draws=100).posterior
    assert posterior["growth"].median() == pytest.approx(0.05, abs=0.004)


def test_a_vector_of_dates(train):
    problem = train(
        "date-vector/model.py:run", {"growth": [0, 0.1]}, replicates=2, budget=4
    ).surrogate.problem
    assert (problem.start_date, problem.days) == ("2020-01-01", tuple(range(21)))
    assert problem.outputs == ("alive", "cases")


def test_sim_numbers_the_runs():
    table = inp.TableSimulator("epimodel-sim/runs.csv", ["beta"])
    assert (table.outputs, table.replicates, table.days) == (("i.num", "si.flow"), 2, tuple(range(1, 11)))


def test_a_constant_seed_numbers_no_run():
    table = inp.TableSimulator("constant-seed-column/runs.csv", ["spread"])
    assert [runs_at(table, value).ravel().tolist() for value in (0.1, 0.2, 0.3)] == [
        [11, 13],
        [25, 22],
        [48, 51],
    ]


@pytest.mark.parametrize("name", ["runs", "with_replicate", "numbered_date"])
def test_a_long_table(name):
    table = inp.TableSimulator(f"tidy-long/{name}.csv", ["beta"])
    assert table.outputs == ("Susceptible", "Infected")
    assert runs_at(table, 0.3)[:, table.days.index(5)].tolist() == [[889, 111]]


def test_rows_that_are_one_cell_each():
    with pytest.warns(inp.UserNotice, match="each row is a single cell"):
        table = inp.TableSimulator("requoted-table/runs.csv", ["spread"])
    assert (table.outputs, runs_at(table, 20).ravel().tolist()) == (("count sick",), [5, 9])


def test_a_table_of_runs_that_died_out_equals_the_padded_one():
    with pytest.warns(inp.UserNotice, match="46 of 72 runs end before day 12, having died out"):
        short = inp.TableSimulator("early-stop-table/runs.csv", ["r0"])
    padded = inp.TableSimulator("early-stop-table/padded.csv", ["r0"])
    pool = padded.protocol().pool
    assert_array_equal(short.recorded(pool).outputs, padded.recorded(pool).outputs)


def test_a_functions_runs_that_died_out_are_finished_runs(train, tmp_path):
    with pytest.warns(inp.UserNotice, match="having died out"):
        study = train("early-stop-function/model.py:run", {"r0": [0.8, 1.3]}, replicates=12, budget=8)
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 8 * 12 * 13
    prediction = study.predict({"r0": 0.9})
    # Some 24 runs lie near, and one has a standard deviation of 2, against a mean of 7.5 among the survivors.
    assert prediction.mean[0, 12, 0] == pytest.approx(2 * 0.9**12, abs=0.8)
    assert prediction.median[0, 12, 0] < 0.5
