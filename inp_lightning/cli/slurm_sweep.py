"""A sweep's jobs on Slurm. Left to itself, submitit waits forever for one that is pre-empted, or cancelled where
there is no `sacct`, gives up on one that is suspended, and hands them all the variables of a job that it is in.
"""

import os
import time
from pathlib import Path

from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.slurm import FORGOTTEN, LONGEST_POLL_SECONDS, MOST_ENDINGS
from inp_lightning.simulators.execution.slurm_client import SlurmClient, Status, inherited_variables

# In these states a job may have left its result or its error, which submitit then reports.
OWN_ENDINGS = ("COMPLETED", "FAILED", FORGOTTEN)


def prepare(cluster_name: str | None) -> None:
    for name in inherited_variables():
        del os.environ[name]
    SlurmJob.watcher = _QueueWatcher(SlurmClient(Path(), cluster_name))


class _QueueWatcher(SlurmInfoWatcher):
    def __init__(self, client: SlurmClient) -> None:
        super().__init__(delay_s=int(LONGEST_POLL_SECONDS))
        self._client = client

    def update(self) -> None:
        self._last_status_check = time.time()
        if (statuses := self._client.statuses()) is not None:
            for job_id in self._registered - self._finished:
                state = statuses.get(job_id, Status(FORGOTTEN)).state
                self._info_dict[job_id] = {"State": state}
                if state in MOST_ENDINGS:
                    self._finished.add(job_id)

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
