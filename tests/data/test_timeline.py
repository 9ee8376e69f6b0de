"""Runs that end early or keep times of their own, in a table and from a function alike."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.table import TableSimulator

VALUES = np.arange(12.0)[:, None]


@pytest.fixture(params=["table", "function"])
def read(request, tmp_path, in_process):
    """The days, the (scenario, day, output) values and the notices, where `run(x)` gives each scenario's run."""

    def read(run, **reading):
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            if request.param == "table":
                frames = [pd.DataFrame(run(int(x))).assign(x=x, replicate=0) for (x,) in VALUES]
                pd.concat(frames).to_csv(tmp_path / "runs.csv", index=False)
                simulator = TableSimulator(tmp_path / "runs.csv", ["x"], **reading)
            else:
                simulator = FunctionSimulator(
                    lambda given, _: run(int(given["x"])), {"x": [0, 11]}, 1, **reading
                )
            with Runner(simulator, tmp_path / "out", 0) as runner:
                outputs = runner.simulate(VALUES).outputs[:, 0]
                assert not runner.failures
                return runner.problem.days, outputs, " ".join(str(each.message) for each in notices)

    return read


def outbreak(seed, days=25):
    """A chain-binomial SIR in full, whose infections die out in about half of the runs."""
    random, rows = np.random.default_rng(seed), [(0, 300, 2, 0, 2)]
    for day in range(1, days):
        _, healthy, sick, cured, _ = rows[-1]
        new, ended = random.binomial(healthy, 1 - np.exp(-0.6 * sick / 300)), random.binomial(sick, 0.4)
        rows.append((day, healthy - new, sick + new - ended, cured + ended, new))
    return pd.DataFrame(rows, columns=["step", "S", "I", "R", "cases"]).assign(
        total=lambda run: run.cases.cumsum()
    )


def until_extinction(run):
    return run[run.I.shift(fill_value=1) > 0]


@pytest.mark.parametrize(
    "outputs", [["I"], ["S", "I", "R"], ["I", "cases", "total"], ["S", "I", "R", "cases", "total"]]
)
def test_runs_that_died_out_equal_those_that_were_run_to_the_end(read, outputs):
    days, values, notices = read(lambda x: until_extinction(outbreak(x))[["step", *outputs]])
    assert days == tuple(range(25))
    assert_array_equal(values, [outbreak(x)[outputs] for x in range(12)])
    assert "having died out" in notices


def stops_at_a_threshold(x):
    return {
        "day": np.arange(5 + x),
        "load": 50 + 5 * np.arange(5 + x) % 7 + x,
        "spent": 3 + np.arange(5 + x) * (x + 1),
    }


@pytest.mark.parametrize(
    ("after_end", "follows"),
    [
        ("zero", [0, 0]),
        ("last", [56, 7]),
        ("gap", [np.nan, np.nan]),
        ({"load": "zero", "Spent": "last"}, [0, 7]),
    ],
)
def test_an_unclear_end_is_asked_about_and_then_filled_as_told(read, after_end, follows):
    with pytest.raises(UserError, match=r"11 of 12 runs end before day 15.*simulator\.after_end"):
        read(stops_at_a_threshold)
    _, values, notices = read(stops_at_a_threshold, after_end=after_end)
    assert_array_equal(values[0, 4:], [[56, 7], *[follows] * 11])
    assert "end before" not in notices


def test_last_day_cuts_and_extends(read):
    _, values, _ = read(stops_at_a_threshold, after_end="zero", last_day=20)
    assert values.shape == (12, 21, 2)
    assert read(stops_at_a_threshold, last_day=3)[0] == (0, 1, 2, 3)


def events(seed, rate=0.25, end=20):
    """A pure death process, with a row for each event."""
    random, count = np.random.default_rng(seed), np.arange(60, -1, -1)
    time = np.append(0, random.exponential(1 / (rate * count[:-1])).cumsum())
    return pd.DataFrame({"t": time, "alive": count})[time <= end]


@pytest.mark.parametrize(("rate", "step"), [(0.25, None), (0.25, 0.5), (0.03, None)])
def test_event_times_give_the_state_at_each_time_of_a_grid(read, rate, step):
    days, values, notices = read(lambda x: events(x, rate), grid_step=step)
    assert days[:3] == (0, step or 1, 2 * (step or 1))
    assert days[-1] >= 17
    runs = [events(x, rate) for x in range(12)]
    assert_array_equal(values[..., 0], [[run.alive[run.t <= day].iloc[-1] for day in days] for run in runs])
    assert ("common grid" in notices) == (step is None)


def test_the_adaptive_steps_of_a_solver_are_interpolated(read):
    def solve(x):
        time = np.array([0, *np.sort(np.random.default_rng(x).uniform(0, 10, 30)), 10])
        return {"time": time, "level": 1.5 + x * time}

    days, values, _ = read(solve)
    assert days == tuple(range(11))
    assert_allclose(values[..., 0], 1.5 + VALUES * np.arange(11))


def test_times_that_differ_by_rounding_are_one(read):
    def run(x):
        time = np.arange(1, 9) / 10 if x % 2 else np.full(8, 0.1).cumsum()
        return {"time": time, "level": x + np.arange(8) ** 2}

    days, values, notices = read(run)
    assert_allclose(days, np.arange(1, 9) / 10)
    assert_array_equal(values[..., 0], VALUES + np.arange(8) ** 2)
    assert "grid" not in notices
