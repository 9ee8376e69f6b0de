"""What Hydra calls around a command. conf/command.yaml names it."""

from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig


class SlurmSweep(Callback):
    def on_multirun_start(self, config: DictConfig, **others: Any) -> None:
        launcher = config.hydra.launcher
        if launcher._target_.endswith(".SlurmLauncher"):
            from inp_lightning.cli.slurm_sweep import prepare  # submitit is slow to import

            prepare(launcher.additional_parameters.get("clusters"))
