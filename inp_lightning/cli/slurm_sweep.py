"""A sweep's jobs on Slurm. Left to itself, submitit waits forever for one that is pre-empted, or cancelled where
there is no `sacct`, gives up on one that is suspended, stops at a submit limit, and hands them all the variables of a
job that it is in.
"""

import os
import time
from pathlib import Path

from submitit.core.core import Job
from submitit.core.utils import DelayedSubmission, FailedJobError, JobPaths
from submitit.slurm.slurm import SlurmExecutor, SlurmInfoWatcher, SlurmJob

from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.execution.slurm import LONGEST_POLL_SECONDS, SHORTEST_POLL_SECONDS
from inp_lightning.simulators.execution.slurm_client import (
    SlurmClient,
    inherited_variables,
    remove_unsubmitted,
)
from inp_lightning.simulators.execution.slurm_states import (
    FORGOTTEN,
    MOST_ENDINGS,
    OVERSIZED_ARRAY,
    PASSING_REFUSAL,
    Status,
    hindered,
    hindrance,
)

# In these states a job may have left its result or its error, which submitit then reports.
OWN_ENDINGS = ("COMPLETED", "FAILED", FORGOTTEN)
PAUSE_GROWTH = 1.5
_submit_at_once = SlurmExecutor._internal_process_submissions


def prepare(cluster_name: str | None) -> None:
    for name in inherited_variables():
        del os.environ[name]
    SlurmJob.watcher = _QueueWatcher(SlurmClient(Path(), cluster_name))
    SlurmExecutor._internal_process_submissions = _submit_patiently  # type: ignore[method-assign,assignment]


def _submit_patiently(executor: SlurmExecutor, submissions: list[DelayedSubmission]) -> list[Job]:
    """In arrays as large as Slurm takes, waiting while it takes none."""
    jobs: list[Job] = []
    size, pause, has_waited = len(submissions), SHORTEST_POLL_SECONDS, False
    while array := submissions[len(jobs) : len(jobs) + size]:
        try:
            jobs += _submit_at_once(executor, array)
            size, pause = 2 * size, SHORTEST_POLL_SECONDS
        except FailedJobError as error:
            remove_unsubmitted(JobPaths.get_first_id_independent_folder(executor.folder))
            refusal = "\n".join(dict.fromkeys(str(error).splitlines())).strip()
            if len(array) > 1 and OVERSIZED_ARRAY.search(refusal):
                size = len(array) // 2
                continue
            if not PASSING_REFUSAL.search(refusal):
                raise UserError(
                    f"Slurm refused a job of the sweep. Check hydra.launcher.\n{refusal}"
                ) from error
            if not has_waited:
                notify(f"Slurm takes no more jobs for now, so the sweep waits. {refusal}")
            time.sleep(pause)
            pause, has_waited = min(PAUSE_GROWTH * pause, LONGEST_POLL_SECONDS), True
    return jobs


class _QueueWatcher(SlurmInfoWatcher):
    def __init__(self, client: SlurmClient) -> None:
        super().__init__(delay_s=int(LONGEST_POLL_SECONDS))
        self._client = client
        self._told: set[str] = set()

    def update(self) -> None:
        self._last_status_check = time.time()
        if (statuses := self._client.statuses()) is not None:
            for job_id in self._registered - self._finished:
                state = statuses.get(job_id, Status(FORGOTTEN)).state
                self._info_dict[job_id] = {"State": state}
                if state in MOST_ENDINGS:
                    self._finished.add(job_id)
                elif (cause := hindrance(job_id, statuses)) and cause not in self._told:
                    self._told.add(cause)
                    notify(hindered(job_id, cause, "hydra.launcher"))

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        """Asked of a job with no result. Its error ends the command, so that waits for the other jobs."""
        state = self.get_state(job_id, mode)
        if self._finished != self._registered:
            return False
        if state not in OWN_ENDINGS:
            raise UserError(
                f"Slurm ended job {job_id} of the sweep early ({state}), and no other is still running. "
                "Finished runs are kept, and the same command resumes."
            )
        return True
