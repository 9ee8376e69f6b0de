"""Performing each task as a Slurm job, through submitit. Jobs write to the store themselves."""

import math
import shutil
import sys
import time
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import submitit
from submitit.core.utils import FailedJobError

from inp_lightning.data.files import write_atomically
from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.local import LocalPool
from inp_lightning.simulators.execution.task import Task

SHARED_SETTINGS = ("name", "timeout_min", "mem_gb", "cpus_per_task", "gpus_per_node")
POLL_SECONDS = 0.25
MINUTES_TO_START = 10
MINUTES_WITHOUT_LIMIT = 24 * 60


def _perform(task: Task, packed: bytes, log: Path, timeout: float | None, path: list[str]) -> str | None:
    """The job. A worker of its own gives the run the same time limit and crash report as a local one."""
    sys.path[:] = dict.fromkeys([*path, *sys.path])
    with closing(LocalPool(packed, log, 1, timeout)) as pool:
        try:
            pool.submit(task)
            while not pool.wait(POLL_SECONDS):
                pass
        except UserError as error:
            return str(error)
    return None


class SlurmPool:
    """`settings` are submitit's, with `cluster` (slurm or local) and `max_jobs`."""

    def __init__(
        self, packed: bytes, log: Path, settings: Mapping[str, Any], timeout: float | None, runs_per_task: int
    ) -> None:
        given = {name: value for name, value in settings.items() if value is not None}
        self.size = given.pop("max_jobs", 100)
        self._cluster = given.pop("cluster", "slurm")
        if self._cluster not in ("slurm", "local") or not isinstance(self.size, int) or self.size < 1:
            raise UserError(
                f"The Slurm settings have cluster={self._cluster} and max_jobs={self.size}. "
                "Give cluster=slurm or local, and at least one job."
            )
        if self._cluster == "slurm" and not shutil.which("sbatch"):
            raise UserError(
                "Slurm's sbatch is not on this machine. Run on a login node, or use cluster=local."
            )
        minutes = math.ceil(timeout * runs_per_task / 60) + MINUTES_TO_START if timeout else None
        given = {"name": "simulation", "timeout_min": minutes or MINUTES_WITHOUT_LIMIT} | given
        self._folder = log.parent / "slurm"
        self._arguments = (packed, log, timeout, sys.path)
        self._executor = submitit.AutoExecutor(self._folder, cluster=self._cluster)
        try:
            self._executor.update_parameters(
                **{
                    name if name in SHARED_SETTINGS else f"slurm_{name.removeprefix('slurm_')}": value
                    for name, value in given.items()
                }
            )
        except (AssertionError, NameError, ValueError) as error:
            raise UserError(f"The Slurm settings were refused. {error}") from error
        self._jobs: dict[Task, submitit.Job] = {}

    def submit(self, task: Task) -> None:
        # Jobs outlive a killed run. A ticket lets the resumed run wait for them, and not pay twice.
        ticket = task.path.with_suffix(".job")
        if self._cluster == "slurm" and ticket.exists():
            job: submitit.Job = submitit.SlurmJob(self._folder, ticket.read_text())
            if not job.done(force_check=True) and job.state != "UNKNOWN":
                self._jobs[task] = job
                return
        with explained_write_errors(self._folder):
            try:
                self._jobs[task] = self._executor.submit(_perform, task, *self._arguments)
            except FailedJobError as error:
                raise UserError(f"Slurm refused a job. Check the Slurm settings. {error}") from error
            write_atomically(ticket, self._jobs[task].job_id)

    def wait(self, seconds: float) -> list[Task]:
        if not (ended := [task for task, job in self._jobs.items() if job.done()]):
            time.sleep(seconds)
        for task in ended:
            job = self._jobs.pop(task)
            task.path.with_suffix(".job").unlink(missing_ok=True)
            try:
                complaint = job.paths.result_pickle.exists() and job.result()
            except RuntimeError:
                complaint = None
            if complaint:
                raise UserError(complaint)
            task.fail(f"its job {job.job_id} ended as {job.state} with no result. See {job.paths.stderr}", 0)
        return ended

    def close(self) -> None:
        while self._jobs:
            task, job = self._jobs.popitem()
            job.cancel(check=False)
            task.path.with_suffix(".job").unlink(missing_ok=True)
