"""Layouts that the test cluster cannot make, as Slurm describes them."""

import os
from unittest.mock import patch

import pytest
from pytorch_lightning.accelerators import MPSAccelerator

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.loop.processes import build_trainer


def step(tasks_by_node, **more):
    variables = {"JOB_ID": 7, "STEP_ID": 0, "NTASKS": 4, "PROCID": 3, "LOCALID": 1, "NODEID": 1, **more}
    variables["STEP_TASKS_PER_NODE"] = tasks_by_node
    return patch.dict(os.environ, {f"SLURM_{name}": str(value) for name, value in variables.items()})


def test_tasks_spread_evenly_over_nodes_are_the_processes():
    with step("2(x2)"):
        trainer = build_trainer(devices=2, num_nodes=2)
        assert (trainer.world_size, trainer.global_rank) == (4, 3)


@pytest.mark.parametrize("tasks_by_node", ["3,1", "4", "1(x4)"])
def test_other_layouts_are_refused(tasks_by_node):
    with step(tasks_by_node), pytest.raises(UserError, match="--nodes=2 --ntasks-per-node=2"):
        build_trainer(devices=2, num_nodes=2)


@pytest.mark.parametrize("shell", [{"PTY_PORT": 1}, {"STEP_ID": 0xFFFFFFFA}], ids=["srun --pty", "salloc"])
def test_a_shell_in_an_allocation_starts_its_own_processes(shell):
    with step("2", **shell):
        assert not build_trainer(devices=2).strategy.cluster_environment.creates_processes_externally


def test_ddp_takes_the_cpu_on_apple_silicon(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    trainer = build_trainer("auto", devices=2)
    assert (trainer.strategy.root_device.type, trainer.num_devices) == ("cpu", 2)


@pytest.mark.parametrize("accelerator", ["mps", "gpu"])
def test_so_does_one_process_since_that_gpu_has_no_float64(monkeypatch, accelerator):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    with pytest.warns(UserNotice, match="float64"):
        assert build_trainer(accelerator).strategy.root_device.type == "cpu"
