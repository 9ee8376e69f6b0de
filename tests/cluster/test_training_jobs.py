"""Whole studies as jobs: sweeps that are requeued, DDP however it is asked for, and locks between hosts."""

import subprocess
import sys
import time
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
    jobs,
    release_when_requeued,
    result_of,
    running_job,
    slurm,
    submit,
    wait_for_runs_to_begin,
    wait_until,
)

STUDY = (
    "simulator=python simulator.function=model.py:run 'simulator.parameters={x:[0,20]}' simulator.replicates=1 "
    "logger=csv loop.candidates=16 runner.retries=0"
)
SWEEP = (
    f"train -m +cluster=slurm_gpu trainer.accelerator=cpu {STUDY} model=gp loop.budget=3 loop.initial=2 "
    "output_dir=sweep"
)
DDP = (
    f"{PYTHON} train.py trainer=ddp {STUDY} model=pca_mlp model.schedule.epochs=2 "
    "model.schedule.steps_per_epoch=2 loop.budget=4 loop.initial=4 output_dir=out"
)
# The train command, where each process notes the weights that it ends with.
TRAIN = """
import runpy, torch, inp_lightning.api as api

def fit(*arguments, fit=api.fit, **options):
    study = fit(*arguments, **options)
    with open(f"rank{torch.distributed.get_rank()}", "w") as file:
        print(sum(weight.abs().sum().item() for weight in study.surrogate.parameters()), file=file)
    return study

if __name__ == "__main__":
    api.fit, api.write_run_report = fit, lambda folder: None
    runpy.run_module("inp_lightning.train", run_name="__main__")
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


def test_a_sweep_from_a_job_outlasts_a_suspension_and_ends_on_a_pre_emption(model):
    model()
    Path("stall.sh").write_text("srun touch began && sleep 600")
    stalled = (
        "hydra.launcher.partition=scavenge hydra.launcher.gres=seat:1 'hydra.launcher.setup=[sh stall.sh]'"
    )
    sweep = submit("--ntasks=2 --mem-per-cpu=1G", f"{PYTHON} -m inp_lightning.{SWEEP} {stalled}")
    wait_for_runs_to_begin()
    slurm(f"scontrol suspend {(job := list(jobs())[-1])}")
    time.sleep(8)
    slurm(f"scontrol resume {job}")
    slurm("sbatch --chdir=/ --output=/dev/null --gres=seat:1 --wrap true")
    succeeded, log = result_of(sweep)
    assert "(PREEMPTED)" in log and "the same command resumes" in log and "Traceback" not in log
    assert not succeeded


def test_a_sweep_waits_out_a_submit_limit(model):
    model()
    blockers = submit("--account=limited --hold", "true"), submit("--account=limited --hold", "true")
    limited = "hydra.launcher.account=limited check=true seed=0,1,2"
    sweep = submit("", f"{PYTHON} -u -m inp_lightning.{SWEEP} {limited}")
    wait_until(lambda: Path("log").exists() and "the sweep waits" in Path("log").read_text())
    slurm(f"scancel {' '.join(blockers)}")
    succeeded, log = result_of(sweep)
    assert succeeded, log
    assert len(model.calls) == 3


def test_ddp_trains_across_two_nodes(model):
    model()
    Path("train.py").write_text(TRAIN)
    command = f"srun hostname && srun {DDP} trainer.devices=1 trainer.num_nodes=2"
    succeeded, log = batch("--partition=pair --nodes=2 --ntasks-per-node=1", command)
    assert succeeded and set(log.split()[:2]) == {"node1", "node2"}, log
    assert Path("rank0").read_text() == Path("rank1").read_text()
    assert len(model.calls) == 4 + 1


@pytest.mark.parametrize(
    ("options", "launcher"),
    [("--ntasks-per-node=2", ""), ("--ntasks=1", ""), ("--ntasks=1", "srun"), ("--ntasks=2", "srun")],
)
def test_ddp_trains_on_two_processes(model, options, launcher):
    model()
    Path("train.py").write_text(TRAIN)
    succeeded, log = batch(options, f"{launcher} {DDP} && until [ -s rank1 ]; do sleep 1; done")
    assert succeeded, log
    assert Path("rank0").read_text() == Path("rank1").read_text()
    assert len(model.calls) == 4 + 1


@pytest.mark.parametrize(
    ("launcher", "remedy"),
    [("srun", "--nodes=2 --ntasks-per-node=2"), ("", "put srun before")],
)
def test_ddp_that_cannot_work_says_what_to_change(model, launcher, remedy):
    model()
    Path("train.py").write_text(TRAIN)
    succeeded, log = batch("--ntasks=2", f"{launcher} {DDP} trainer.num_nodes=2")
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
