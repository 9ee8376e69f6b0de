import csv

import numpy as np
import pytest

from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.execution.runner import Runner

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")
FAULTS = """
if x == 0: return np.ones((3, 2))
if x == 1: raise RuntimeError("diverged")
if x == 2: time.sleep(600)
if x == 3: os.kill(os.getpid(), 9)
if x == 4: sys.exit(3)
if x == 5: return [1.0, np.nan, 2.0]
"""
REASONS = ["wrong shape", "diverged (model.py, line", "time limit", "signal 9", "sys.exit(3)", "NaN"]


def column(*values):
    return np.array(values, dtype=float)[:, None]


def test_every_kind_of_failure_is_recorded_retried_and_not_tried_again_on_resume(model, out):
    values = column(*range(8))
    simulator = model(FAULTS, replicates=1)
    with Runner(simulator, out, 0, retries=1, timeout=1) as runner, pytest.warns(UserNotice, match="6 of 8"):
        runs = runner.simulate(values)
    assert runs.scenarios.values.tolist() == [[6], [7]]
    np.testing.assert_array_equal(runner.failed_values, values[:6])
    rows = list(csv.DictReader((out / "failures.csv").open(encoding="utf-8-sig")))
    for x, (reason, failure, row) in enumerate(zip(REASONS, runner.failures, rows, strict=True)):
        assert reason in failure.reason == row["reason"]
        assert failure.parameters["x"] == float(row["x"]) == x
        assert failure.seed == int(row["seed"]) == derive_seed(0, values[x].tobytes(), 0)
        assert [call[:2] for call in model.calls].count((x, failure.seed)) == 2

    calls = model.calls
    with Runner(simulator, out, 0, retries=1) as resumed:
        resumed.simulate(values[6:])
        assert not len(resumed.failed_values)
        assert resumed.simulate(values[:6]).outputs.shape == (0, 1, 3, 1)
    assert (resumed.failures, model.calls) == (runner.failures, calls)


def test_a_passing_fault_leaves_the_same_runs(model, tmp_path):
    once = "if not (HERE / str(seed)).exists(): (HERE / str(seed)).touch(); raise OSError('busy')"
    with Runner(model(once), tmp_path / "a", 0) as runner, Runner(model(once), tmp_path / "b", 0) as calm:
        np.testing.assert_array_equal(runner.simulate(column(1)).outputs, calm.simulate(column(1)).outputs)
    assert not runner.failures
    assert "busy" in (tmp_path / "a/failures.csv").read_text()


def test_when_all_fails_it_stops_early_and_the_mended_simulator_reuses_the_folder(model, out):
    values = column(*range(20))
    with Runner(model("1 / 0"), out, 0) as runner, pytest.raises(UserError, match="ZeroDivisionError"):
        runner.simulate(values)
    assert len(model.calls) == 8 * 3
    with Runner(model(), out, 0) as runner:
        assert runner.simulate(values).simulation_count == 40
    assert not (out / "failures.csv").exists()


def test_a_bad_region_is_told_from_a_simulator_that_has_broken(model, out, tmp_path):
    simulator = model("assert x < 10\nassert not (HERE / 'down').exists(), 'no licence'")
    with Runner(simulator, out, 0) as runner:
        runner.simulate(column(1))
        assert not len(runner.simulate(column(11, 12, 13, 14)))
        (tmp_path / "down").touch()
        with pytest.raises(UserError, match=r"(?s)now fails.*no licence"):
            runner.simulate(column(2, 3, 4, 5))
    (tmp_path / "down").unlink()
    with Runner(simulator, out, 0) as runner:
        assert len(runner.simulate(column(1, 2, 3, 4, 5, 11))) == 5


@pytest.mark.parametrize(
    ("line", "message"),
    [("import absent", "No module named 'absent'"), ("sys.exit(2)", "sys.exit"), ("os._exit(7)", "code 7")],
)
def test_a_file_that_cannot_be_imported_stops_with_its_own_error(model, out, line, message):
    simulator = model()
    model.path.write_text(model.path.read_text() + line)
    with Runner(simulator, out, 0) as runner, pytest.raises(UserError, match=message):
        runner.simulate(column(1))


@pytest.mark.parametrize(
    "fault",
    ["import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))", "raise OSError(28, 'full')"],
    ids=["when storing", "inside the simulator"],
)
def test_a_full_disk_stops_the_study_and_counts_against_no_scenario(model, out, tmp_path, fault):
    simulator = model(f"if x == 2 and (HERE / 'full').exists(): {fault}", replicates=1)
    (tmp_path / "full").touch()
    with Runner(simulator, out, 0, retries=0) as runner, pytest.raises(UserError, match="disk is full"):
        runner.simulate(column(3, 1, 2))
    (tmp_path / "full").unlink()
    with Runner(simulator, out, 0, retries=0) as runner:
        assert len(runner.simulate(column(3, 1, 2))) == 3
    assert [x for x, *_ in model.calls].count(1) == 1
    assert not list(out.rglob("*.partial"))
