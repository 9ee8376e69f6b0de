"""Performing each task as a Slurm job. Jobs write to the store themselves.

A job that ends without having written there was stopped by the cluster. That is never held against the
simulator: the job is submitted again, and where that does not help, the study stops and says why.
"""

import math
import os
import shutil
import sys
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import submitit

from inp_lightning.data.files import write_atomically
from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.slurm_client import (
    Job,
    Refused,
    RehearsalClient,
    SlurmClient,
    make_executor,
    ticket,
)
from inp_lightning.simulators.execution.slurm_patience import Patience
from inp_lightning.simulators.execution.slurm_states import FORGOTTEN, MOST_ENDINGS, Status
from inp_lightning.simulators.execution.task import Task
from inp_lightning.simulators.execution.worker import Setup
from inp_lightning.simulators.source import digest

SHARED_SETTINGS = ("name", "timeout_min", "mem_gb", "cpus_per_task", "gpus_per_node")
MINUTES_TO_START = 10
MINUTES_WITHOUT_LIMIT = 24 * 60

# Results are found in the store. Slurm is asked only about mishaps.
STORE_POLL_SECONDS = 0.5
SECONDS_TO_WIND_UP = 3.0

REMEDIES = {
    "TIMEOUT": "Raise runner.slurm.timeout_min, or set a shorter runner.timeout to leave slow runs out",
    "OUT_OF_MEMORY": "Raise runner.slurm.mem_gb",
}
USUAL_REMEDY = "Check that the nodes share output_dir and this Python, and that nobody cancels the jobs"


class SlurmPool:
    """`settings` are submitit's, with `cluster` (slurm or local) and `max_jobs`."""

    def __init__(self, setup: Setup, settings: Mapping[str, Any], timeout: float | None) -> None:
        packed, log = setup.packed, setup.log
        given = {name: value for name, value in settings.items() if value is not None}
        self.size, cluster = given.pop("max_jobs", 100), given.pop("cluster", "slurm")
        if cluster not in ("slurm", "local") or not isinstance(self.size, int) or self.size < 1:
            raise UserError(
                f"The Slurm settings have cluster={cluster} and max_jobs={self.size}. "
                "Give cluster=slurm or local, and at least one job."
            )
        if cluster == "slurm" and not all(map(shutil.which, ("sbatch", "squeue", "srun"))):
            raise UserError(
                "Slurm's commands are not on this machine. Run on a login node, or use cluster=local."
            )
        self._folder, self._timeout = log.parent / "slurm", timeout
        # A run saves nothing on the way, so an early signal would only cut its time short.
        self._settings: dict[str, Any] = {
            "name": "simulation",
            "slurm_array_parallelism": self.size,
            "slurm_signal_delay_s": 0,
        } | {
            name if name in SHARED_SETTINGS else f"slurm_{name.removeprefix('slurm_')}": value
            for name, value in given.items()
        }
        try:
            make_executor(self._folder, cluster, self._settings)
        except (AssertionError, NameError, ValueError) as error:
            raise UserError(f"The Slurm settings were refused. {error}") from error
        self._job = Job(
            self._folder / f"simulator-{digest(packed)}.pkl", log, timeout, sys.path, setup.isolate
        )
        with explained_write_errors(self._folder):
            write_atomically(self._job.simulator, packed)
        elsewhere = given.get("additional_parameters", {}).get("clusters")
        self._client = (
            SlurmClient(self._folder, elsewhere) if cluster == "slurm" else RehearsalClient(self._folder)
        )
        self._waiting: list[Task] = []
        self._jobs: dict[Task, str] = {}
        self._adopted: set[str] = set()
        self._endings: Counter[tuple[Path, str]] = Counter()
        self._dead_end: str | None = None
        self._patience = Patience("study", "runner.slurm", self.size)
        self._next_submission = self._next_look = self._next_poll = time.monotonic()

    def submit(self, task: Task) -> None:
        if isinstance(self._client, SlurmClient) and ticket(task).exists():
            self._jobs[task] = ticket(task).read_text()
            self._adopted.add(self._jobs[task])
        else:
            self._waiting.append(task)

    def wait(self, seconds: float) -> list[Task]:
        if self._dead_end and not self._jobs:
            raise UserError(self._dead_end)
        while self._waiting and not self._dead_end and time.monotonic() >= self._next_submission:
            self._submit_array()
        if time.monotonic() < self._next_look:
            time.sleep(seconds)
            return []
        self._next_look = time.monotonic() + STORE_POLL_SECONDS
        if self._jobs and time.monotonic() >= self._next_poll:
            self._poll()
        ended = [task for task in [*self._jobs, *self._waiting] if task.path.exists()]
        for task in ended:
            self._release(task)
        self._waiting = [task for task in self._waiting if task not in ended]
        if ended:  # which leaves room under a submit limit, once their jobs have wound up
            self._next_submission = min(self._next_submission, time.monotonic() + SECONDS_TO_WIND_UP)
            for path in self._job.notices.glob("*.txt"):
                self._patience.tell(path.name, path.read_text())
        return ended

    def close(self) -> None:
        # submitit raises SystemExit when it requeues the study's own job, which will take these jobs up again.
        error = sys.exception()
        is_requeued = isinstance(error, SystemExit) and not isinstance(error.__context__, KeyboardInterrupt)
        if self._jobs and not (is_requeued and isinstance(self._client, SlurmClient)):
            self._client.cancel(list(self._jobs.values()))
            for task in list(self._jobs):
                self._release(task)
        self._jobs, self._waiting, self._dead_end = {}, [], None

    def _release(self, task: Task) -> None:
        self._jobs.pop(task, None)
        ticket(task).unlink(missing_ok=True)

    def _submit_array(self) -> None:
        tasks = self._waiting[: self._patience.array_size]
        minutes = MINUTES_WITHOUT_LIMIT
        if self._timeout:
            minutes = (
                math.ceil(self._timeout * max(len(task.seeds) for task in tasks) / 60) + MINUTES_TO_START
            )
        try:
            job_ids = self._client.submit(self._job, tasks, {"timeout_min": minutes} | self._settings)
        except Refused as refusal:
            try:
                self._next_submission = time.monotonic() + self._patience.refused(len(tasks), str(refusal))
            except UserError as error:  # raised once the jobs under way have ended
                self._dead_end = error.args[0]
            return
        if not self._jobs:
            self._next_poll = time.monotonic() + self._patience.pause
        self._jobs |= dict(zip(tasks, job_ids, strict=True))
        del self._waiting[: len(tasks)]
        self._patience.accepted()

    def _poll(self) -> None:
        statuses = self._client.statuses()
        self._next_poll = time.monotonic() + self._patience.pause
        if statuses is None:
            self._patience.tell(
                "silent", "Slurm's squeue does not answer. The study goes on waiting for its jobs."
            )
            return
        for task, job_id in list(self._jobs.items()):
            state = statuses.get(job_id, Status(FORGOTTEN)).state
            self._patience.watch(job_id, statuses)
            if state in MOST_ENDINGS and not _is_listed(task.path):
                self._release(task)
                self._waiting.append(task)
                if job_id not in self._adopted:
                    self._note_ending(task, job_id, state)

    def _note_ending(self, task: Task, job_id: str, state: str) -> None:
        job: submitit.Job = submitit.Job(self._folder, job_id)
        complaint = None
        with suppress(RuntimeError):  # the job's own traceback, which is in its log
            complaint = job.paths.result_pickle.exists() and job.result()
        if complaint:
            raise UserError(complaint)
        self._endings[task.path, state] += 1
        if (count := self._endings[task.path, state]) < MOST_ENDINGS[state]:
            self._patience.tell(
                state, f"Job {job_id} ended early ({state}). Such runs start again, and use up no retry."
            )
            return
        self._dead_end = (
            f"{count} jobs for the run at {task.parameters} ended with no result ({state}). See "
            f"{job.paths.stderr}\n{REMEDIES.get(state, USUAL_REMEDY)}, and run the same command again. "
            "Finished runs are kept."
        )


def _is_listed(path: Path) -> bool:
    """Whether a file exists. A network file system may remember that it did not, until its folder is listed."""
    return path.parent.is_dir() and path.name in os.listdir(path.parent)  # noqa: PTH208
