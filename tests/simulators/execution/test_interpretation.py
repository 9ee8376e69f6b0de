"""One rule for what functions return and programs write, and what a change of mind about it costs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import inp_lightning as inp
from inp_lightning.data.reading.series import read_series
from inp_lightning.data.understanding import read_understood
from inp_lightning.simulators.execution.runner import Runner
from tests.cli.commands import run as run_command
from tests.data.tables.truth import BETAS, CUBE, DAYS, OUTPUTS, tidy

pytestmark = pytest.mark.usefixtures("in_process")

VALUES, SPACE, TRUTH = np.array(BETAS)[:, None], {"beta": [0, 1]}, CUBE[:, :1]
DATES = pd.date_range("2021-03-10", periods=DAYS)


def one_run(beta):
    return tidy().query(f"beta == {beta} and replicate == 0")[["day", *OUTPUTS]].reset_index(drop=True)


def simulate(function, folder, **reading):
    simulator = inp.FunctionSimulator(function, SPACE, 1, **reading)
    with warnings.catch_warnings(record=True) as notices, Runner(simulator, folder, 0) as runner:
        warnings.simplefilter("always")
        outputs = runner.simulate(VALUES).outputs
        return runner.problem, outputs, " ".join(str(notice.message) for notice in notices)


@pytest.fixture(params=["function", "program"])
def read(request, tmp_path):
    def read(form, **reading):
        def run(parameters, seed):
            frame = form(one_run(parameters["beta"]).assign(beta=parameters["beta"], seed=seed))
            if request.param == "function":
                return frame
            frame.to_csv(tmp_path / "run.csv", index=False)
            return read_series(tmp_path / "run.csv")

        return simulate(run, tmp_path / "out", **reading)

    return read


@pytest.mark.parametrize(
    "name", ["Step", "tick", "time", "Time (weeks)", "timevec", "generation", "year", "epoch"]
)
def test_time_by_name_or_behaviour(read, name):
    problem, outputs, notices = read(lambda run: run.assign(day=2 * run.day).rename(columns={"day": name}))
    assert (problem.days, problem.outputs) == (tuple(range(0, 2 * DAYS, 2)), OUTPUTS)
    assert problem.step_days == (7 if "week" in name else None)
    assert (repr(name) in notices) == (name == "epoch")
    assert_array_equal(outputs, TRUTH)


@pytest.mark.parametrize("dates", [DATES, DATES.date, DATES.strftime("%Y-%m-%d")])
def test_any_column_of_dates_is_time(read, dates):
    problem, outputs, _ = read(lambda run: run.drop(columns="day").assign(when=dates)[::-1])
    assert (problem.start_date, problem.days) == ("2021-03-10", tuple(range(DAYS)))
    assert_array_equal(outputs, TRUTH)


def test_a_long_result(read):
    problem, outputs, _ = read(
        lambda run: run.melt(["day", "seed", "beta"], var_name="state", value_name="n")
    )
    assert problem.outputs == OUTPUTS
    assert_array_equal(outputs, TRUTH)


def test_outputs_are_picked_and_the_rest_may_be_anything(read):
    problem, outputs, _ = read(lambda run: run.assign(ratio=np.nan, note="fine"), outputs=["cured"])
    assert problem.outputs == ("cured",)
    assert_array_equal(outputs, TRUTH[..., 1:])


def test_columns_that_behave_like_time_or_a_run_number_are_remarked_on(read):
    _, _, notices = read(lambda run: run.assign(clock_2=run.day**2, job_ref=run.seed))
    assert "'clock_2' is read as an output, but rises alike" in notices
    assert "'job_ref' is read as an output, but never changes within a run" in notices


@pytest.mark.parametrize(
    "form",
    [
        lambda run: run.set_index("day").rename_axis("Step"),
        lambda run: run.rename(columns={"day": "t"}).to_dict("records"),
        lambda run: run.rename(columns={"day": "t"}).to_records(index=False),
        lambda run: run.drop(columns="day").set_index(DATES.to_period()),
    ],
)
def test_other_containers(form, out):
    problem, outputs, _ = simulate(lambda parameters, _: form(one_run(parameters["beta"])), out)
    assert (problem.days, problem.outputs) == (tuple(range(DAYS)), OUTPUTS)
    assert_array_equal(outputs, TRUTH)


def test_outputs_name_the_columns_of_an_array(out):
    problem, outputs, _ = simulate(lambda given, _: CUBE[BETAS.index(given["beta"]), 0], out, outputs=OUTPUTS)
    assert problem.outputs == OUTPUTS
    assert_array_equal(outputs, TRUTH)


def test_a_result_that_is_named_like_time_stays_a_result(out):
    problem, _, _ = simulate(lambda given, seed: {"size": seed, "time": 9 * given["beta"]}, out)
    assert (problem.days, problem.outputs) == ((0,), ("size", "time"))


ENDS_EARLY = """
days = np.arange(3 + int(x))
return {"q": days**2, "a": 5 + days + seed % 7, "b": 1 + days * x}
"""


@pytest.mark.filterwarnings("ignore:.*deterministic")
def test_answering_a_question_or_changing_the_reading_costs_no_run(model, out):
    def simulate(**reading):
        with Runner(model(ENDS_EARLY, **reading), out, 0) as runner:
            runner.checks_seed = False
            return runner.simulate(np.array([[1.0], [2], [3]])).outputs, runner.problem

    with pytest.raises(inp.UserError, match=r"simulator\.after_end"):
        simulate()
    assert len(model.calls) == 6
    with pytest.raises(
        inp.UserError, match=r"no column 'c', which simulator\.outputs names. It has 'q', 'a', 'b'"
    ):
        simulate(outputs=["c"])
    outputs, problem = simulate(after_end="last", time_column="q", outputs=["b"])
    assert problem.days == (0, 1, 4, 9, 16, 25)
    assert outputs[0, 0, :, 0].tolist() == [1, 2, 3, 4, 4, 4]
    assert simulate(after_end="zero", time_column=False, outputs=["b"])[0][0, 0, :, 0].tolist() == [
        1,
        2,
        3,
        4,
        0,
        0,
    ]
    assert len(model.calls) == 6


@pytest.mark.parametrize(
    "loop", ["loop=offline loop.budget=4 simulator.replicates=1", "loop.runs=5 loop.initial=4"]
)
def test_check_makes_the_one_run_that_training_begins_with(model, out, loop, capsys):
    model('return {"tick": [0, 5, 10], "a": x + np.random.default_rng(seed).normal(size=3)}')
    command = (
        f"train simulator=python simulator.function={model.path}:run 'simulator.parameters={{x:[0,20],n:7}}' "
        f"model=gp logger=csv {loop} output_dir={out}"
    )
    lines = [
        "Parameters: x 0 to 20; n fixed at 7.",
        "Time: 3 points from 0 to 10 in steps of 5, from the column 'tick'. Runs: one for each call of the simulator.",
        "Outputs (1): 'a'.",
    ]
    for _ in range(2):
        run_command(f"{command} check=true")
        assert (capsys.readouterr().out.splitlines(), len(model.calls)) == (lines, 1)
    assert not (out / "surrogate").exists()
    run_command(command)
    assert capsys.readouterr().out.splitlines()[:3] == lines == read_understood(out)
    assert len(model.calls) == 5  # with the check of the seed, where the budget is in scenarios
    assert lines[0] in (out / "report.html").read_text()


def test_a_failed_check_says_why_and_counts_against_nothing(model, out):
    with pytest.raises(inp.UserError, match="diverged"):
        inp.check(model("raise ValueError('diverged')"), output_dir=out)
    assert len(model.calls) == 1
    assert inp.check(model(), output_dir=out)[2] == "Outputs (1): 'output_0'."


def test_check_describes_a_table(tmp_path):
    tidy().assign(seed=1).to_csv(tmp_path / "runs.csv", index=False)
    assert inp.check(inp.TableSimulator(tmp_path / "runs.csv", ["beta"]), output_dir=tmp_path, offline=True)[
        1:
    ] == [
        "Time: 12 points from 0 to 11 in steps of 1, from the column 'day'. Runs: 12 in 4 scenarios, told apart by "
        "'replicate'.",
        "Outputs (2): 'sick', 'cured'. Not learned: 'seed'.",
    ]


def test_names_of_a_long_result_that_differ_by_spelling_alone(read):
    with pytest.raises(
        inp.UserError, match=r"'sick\.' differs from another name by a trailing point alone \('sick'"
    ):
        read(lambda run: run.rename(columns={"cured": "sick."}).melt(["day", "seed", "beta"]))
