import os
import sys

import numpy as np
import pytest

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.execution.slurm import SlurmPool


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


def test_a_resumed_study_waits_for_the_job_that_is_still_queued(model, out, tmp_path, monkeypatch):
    tools = {
        "sbatch": f'cp "$1" {tmp_path}/script; echo >> {tmp_path}/submitted; echo Submitted batch job 41',
        "sacct": "echo 'JobID|State|NodeList'; echo '41|PENDING|'",
        "srun": "",
        "scancel": "",
    }
    for name, script in tools.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def killed(pool, seconds):
        sys.exit()

    monkeypatch.setattr(SlurmPool, "wait", killed)
    monkeypatch.setattr(SlurmPool, "close", lambda pool: None)
    for _ in range(2):
        runner = Runner(model(replicates=1), out, 0, timeout=3600, slurm={"partition": "short"})
        with runner, pytest.raises(SystemExit):
            runner.simulate(np.array([[1.0]]))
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
