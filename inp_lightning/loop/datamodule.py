"""The training set, which grows by querying the simulator."""

from collections.abc import Callable

import numpy as np
import torch
from pytorch_lightning import LightningDataModule

from inp_lightning.data.runs import Runs
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.base import Schedule


class SimulatorDataModule(LightningDataModule):
    """Batches are tensors of indices into `train`, which the surrogate holds from the start of a round.

    Only the first process of a distributed run has a `runner`. The loop hands its `train` to the others.
    """

    train: Runs
    schedule: Schedule

    def __init__(self, runner: Runner | None = None, status: Callable[[str], None] | None = None) -> None:
        super().__init__()
        self.runner = runner
        self.status = status or (lambda text: None)
        self.validation: Runs | None = None
        self.test: Runs | None = None
        self.generator = torch.Generator()

    def query(self, values: np.ndarray, purpose: str = "simulating") -> Runs:
        """The runs of those (scenario, parameter) values that do not fail. Stored runs are only read."""
        if self.runner is None:
            raise RuntimeError("Only the first process simulates.")
        return self.runner.simulate(values, lambda done, total: self.status(f"{purpose} {done}/{total}"))

    def query_fixed_sets(self, validation: np.ndarray | None, test: np.ndarray | None) -> None:
        if validation is not None and len(validation):
            self.validation = self.query(validation, "simulating the validation set") or None
        if test is not None and len(test):
            self.test = self.query(test, "simulating the test set") or None

    def train_dataloader(self) -> torch.Tensor:
        """One epoch as (step, scenario). A plain tensor is iterated far faster than a `DataLoader`."""
        size, count = self.schedule.batch_scenarios, len(self.train)
        steps = range(self.schedule.steps_per_epoch)
        batches = torch.stack([torch.randperm(count, generator=self.generator)[:size] for _ in steps])
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        # A process's share needs two scenarios, to be split into context and target or to be normalised.
        return batches[:, rank::ranks] if batches.shape[1] >= 2 * ranks else batches
