"""Algorithm 1 of the Interactive Neural Process paper, inside a single `Trainer.fit`."""

import math
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from inp_lightning.data.runs import Runs
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.campaign import Campaign
from inp_lightning.loop.datamodule import SimulatorDataModule
from inp_lightning.loop.processes import on_first_process
from inp_lightning.surrogates.base import Surrogate

LEAST_SOUND_SHARE = 0.5
PRECISION_ADVICE = (
    "Look for huge values among the inputs and outputs, use trainer.precision=32-true, or lower "
    "model.schedule.learning_rate. Then run the command again: the simulations are kept."
)


class ActiveLearningLoop(Callback):
    """Cuts the epochs into rounds, and between rounds has the campaign choose and simulate a batch.

    Lightning's `EarlyStopping` and `ModelCheckpoint` would carry their best score from one round's data into
    the next, so patience and the best weights are kept here. Only the first process has a `campaign`.
    """

    epoch: int
    best_epoch: int
    best_error: float
    best_weights: dict[str, torch.Tensor]
    steps: int
    has_stepped: bool
    sound_steps: torch.Tensor
    """Those with a finite loss that the optimiser took. Mixed precision skips a step that overflows."""

    def __init__(
        self, data: SimulatorDataModule, campaign: Campaign | None, seed: int, first_round: int
    ) -> None:
        self.data, self.campaign, self.seed, self.round = data, campaign, seed, first_round
        self.threads = torch.get_num_threads()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin_round(trainer, cast(Surrogate, pl_module))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.data.status(f"training {self.epoch + 1}/{self.data.schedule.epochs}")
        if cast(Surrogate, pl_module).has_tiny_steps:
            torch.set_num_threads(1)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.steps += 1
        self.sound_steps += outputs["loss"].isfinite() & self.has_stepped
        self.has_stepped = False

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        torch.set_num_threads(self.threads)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        surrogate = cast(Surrogate, pl_module)
        torch.set_num_threads(self.threads)
        self.epoch += 1
        error = on_first_process(trainer, lambda: self._validation_error(surrogate))
        if error is not None and error < self.best_error:
            self.best_error, self.best_epoch = error, self.epoch
            self.best_weights = {key: value.clone() for key, value in surrogate.state_dict().items()}
        is_stale = error is not None and self.epoch - self.best_epoch >= surrogate.schedule.patience
        if self.epoch < surrogate.schedule.epochs and not is_stale:
            return

        on_first_process(trainer, self._check_steps)
        if self.best_weights:
            surrogate.restore(self.best_weights)
        surrogate.end_round()
        grown = on_first_process(trainer, lambda: self._between_rounds(surrogate.eval()))
        if grown is None:
            trainer.should_stop = True
        else:
            self.data.train = grown
            self.round += 1
            self._begin_round(trainer, surrogate)

    def _begin_round(self, trainer: Trainer, surrogate: Surrogate) -> None:
        """Only the surrogate's saved state carries over, so a resumed round equals an unbroken one."""
        self.epoch = self.best_epoch = self.steps = 0
        self.sound_steps, self.has_stepped = torch.zeros((), device=surrogate.device), False
        self.best_error = math.inf
        self.best_weights = {}
        self.data.generator.manual_seed(derive_seed(self.seed, "batches", self.round))
        torch.manual_seed(derive_seed(self.seed, "round", self.round))
        surrogate.train().begin_round(self.data.train)
        self.data.schedule = surrogate.schedule
        surrogate.zero_grad()
        trainer.strategy.setup_optimizers(trainer)
        trainer.optimizers[0].register_step_post_hook(lambda *_: setattr(self, "has_stepped", True))
        if getattr(trainer.precision_plugin, "scaler", None):
            trainer.precision_plugin.scaler = torch.amp.GradScaler(surrogate.device.type)  # type: ignore[attr-defined]
        torch.manual_seed(derive_seed(self.seed, "steps", self.round, trainer.global_rank))

    def _validation_error(self, surrogate: Surrogate) -> float | None:
        validation = self.data.validation
        return surrogate.validation_error(validation) if validation and surrogate.is_warmed_up else None

    def _check_steps(self) -> None:
        sound = int(self.sound_steps)
        if not sound:
            raise UserError(
                f"Round {self.round} learnt nothing: all {self.steps} steps had a loss or a gradient that was not "
                f"finite. {PRECISION_ADVICE}"
            )
        if sound < LEAST_SOUND_SHARE * self.steps:
            message = (
                f"Round {self.round} could use only {sound} of its {self.steps} steps. {PRECISION_ADVICE}"
            )
            notify(message)

    def _between_rounds(self, surrogate: Surrogate) -> Runs | None:
        assert self.campaign is not None
        if not all(weight.isfinite().all() for weight in surrogate.parameters()):
            raise UserError(
                "Training diverged. Lower model.schedule.learning_rate and run the command again: the "
                "simulations are kept."
            )
        self.campaign.finish_round(self.best_error if self.best_weights else None)
        return self.data.train if self.campaign.next_round() else None
