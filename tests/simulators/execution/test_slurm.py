import os

import numpy as np
import pytest

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.execution.slurm_states import Status, hindrance
from tests.simulators.execution.test_kills import wait_until


def test_jobs_give_the_same_runs_and_failures_as_local_workers(model, tmp_path):
    simulator = model("if x == 2: os._exit(5)", replicates=1)
    values = np.array([[1.0], [2.0]])
    found = []
    for name, slurm in {"jobs": {"cluster": "local", "partition": "short"}, "workers": None}.items():
        runner = Runner(simulator, tmp_path / name, 0, retries=0, slurm=slurm)
        with runner, pytest.warns(UserNotice, match="exit code 5"):
            found.append((runner.simulate(values).outputs.tolist(), runner.failures))
    assert found[0] == found[1]
    assert list((tmp_path / "jobs/slurm").glob("*_result.pkl"))


@pytest.fixture
def slurm_tools(tmp_path, monkeypatch):
    """Stand-ins for a Slurm that is in trouble. What a sound one does is tested in tests/cluster."""

    def install(**scripts):
        for name, script in ({"sbatch": "", "squeue": "", "srun": "", "scancel": ""} | scripts).items():
            (tmp_path / name).write_text(f"#!/bin/sh\ncd {tmp_path}\n{script}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr("inp_lightning.simulators.execution.slurm_patience.SHORTEST_POLL_SECONDS", 0.01)
    return install


def test_a_controller_that_is_away_is_waited_for_and_costs_no_second_job(model, out, tmp_path, slurm_tools):
    slurm_tools(
        sbatch="""[ -e back ] || { touch back; echo 'Unable to contact slurm controller' >&2; exit 1; }
        cp "$1" script; echo >> submitted; echo Submitted batch job 41""",
        squeue="[ -e asked ] || { touch asked; exit 1; }; echo '41 PENDING N/A PartitionTimeLimit'",
    )
    with Runner(model(replicates=1), out, 0, timeout=3600, slurm={"partition": "short"}) as runner:
        with pytest.warns(UserNotice) as notices:
            runner.start(np.array([[1.0]]))
            wait_until(lambda: len(notices) >= 3)
        assert runner.unfinished_runs == 1
    for notice, words in zip(notices, ("waits", "does not answer", "never start"), strict=True):
        assert words in str(notice.message)
    assert (tmp_path / "submitted").read_text() == "\n"
    assert {"#SBATCH --partition=short", "#SBATCH --time=70"} <= {
        *(tmp_path / "script").read_text().split("\n")
    }


def test_an_unknown_setting_is_refused(model, out):
    with (
        pytest.raises(UserError, match="queue"),
        Runner(model(), out, 0, slurm={"cluster": "local", "queue": 1}),
    ):
        pass


@pytest.mark.parametrize(
    "reason",
    [
        "AssocGrpCPUMinutesLimit",
        "QOSMaxMemoryPerNode",
        "BadConstraints",
        "QOSNotAllowed",
        "PartitionDown",
        "JobHeldAdmin",
        "DependencyNeverSatisfied",
        "QOSMaxCpuPerJobLimit",
        "AReasonOfNextYear",
    ],
)
def test_a_reason_that_is_not_known_to_pass_is_named(reason):
    assert hindrance("1", {"1": Status("PENDING", reason), "2": Status("RUNNING")}) == reason


@pytest.mark.parametrize(
    ("job", "other", "cause"),
    [
        (Status("SPECIAL_EXIT", "JobHeldUser"), "RUNNING", "SPECIAL_EXIT"),
        (Status("REQUEUE_HOLD", "None"), "RUNNING", "REQUEUE_HOLD"),
        (Status("PENDING", "AssocGrpCpuLimit"), "COMPLETED", "AssocGrpCpuLimit"),
        (Status("PENDING", "AssocGrpCpuLimit"), "RUNNING", None),
        (Status("PENDING", "QOSMaxJobsPerUserLimit"), "RUNNING", None),
        (Status("PENDING", "Priority"), "PENDING", None),
        (Status("FAILED", "NonZeroExitCode"), "PENDING", None),
    ],
)
def test_so_is_a_hold_and_a_limit_that_no_running_job_explains(job, other, cause):
    assert hindrance("1", {"1": job, "2": Status(other)}) == cause
