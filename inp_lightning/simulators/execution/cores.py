"""The processor cores that this process may use, and their division among local workers."""

import os
from functools import cache

from joblib import cpu_count

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@cache
def usable_cores() -> int:
    """Within the process's affinity, its cgroup's quota and its Slurm allocation, which Slurm may not enforce."""
    allotted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cpu_count(), int(allotted)) if allotted.isdigit() else cpu_count()


def thread_limits(workers: int) -> dict[str, str]:
    """Variables that keep each worker's libraries to its share of the cores, unless the user has set one."""
    share = max(usable_cores() // workers, 1)
    if share == os.cpu_count() or any(name in os.environ for name in THREAD_VARIABLES):
        return {}
    return dict.fromkeys(THREAD_VARIABLES, str(share))
