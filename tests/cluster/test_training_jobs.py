"""Whole studies as jobs: sweeps that are requeued, DDP however it is asked for, and locks between hosts."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from inp_lightning.data.lock import locked
from inp_lightning.errors import UserError, UserNotice
from tests.cli.commands import finish, start
from tests.cluster.jobs import (
    HELD_ONCE,
    PYTHON,
    batch,
    release_when_requeued,
    running_job,
    slurm,
    wait_for_runs_to_begin,
    wait_until,
)

SWEEP = (
    "train -m +cluster=slurm_gpu trainer.accelerator=cpu simulator=python simulator.function=model.py:run "
    "'simulator.parameters={x:[0,20]}' simulator.replicates=1 model=gp logger=csv loop.budget=3 loop.initial=2 "
    "loop.candidates=16 runner.retries=0 output_dir=sweep"
)
DISTRIBUTED = """
import sys, torch, inp_lightning as inp, inp_lightning.api
from inp_lightning.cli.messages import plain_messages

if __name__ == "__main__":
    inp_lightning.api.write_run_report = lambda folder: None
    with plain_messages():
        surrogate = inp.fit(
            "model.py:run", {"x": [0, 20]}, replicates=1, output_dir="out", budget=4, initial=4, candidates=16,
            model="pca_mlp", model_settings={"schedule": {"epochs": 2, "steps_per_epoch": 2}},
            trainer={"devices": 2, "num_nodes": int(sys.argv[1])},
        ).surrogate
    with open(f"rank{torch.distributed.get_rank()}", "w") as file:
        print(sum(weight.abs().sum().item() for weight in surrogate.parameters()), file=file)
"""
HOLDER = """
import errno, fcntl, pathlib, socket, time
from inp_lightning.data import lock

def flock(*_):
    raise OSError(errno.ENOSYS, "no flock here")

socket.sethostname("another-node")
fcntl.flock, lock.LEASE_SECONDS = flock, {seconds}
with lock.locked(pathlib.Path(), pathlib.Path()):
    pathlib.Path("held").touch()
    time.sleep(600)
"""


@pytest.mark.parametrize(
    ("runner", "repeats"),
    [("runner.workers=1", 1), ("'runner.slurm={mem_gb:1}'", 0)],
    ids=["workers", "jobs"],
)
def test_a_sweeps_job_is_requeued_at_its_time_limit_and_loses_no_run(model, runner, repeats):
    model(HELD_ONCE)
    Path("hold").touch()
    sweep = start(f"{SWEEP} {runner}")
    job = running_job()
    wait_for_runs_to_begin()
    slurm(f"scancel --signal=USR2 {job}")  # what Slurm sends two minutes before the limit
    release_when_requeued(job)
    Path("hold").unlink()
    finish(sweep)
    (folder,) = {path.parent for path in Path("sweep").glob("*/metrics.csv")}
    assert pd.read_csv(folder / "metrics.csv").simulations.iloc[-1] == 3
    assert not (folder / "failures.csv").exists()
    assert len(model.calls) == 3 + 1 + repeats  # with the check of the seed


@pytest.mark.parametrize(
    ("options", "launcher"),
    [("--ntasks-per-node=2", ""), ("--ntasks=1", ""), ("--ntasks=1", "srun"), ("--ntasks=2", "srun")],
)
def test_ddp_trains_on_two_processes(model, options, launcher):
    model()
    Path("distributed.py").write_text(DISTRIBUTED)
    succeeded, log = batch(
        options, f"{launcher} {PYTHON} distributed.py 1 && until [ -s rank1 ]; do sleep 1; done"
    )
    assert succeeded, log
    assert Path("rank0").read_text() == Path("rank1").read_text()
    assert len(model.calls) == 4 + 1


@pytest.mark.parametrize(
    ("launcher", "nodes", "remedy"),
    [("srun", 2, "--nodes=2 --ntasks-per-node=2"), ("", 2, "put srun before")],
)
def test_ddp_that_cannot_work_says_what_to_change(model, launcher, nodes, remedy):
    model()
    Path("distributed.py").write_text(DISTRIBUTED)
    succeeded, log = batch("--ntasks=2", f"{launcher} {PYTHON} distributed.py {nodes}")
    assert remedy in log and "Traceback" not in log
    assert not succeeded and not model.calls


def test_without_flock_another_hosts_lock_holds_while_it_lives_and_no_longer(monkeypatch):
    seconds = 5
    monkeypatch.setattr("inp_lightning.data.lock._has_flock", lambda folder: False)
    monkeypatch.setattr("inp_lightning.data.lock.LEASE_SECONDS", seconds)
    holder = subprocess.Popen(["unshare", "--uts", sys.executable, "-c", HOLDER.format(seconds=seconds)])
    try:
        wait_until(Path("held").exists)
        with (
            pytest.warns(UserNotice),
            pytest.raises(UserError, match="Another process"),
            locked(Path(), Path()),
        ):
            pass
    finally:
        holder.kill()
        holder.wait()
    with pytest.warns(UserNotice, match="still alive"), locked(Path(), Path()) as check:
        check()
