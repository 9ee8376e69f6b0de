"""What Slurm's states, reasons and refusals mean for someone who waits for a job."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

FORGOTTEN = "no longer known to Slurm"
# The states in which a job is over, and how many jobs of one run may end so. In any other it is waited for.
MOST_ENDINGS = {
    "PREEMPTED": math.inf,
    "NODE_FAIL": 10,
    "BOOT_FAIL": 10,
    FORGOTTEN: 10,
    "CANCELLED": 3,
    "DEADLINE": 3,
    "FAILED": 3,
    "COMPLETED": 3,
    "TIMEOUT": 2,
    "OUT_OF_MEMORY": 2,
}
ACTIVE = (
    "RUNNING",
    "CONFIGURING",
    "COMPLETING",
    "SUSPENDED",
    "REQUEUED",
    "RESIZING",
    "SIGNALING",
    "STAGE_OUT",
)

PASSING_REFUSAL = re.compile(r"Submit\w*Limit|temporarily|timed out|Unable to contact", re.IGNORECASE)
OVERSIZED_ARRAY = re.compile(r"Invalid job array|Submit\w*Limit")
# Slurm has some 200 reasons for waiting, and adds more. Only these are known to pass by themselves.
PASSING_REASON = re.compile(
    r"None|Priority|Resources|BeginTime|Dependency|JobArrayTaskLimit|Cleaning|Prolog|Licenses|SchedDefer"
)
# A limit on what is in use at once. With no job running, it is one that the job exceeds by itself.
LIMIT_ON_USE = re.compile(
    r"(Assoc|QOS)(Grp(Cpu|Node|Mem|GRES|Billing|Jobs|\w+RunMinutes)|MaxJobs|Max(Cpu|Node|Memory|GRES|Jobs)PerUser)"
    r"(Limit)?"
)


class Status(NamedTuple):
    state: str
    reason: str = ""


def hindrance(job_id: str, statuses: Mapping[str, Status]) -> str | None:
    """What may keep one of the user's jobs waiting for ever."""
    state, reason = statuses.get(job_id, Status(FORGOTTEN))
    if state != "PENDING":
        return None if state in ACTIVE or state in MOST_ENDINGS else state
    if LIMIT_ON_USE.fullmatch(reason) and any(each.state in ACTIVE for each in statuses.values()):
        return None
    return None if PASSING_REASON.fullmatch(reason) else reason
