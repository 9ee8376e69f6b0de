"""Replicates by scenario, the account of calls, and runs that go on while the caller does something else."""

import numpy as np
import pytest

from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.seir import SEIR
from tests.simulators.execution.test_failures import column
from tests.simulators.execution.test_kills import wait_until

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")
HELD = "while x == 9 and not (HERE / 'go').exists(): time.sleep(0.01)"


def test_a_scenario_gains_replicates_that_equal_those_asked_at_once(tmp_path):
    values = SEIR().protocol().test[:2]
    with Runner(SEIR(replicates=3), tmp_path / "a", 0) as whole, Runner(SEIR(), tmp_path / "b", 0) as runner:
        expected = whole.simulate(values).outputs
        runner.simulate(values, replicates=1)
        found = runner.simulate(values, replicates=[3, 2]).outputs
        assert runner.calls == 5
    expected[1, 2] = np.nan
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("checks_seed", "spare", "extra"), [(True, None, 2), (False, None, 1), (True, 0, 0)])
def test_every_call_is_counted_and_the_checks_keep_to_their_allowance(model, out, checks_seed, spare, extra):
    for _ in ("fresh", "resumed"):
        with Runner(model("assert x < 10"), out, 0, retries=0) as runner:
            runner.checks_seed = checks_seed
            runner.simulate(column(1, 2), replicates=[1, 2], spare_calls=spare)
            runner.simulate(column(11, 12, 13, 14), replicates=1, spare_calls=spare)
            assert (runner.extra_calls, runner.calls, len(model.calls)) == (extra, 7 + extra, 7 + extra)


def test_a_breakdown_forgets_the_failed_replicates_and_keeps_the_good(model, out, tmp_path):
    simulator, values = model("assert not (HERE / 'down').exists()"), column(1, 2, 3, 4)
    with Runner(simulator, out, 0, retries=0) as runner:
        runner.simulate(values, replicates=1)
        (tmp_path / "down").touch()
        with pytest.raises(UserError, match="now fails"):
            runner.simulate(values, replicates=2)
    (tmp_path / "down").unlink()
    before = len(model.calls)
    with Runner(simulator, out, 0, retries=0) as runner:
        assert runner.simulate(values, replicates=2).simulation_count == 8
    assert len(model.calls) == before + 4


def test_workers_are_fed_while_the_caller_is_away_and_a_slow_run_holds_up_nothing(model, out, tmp_path):
    with Runner(model(HELD, replicates=1), out, 0, workers=2) as runner:
        runner.checks_seed = False
        runner.start(column(9, 1, 2, 3), [1, 1, 2, 1])
        wait_until(lambda: runner.unfinished_runs == 1)
        ended = runner.wait()
        assert (ended.values.tolist(), ended.replicates.tolist()) == ([[1], [2], [3]], [1, 2, 1])
        assert runner.simulate(ended.values, replicates=ended.replicates).simulation_count == 4
        assert runner.simulate(column(4)).simulation_count == 1
        assert (runner.in_flight.values.tolist(), len(runner.wait(block=False).values)) == ([[9]], 0)
        (tmp_path / "go").touch()
        assert runner.simulate(runner.wait().values).simulation_count == 1
        assert not len(runner.wait().values)
        assert runner.calls == len(model.calls) == 6


def test_a_quick_failure_is_not_taken_for_a_broken_simulator(model, out, tmp_path):
    with Runner(model(f"assert x\n{HELD}", replicates=1), out, 0, workers=2) as runner:
        runner.start(column(0, 9))
        wait_until(lambda: runner.unfinished_runs == 1)
        assert not len(runner.wait(block=False).values)
        (tmp_path / "go").touch()
        assert len(runner.simulate(runner.wait().values)) == len(runner.failures) == 1


def test_an_error_in_the_background_reaches_the_caller(model, out):
    simulator = model()
    model.path.write_text(model.path.read_text() + "import absent")
    with Runner(simulator, out, 0) as runner:
        runner.start(column(1))
        with pytest.raises(UserError, match="absent"):
            runner.wait()
