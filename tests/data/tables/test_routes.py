"""Any frame reads alike from a table, a function and a program, and gives the runs that it was made from."""

from dataclasses import replace

import numpy as np
import pytest

import inp_lightning as inp
from benchmarks.reading import tools
from benchmarks.reading.run_files import ASKED, RIGHT, SPARE, verdict
from benchmarks.reading.traps import draw_case, is_the_truth
from inp_lightning.data.observed.reader import read_observed
from inp_lightning.data.reading.series import read_series
from inp_lightning.data.runs import Problem
from inp_lightning.simulators.execution.runner import Runner

pytestmark = [
    pytest.mark.usefixtures("in_process"),
    pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice"),
]


def by_route(route, case, folder, **keys):
    frames = {beta: case.frames[scenario, 0] for scenario, beta in enumerate(case.betas)}

    def run(parameters, seed):
        if route == "function":
            return frames[parameters["beta"]]
        frames[parameters["beta"]].to_csv(folder / "run.csv", index=False)
        return read_series(folder / "run.csv")

    if route == "table":
        texts = [frame.assign(beta=beta, replicate=0).to_csv(index=False) for beta, frame in frames.items()]
        (folder / "runs.csv").write_text("".join(texts), encoding="utf-8")
        simulator = inp.TableSimulator(folder / "runs.csv", ["beta"], **keys)
    else:
        simulator = inp.FunctionSimulator(run, {"beta": [0, 3]}, 1, **keys)
        simulator.fingerprint = dict
    with Runner(simulator, folder / route, 0) as runner:
        runner.checks_seed = False
        values = runner.simulate(case.betas[:, None]).outputs
        return runner.problem, values


@pytest.mark.parametrize("seed", range(20))
def test_any_frame_reads_alike_by_each_route(seed, tmp_path):
    case, asked, steps = draw_case(seed), set(), set()
    case.values = case.values[:, :1]
    for route in ("table", "function", "program"):
        try:
            problem, values = by_route(route, case, tmp_path)
        except inp.UserError as error:
            assert "time_column" in str(error)
            asked.add(route)
            problem, values = by_route(route, case, tmp_path, **case.keys)
        assert is_the_truth(case, problem, values), (
            route,
            case.traps,
            problem.outputs,
            np.array(problem.days),
        )
        steps.add((problem.step_days, problem.outputs))
    assert len(asked) in (0, 3) and len(steps) == 1


def test_files_with_mixed_traps_are_read_rightly_or_asked_about(tmp_path):
    found = {seed: verdict(seed, tmp_path) for seed in range(30, 60)}
    assert {seed: each for seed, each in found.items() if each[0] not in (RIGHT, ASKED, SPARE)} == {}
    assert sum(name != ASKED for name, _ in found.values()) >= 0.85 * len(found)


@pytest.mark.parametrize(
    "name", ["BioNetGen", "COPASI", "LAMMPS", "DSSAT", "APSIM", "FRED", "Repast Simphony"]
)
def test_other_tools_need_no_key(name, tmp_path):
    found = tools.verdict(tools.TOOLS[name], tmp_path)
    assert found.startswith("right") and "silence" not in found


@pytest.mark.parametrize("name", ["GROMACS", "OpenFOAM"])
def test_numbers_below_a_preamble_take_their_names_from_a_key(name, tmp_path):
    assert "simulator.columns" in tools.verdict(tools.TOOLS[name], tmp_path)
    table = inp.TableSimulator(tmp_path, ["beta"], columns=["time", "a", "b"])
    assert table.days == tuple(tools.TOOLS[name].days)
    assert np.array_equal(table.run({"beta": tools.BETAS[1]}, 0), tools.VALUES[1])


# Observations do not guess how long these are: they need time_column or step_days.
OWN_UNITS = {"month", "week", "generation", "epoch", "x1"}


def test_a_run_read_as_observations_falls_on_its_own_days(tmp_path):
    cases = [
        case
        for case in map(draw_case, range(70))
        if case.traps[1] == "wide" and OWN_UNITS.isdisjoint(case.frames[0, 0])
    ]
    assert {"day of the month beside steps", "days that are weeks", "date of the run"} <= {
        case.traps[0] for case in cases
    }
    for case in cases:
        np.testing.assert_array_equal(as_observed(case, tmp_path), case.values[0, 0], str(case.traps))


def as_observed(case, tmp_path):
    frame = case.frames[0, 0].drop(columns=["id", "scenario", "created"], errors="ignore")
    frame.to_csv(tmp_path / "observed.csv", index=False)
    problem = Problem(inp.ParameterSpace.parse({"beta": [0, 3]}), tuple(case.days), tuple(case.outputs))
    problem = replace(problem, start_date=case.start_date)
    return read_observed(tmp_path / "observed.csv", problem, runs=case.values[:, 0]).values[0]
