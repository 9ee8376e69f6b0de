"""Speaking to Slurm: submitting through submitit, and one `squeue` for all jobs, which needs no accounting."""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from signal import SIG_DFL, SIGTERM, SIGUSR2, signal
from typing import Any

import submitit

from inp_lightning.data.files import write_atomically
from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.local import LocalPool
from inp_lightning.simulators.execution.slurm_states import Status
from inp_lightning.simulators.execution.task import Task, in_slurm_job, run_to_completion
from inp_lightning.simulators.execution.worker import Setup
from inp_lightning.simulators.source import digest

# Variables that describe the study's own Slurm job, and would mislead the jobs that it submits.
INHERITED = re.compile(
    r"(SLURM|SLURMD|SRUN|SUBMITIT|PMI|PMIX)_(?!(CONF|CONF_SERVER|CLUSTERS|JWT)$).*"
    r"|MASTER_(ADDR|PORT)|(LOCAL_|NODE_)?RANK|(LOCAL_)?WORLD_SIZE|(CUDA|ROCR)_VISIBLE_DEVICES|GPU_DEVICE_ORDINAL"
)
SECONDS_TO_ANSWER = 120


class Refused(Exception):
    """sbatch did not take the jobs. The message is its own."""


@dataclass(frozen=True)
class Job:
    """What a job does with its task. It answers with None, or with why the whole study must stop."""

    simulator: Path
    log: Path
    timeout: float | None
    import_path: list[str]
    isolate: bool = True

    def __call__(self, task: Task) -> str | None:
        # submitit would outlive these, and record the death of the worker as a crash.
        for number in (SIGTERM, SIGUSR2):
            signal(number, SIG_DFL)
        sys.path[:] = dict.fromkeys([*self.import_path, *sys.path])
        # A worker of its own gives the run the same time limit and crash report as a local one.
        setup = Setup(self.simulator.read_bytes(), self.log, self.isolate, task.store.lock_file)
        with closing(LocalPool(setup, 1, self.timeout, self._leave_notice)) as pool:
            try:
                run_to_completion(task, pool)
            except UserError as error:
                return str(error)
        return None

    @property
    def notices(self) -> Path:
        """A folder with a file for each notice that a job has for the study."""
        return self.simulator.with_suffix(".notices")

    def _leave_notice(self, message: str) -> None:
        write_atomically(self.notices / f"{digest(message.encode())}.txt", message)


def ticket(task: Task) -> Path:
    """Jobs outlive a killed study. This file names a task's job, so that the resumed study does not pay twice."""
    return task.path.with_suffix(".job")


def inherited_variables() -> set[str]:
    return set(filter(INHERITED.fullmatch, os.environ)) if in_slurm_job() else set()


def make_executor(folder: Path, cluster: str, settings: Mapping[str, Any]) -> submitit.AutoExecutor:
    executor = submitit.AutoExecutor(folder, cluster=cluster)
    executor.update_parameters(**settings)
    return executor


class SlurmClient:
    def __init__(self, folder: Path, cluster_name: str | None = None) -> None:
        self._folder = folder
        self._scope = [f"--clusters={cluster_name}"] if cluster_name else []

    def submit(self, job: Job, tasks: Sequence[Task], settings: Mapping[str, Any]) -> list[str]:
        """One job array. A process of its own has its own environment, and writes the tickets even if we die."""
        environment = {name: os.environ[name] for name in os.environ.keys() - inherited_variables()}
        result = subprocess.run(
            [sys.executable, "-c", f"import {__name__} as client; client.submit_from_stdin()"],
            input=pickle.dumps((self._folder, job, tasks, settings)),
            env=environment,
            capture_output=True,
            start_new_session=True,
        )
        if result.returncode:
            raise Refused(result.stderr.decode(errors="replace"))
        return [ticket(task).read_text() for task in tasks]

    def statuses(self) -> dict[str, Status] | None:
        """Of all the user's jobs that Slurm remembers, or None if it does not answer."""
        listing = self._call(
            "squeue",
            f"--user={os.getuid()}",
            "--all",
            "--array",
            "--states=all",
            "--noheader",
            "--Format=JobArrayID:48,State:24,PreemptTime:24,Reason:96",
        )
        if listing is None:
            return None
        rows = [row for line in listing.splitlines() if len(row := line.strip().split(maxsplit=3)) == 4]
        # A job that exits within the grace time of its pre-emption is listed as failed.
        return {
            job_id: Status("PREEMPTED" if state == "FAILED" and preempted_at[0].isdigit() else state, reason)
            for job_id, state, preempted_at, reason in rows
        }

    def cancel(self, job_ids: Sequence[str]) -> None:
        self._call("scancel", *job_ids)

    def _call(self, program: str, *arguments: str) -> str | None:
        # The user's own defaults for these commands could hide jobs, or change how they are listed.
        defaults = ("SQUEUE_", "SCANCEL_", "SLURM_TIME_FORMAT")
        environment = {name: value for name, value in os.environ.items() if not name.startswith(defaults)}
        try:
            return subprocess.check_output(
                [program, *self._scope, *arguments],
                env=environment,
                stderr=subprocess.DEVNULL,
                text=True,
                timeout=SECONDS_TO_ANSWER,
            )
        except subprocess.SubprocessError:
            return None


class RehearsalClient:
    """The same jobs as processes of this machine."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._jobs: dict[str, submitit.Job] = {}

    def submit(self, job: Job, tasks: Sequence[Task], settings: Mapping[str, Any]) -> list[str]:
        longer = {**settings, "timeout_min": settings["timeout_min"] + 1}  # submitit ends these jobs early
        jobs = make_executor(self._folder, "local", longer).map_array(job, tasks)
        self._jobs |= {each.job_id: each for each in jobs}
        return [each.job_id for each in jobs]

    def statuses(self) -> dict[str, Status] | None:
        return {name: Status("FAILED" if job.done() else "RUNNING") for name, job in self._jobs.items()}

    def cancel(self, job_ids: Sequence[str]) -> None:
        for name in job_ids:
            self._jobs.pop(name).cancel(check=False)


def remove_unsubmitted(folder: Path) -> None:
    """submitit leaves behind what it had prepared, and a submit limit may refuse it for hours."""
    for path in [*folder.glob("?" * 32 + ".pkl"), *folder.glob(".submission_file_*")]:
        path.unlink()


def submit_from_stdin() -> None:
    folder, job, tasks, settings = pickle.load(sys.stdin.buffer)
    try:
        jobs = make_executor(folder, "slurm", settings).map_array(job, tasks)
    except RuntimeError as error:
        remove_unsubmitted(folder)
        sys.exit(str(error))
    for task, submitted in zip(tasks, jobs, strict=True):
        write_atomically(ticket(task), submitted.job_id)
