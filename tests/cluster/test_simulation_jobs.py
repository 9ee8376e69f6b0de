"""`runner.slurm` under whatever a cluster does to jobs. With no retries, any blame would lose a run."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.execution.slurm_patience import SHORTEST_POLL_SECONDS
from inp_lightning.simulators.execution.slurm_states import MOST_ENDINGS
from tests.cluster.jobs import (
    HELD_ONCE,
    PYTHON,
    batch,
    jobs,
    node2_down,
    release_when_requeued,
    running_job,
    slurm,
    wait_for_runs_to_begin,
    wait_until,
)

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")
STUDY = """
import numpy as np
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator

with Runner(FunctionSimulator("model.py:run", {"x": [0, 20]}, 1), "out", 0, retries=0, slurm={"mem_gb": 1}) as runner:
    runner.checks_seed = False
    print(runner.simulate(np.arange(2.0)[:, None]).simulation_count, "runs")
"""


@contextmanager
def simulating(simulator, count=1, timeout=None, **settings):
    """Start some runs, let the test do its worst, and see that all arrive with no failure on record."""
    values = np.arange(float(count))[:, None]
    with Runner(simulator, "out", 0, retries=0, timeout=timeout, slurm=settings) as runner:
        runner.checks_seed = False
        runner.start(values, 1)
        yield
        wait_until(lambda: runner.wait(block=False) and not runner.in_flight.replicates.size)
        assert runner.simulate(values, replicates=1).simulation_count == count
    assert not Path("out/failures.csv").exists()


@pytest.fixture(autouse=True)
def brisk_polling(monkeypatch):
    monkeypatch.setattr("inp_lightning.simulators.execution.slurm_patience.SHORTEST_POLL_SECONDS", 1.0)


@pytest.fixture
def held(model):
    Path("hold").touch()
    return model(HELD_ONCE, replicates=1)


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """The names of the Slurm commands that have been called. `sacct` fails, as with no accounting."""
    (tools := tmp_path / "tools").mkdir()
    for name in ("sbatch", "squeue", "sacct"):
        real = "false" if name == "sacct" else shutil.which(name)
        (tools / name).write_text(f'#!/bin/sh\necho {name} >> {tmp_path}/commands\nexec {real} "$@"\n')
        (tools / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tools}:{os.environ['PATH']}")
    return lambda: Path("commands").read_text().split()


def test_a_run_has_all_of_its_time_and_one_that_never_fits_stops_the_study_unblamed(model):
    simulator = model("while x and (HERE / 'hold').exists(): time.sleep(0.1)\nif not x: time.sleep(35)", 1)
    Path("hold").touch()
    with Runner(simulator, "out", 0, retries=0, slurm={"timeout_min": 2}) as runner:
        runner.start(np.array([[0.0], [1.0]]))
        for count in (1, 2):  # Slurm ends the hanging run twice, sooner than two minutes would
            wait_until(lambda: [x for x, *_ in model.calls].count(1) == count)  # noqa: B023
            job = list(jobs())[-1]
            slurm(f"scontrol update job={job} EndTime=now+1")
        with pytest.raises(UserError, match=r"(?s)TIMEOUT.*Raise runner.slurm.timeout_min"):
            runner.simulate(np.array([[0.0], [1.0]]))
    Path("hold").unlink()
    with simulating(simulator, 2):
        pass
    assert sorted(x for x, *_ in model.calls) == [0, 1, 1, 1]


@pytest.mark.parametrize(("partition", "job_count"), [("scavenge", 2), ("grace", 2), ("again", 1)])
def test_a_pre_empted_run_starts_again(model, held, monkeypatch, partition, job_count):
    monkeypatch.setitem(MOST_ENDINGS, "FAILED", 1)  # which is how a job that is given notice ends
    with simulating(held, partition=partition, gres="seat:1"):
        wait_for_runs_to_begin()
        job = running_job()
        slurm("sbatch --chdir=/ --output=/dev/null --gres=seat:1 --wrap true")
        if partition == "again":
            release_when_requeued(job)
    assert (len(model.calls), len(jobs())) == (2, job_count)


def test_a_cancelled_run_starts_again_where_there_is_no_accounting(model, held, commands):
    with pytest.warns(UserNotice, match="CANCELLED"), simulating(held):
        wait_for_runs_to_begin()
        slurm(f"scancel {running_job()}")
    assert len(model.calls) == 2


@pytest.mark.parametrize("requeues", [False, True])
def test_a_run_whose_node_goes_down_starts_again(model, held, requeues):
    options = {} if requeues else {"no-requeue": True}
    with ExitStack() as outage, simulating(held, partition="pair", additional_parameters=options):
        wait_for_runs_to_begin()
        job = running_job()
        assert slurm(f"squeue -h -j {job} -o %N") == "node2"
        outage.enter_context(node2_down())
        if requeues:
            release_when_requeued(job)
    assert (len(model.calls), len(jobs())) == (2, 1 if requeues else 2)
    assert requeues or jobs()[job] == "NODE_FAIL"


def test_a_job_that_cannot_start_is_named_and_waited_for(model):
    def is_told(cause):
        return lambda: any(f"may never start: {cause}" in str(each.message) for each in notices)

    with pytest.warns(UserNotice) as notices, simulating(model(replicates=1), partition="closed"):
        wait_until(is_told("PartitionDown"))
        slurm(f"scontrol hold {(job := next(iter(jobs())))}")
        wait_until(is_told("JobHeld"))
        slurm(f"scontrol update job={job} partition=short")
        slurm(f"scontrol release {job}")


def test_a_suspended_run_is_waited_for_and_its_clock_stops(model, held):
    with simulating(held, timeout=10):
        wait_for_runs_to_begin()
        slurm(f"scontrol suspend {(job := running_job())}")
        time.sleep(12)
        slurm(f"scontrol resume {job}")
        time.sleep(1)
        Path("hold").unlink()
    assert len(model.calls) == len(jobs()) == 1


def test_a_submit_limit_is_waited_out(model):
    slow = model("time.sleep(5)")  # or the first job could end before the limit is reached
    with pytest.warns(UserNotice, match="MaxSubmit"), simulating(slow, 3, account="limited"):
        pass
    assert len(model.calls) == len(jobs()) == 3
    assert not list(Path("out/slurm").glob("?" * 32 + ".pkl"))


def test_a_batch_is_a_few_arrays_within_the_size_limit_and_slurm_is_seldom_asked(
    model, commands, monkeypatch
):
    monkeypatch.setattr(
        "inp_lightning.simulators.execution.slurm_patience.SHORTEST_POLL_SECONDS", SHORTEST_POLL_SECONDS
    )
    began = time.monotonic()
    with simulating(model("time.sleep(5)"), 6):
        pass
    assert commands().count("squeue") <= 1 + (time.monotonic() - began) / 5
    assert "sacct" not in commands()
    assert len({job.partition("_")[0] for job in jobs()}) == 2
    assert len(model.calls) == len(jobs()) == 6


@pytest.mark.parametrize(
    ("settings", "ending", "message"),
    [
        ({"partition": "absent"}, "", "Slurm refused a job.*[Ii]nvalid partition"),
        ({"setup": ["exit 3"]}, "", r"3 jobs .*FAILED.*\.err"),
        ({}, "import absent", "No module named 'absent'"),
    ],
)
def test_a_wrong_set_up_is_named_and_the_parameter_ranges_are_not(model, settings, ending, message):
    simulator = model(replicates=1)
    model.path.write_text(model.path.read_text() + ending)
    with (
        Runner(simulator, "out", 0, slurm=settings) as runner,
        pytest.raises(UserError, match=f"(?s){message}"),
    ):
        runner.simulate(np.array([[1.0]]))
    assert not list(Path("out/store").rglob("*.npz"))


def test_the_simulators_own_crash_is_still_its_failure(model):
    with Runner(model("if x: os._exit(5)", replicates=1), "out", 0, retries=0, slurm={}) as runner:
        assert len(runner.simulate(np.array([[0.0], [1.0]]))) == 1
    assert ["exit code 5" in failure.reason for failure in runner.failures] == [True]


@pytest.mark.parametrize(
    ("options", "launcher"),
    [("--gpus-per-node=1 --ntasks-per-node=1", "srun"), ("--ntasks=2", ""), ("--mem-per-cpu=1G", "")],
)
def test_a_study_that_is_a_job_submits_jobs(model, options, launcher):
    model("assert os.environ.get('SLURM_NTASKS') == '1' and not os.environ.get('CUDA_VISIBLE_DEVICES')")
    Path("study.py").write_text(STUDY)
    assert batch(options, f"{launcher} {PYTHON} study.py") == (True, "2 runs\n")
    assert len(model.calls) == 2


@pytest.mark.parametrize(
    ("number", "job_count"), [(signal.SIGKILL, 2), (signal.SIGINT, 4)], ids=["kill", "Ctrl-C"]
)
def test_jobs_outlive_a_kill_and_are_taken_up_but_end_with_ctrl_c(model, held, number, job_count):
    Path("study.py").write_text(STUDY)
    study = subprocess.Popen(
        [sys.executable, "study.py"], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_for_runs_to_begin(2)
    study.send_signal(number)
    study.wait()
    wait_until(lambda: set(jobs().values()) == {"RUNNING" if number == signal.SIGKILL else "CANCELLED"})
    with simulating(held, 2):
        time.sleep(3)
        Path("hold").unlink()
    assert len(model.calls) == len(jobs()) == job_count
