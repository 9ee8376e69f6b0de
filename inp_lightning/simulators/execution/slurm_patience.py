"""How a study and a sweep both bear with Slurm: what to submit, how long to pause, and what to say once."""

import time
from collections.abc import Mapping

from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.execution.slurm_states import (
    OVERSIZED_ARRAY,
    PASSING_REFUSAL,
    Status,
    hindrance,
)

# Slurm is asked ever less often as the wait goes on.
SHORTEST_POLL_SECONDS, LONGEST_POLL_SECONDS, POLL_SHARE_OF_AGE = 5.0, 60.0, 0.1


class Patience:
    """`waiter` is the study or the sweep, and `key` holds its settings. Arrays have up to `most_jobs`."""

    def __init__(self, waiter: str, key: str, most_jobs: int = 1) -> None:
        self._waiter, self._key, self._began = waiter, key, time.monotonic()
        self.array_size = self._most_jobs = most_jobs
        self._told: set[str] = set()

    @property
    def pause(self) -> float:
        age = time.monotonic() - self._began
        return min(max(POLL_SHARE_OF_AGE * age, SHORTEST_POLL_SECONDS), LONGEST_POLL_SECONDS)

    def accepted(self) -> None:
        self.array_size = min(2 * self.array_size, self._most_jobs)

    def refused(self, jobs: int, complaint: str) -> float:
        """The seconds until another try. Raises where none would help."""
        refusal = "\n".join(dict.fromkeys(complaint.splitlines())).strip()
        if jobs > 1 and OVERSIZED_ARRAY.search(refusal):
            self.array_size = jobs // 2
            return 0.0
        if not PASSING_REFUSAL.search(refusal):
            raise UserError(f"Slurm refused a job. Check {self._key}.\n{refusal}")
        self.tell("refused", f"Slurm takes no more jobs for now, so the {self._waiter} waits. {refusal}")
        return self.pause

    def watch(self, job_id: str, statuses: Mapping[str, Status]) -> None:
        if cause := hindrance(job_id, statuses):
            self.tell(
                cause,
                f"Job {job_id} may never start: {cause}. It is waited for. Check {self._key}, and scontrol show job "
                f"{job_id}.",
            )

    def tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            notify(message)
