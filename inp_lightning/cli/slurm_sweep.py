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

from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.slurm_client import (
    SlurmClient,
    inherited_variables,
    remove_unsubmitted,
)
from inp_lightning.simulators.execution.slurm_patience import LONGEST_POLL_SECONDS, Patience
from inp_lightning.simulators.execution.slurm_states import FORGOTTEN, MOST_ENDINGS, Status

# In these states a job may have left its result or its error, which submitit then reports.
OWN_ENDINGS = ("COMPLETED", "FAILED", FORGOTTEN)
_submit_at_once = SlurmExecutor._internal_process_submissions


def prepare(cluster_name: str | None) -> None:
    for name in inherited_variables():
        del os.environ[name]
    SlurmJob.watcher = _QueueWatcher(SlurmClient(Path(), cluster_name))
    SlurmExecutor._internal_process_submissions = _submit_patiently  # type: ignore[method-assign,assignment]


def _submit_patiently(executor: SlurmExecutor, submissions: list[DelayedSubmission]) -> list[Job]:
    """In arrays as large as Slurm takes, waiting while it takes none."""
    jobs: list[Job] = []
    patience = Patience("sweep", "hydra.launcher", len(submissions))
    while array := submissions[len(jobs) : len(jobs) + patience.array_size]:
        try:
            jobs += _submit_at_once(executor, array)
            patience.accepted()
        except FailedJobError as error:
            remove_unsubmitted(JobPaths.get_first_id_independent_folder(executor.folder))
            time.sleep(patience.refused(len(array), str(error)))
    return jobs


class _QueueWatcher(SlurmInfoWatcher):
    def __init__(self, client: SlurmClient) -> None:
        super().__init__(delay_s=int(LONGEST_POLL_SECONDS))
        self._client, self._patience = client, Patience("sweep", "hydra.launcher")

    def update(self) -> None:
        self._last_status_check = time.time()
        if (statuses := self._client.statuses()) is not None:
            for job_id in self._registered - self._finished:
                state = statuses.get(job_id, Status(FORGOTTEN)).state
                self._info_dict[job_id] = {"State": state}
                if state in MOST_ENDINGS:
                    self._finished.add(job_id)
                self._patience.watch(job_id, statuses)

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
