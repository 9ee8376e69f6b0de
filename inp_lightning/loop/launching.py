"""Who starts the processes of a distributed run: srun, torchrun or Lightning itself.

Lightning takes any Slurm job for one that srun has started, and would wait for processes that never come.
"""

import os
import re

from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from inp_lightning.errors import UserError

# Slurm numbers its batch and interactive steps from here up.
FIRST_SPECIAL_STEP = 0xFFFFFFF0


def cluster_environment(devices: int | str | list[int], num_nodes: int) -> ClusterEnvironment | None:
    """None leaves the choice to Lightning."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    count = len(devices) if isinstance(devices, list) else devices
    tasks = _tasks_by_node()
    if isinstance(count, str) or count == -1:  # all that there are
        count = max(tasks)
    wanted = f"--nodes={num_nodes} --ntasks-per-node={count}"
    if sum(tasks) > 1:
        if tasks != [count] * num_nodes:
            raise UserError(
                f"srun started {sum(tasks)} tasks on {len(tasks)} node(s), but trainer.devices is {devices} and "
                f"trainer.num_nodes is {num_nodes}. Change these, or ask Slurm for {wanted}."
            )
        os.environ["SLURM_NTASKS_PER_NODE"] = str(count)  # Lightning refuses a job that asked with --ntasks
        # Requeueing is the launcher's job, since a run resumes from its own checkpoint.
        return SLURMEnvironment(auto_requeue=False)
    if "SUBMITIT_EXECUTOR" in os.environ:
        raise UserError(
            "A job of a sweep can use several devices only as Slurm tasks. Add +cluster=slurm_gpu, or "
            f"hydra/launcher=submitit_slurm with hydra.launcher.tasks_per_node={count} and .nodes={num_nodes}."
        )
    if "SLURM_JOB_ID" not in os.environ:
        return None
    if num_nodes != 1 and "NODE_RANK" not in os.environ:
        raise UserError(
            f"trainer.num_nodes is {num_nodes}, but this job has started one process. Ask Slurm for {wanted}, "
            "and put srun before the command."
        )
    return LightningEnvironment()


def _tasks_by_node() -> list[int]:
    """The copies of this command that srun started. A batch script or a shell in a terminal is one copy."""
    step = os.environ.get("SLURM_STEP_ID", "")
    if not step.isdigit() or int(step) >= FIRST_SPECIAL_STEP or "SLURM_PTY_PORT" in os.environ:
        return [1]
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    return [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
