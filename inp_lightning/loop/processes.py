"""The Trainer, on one process or several. The first process simulates and decides, and tells the others."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from inp_lightning.errors import UserError, notify
from inp_lightning.loop.launching import cluster_environment
from inp_lightning.options import require_flag

Result = TypeVar("Result")

# The other processes wait for the first while it simulates, and a batch may sit in a cluster's queue.
LONGEST_WAIT = timedelta(days=14)
PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")


def build_trainer(
    accelerator: str = "cpu",
    devices: int | list[int] = 1,
    num_nodes: int = 1,
    precision: str = "32-true",
    force_device: bool = False,
) -> Trainer:
    """More than one device means DDP. `force_device` keeps even a small model on a GPU."""
    require_flag("trainer.force_device", force_device)
    if accelerator == "mps" or (accelerator in ("auto", "gpu") and MPSAccelerator.is_available()):
        if accelerator != "auto":
            notify("The model trains on the CPU, since Apple's GPU lacks the float64 that every model uses.")
        accelerator = "cpu"
    if precision not in PRECISIONS:
        raise UserError(f"trainer.precision is {precision!r}. Choose one of {', '.join(PRECISIONS)}.")
    options: dict[str, Any] = {"plugins": LightningEnvironment()}
    if num_nodes != 1 or (len(devices) if isinstance(devices, list) else devices) != 1:
        # Buffers change shape each round, and a step need not touch every weight.
        strategy = DDPStrategy(broadcast_buffers=False, find_unused_parameters=True, timeout=LONGEST_WAIT)
        options = {"strategy": strategy, "plugins": cluster_environment(devices, num_nodes)}
    try:
        return Trainer(
            accelerator=accelerator,
            devices=devices,
            num_nodes=num_nodes,
            precision=precision,  # type: ignore[arg-type]
            max_epochs=-1,
            reload_dataloaders_every_n_epochs=1,
            barebones=True,
            use_distributed_sampler=False,
            callbacks=[_OwnSignals(), ForcedDevice()] if force_device else [_OwnSignals()],
            **options,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise UserError(
            f"Cannot train on {devices} {accelerator!r} device(s): {str(error).rstrip('.')}. "
            "Correct the trainer settings, or use trainer=cpu."
        ) from error


def on_every_process(trainer: Trainer, work: Callable[[], Result]) -> Result:
    """Connect the processes ahead of `fit`, since a surrogate's shape is known only after a simulation."""
    if trainer.strategy.launcher is None:
        return work()

    def connected() -> Result:
        trainer.strategy.setup_environment()
        return work()

    return trainer.strategy.launcher.launch(connected, trainer=trainer)


def on_first_process(trainer: Trainer, work: Callable[[], Result]) -> Result:
    """Do the work once, and give every process the result."""
    if trainer.world_size == 1:
        return work()
    if not trainer.is_global_zero:
        results: list[Result] = trainer.strategy.broadcast([])
        if not results:
            sys.exit(0)  # on any other code Lightning kills the first process before it says what went wrong
        return results[0]
    try:
        result = work()
    except Exception:
        trainer.strategy.broadcast([])
        raise
    trainer.strategy.broadcast([result])
    return result


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners, and with Ctrl-C as the `KeyboardInterrupt` that Lightning hides."""
    loggers = {log: log.level for log in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    for log in loggers:
        log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\.")
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        for log, level in loggers.items():
            log.setLevel(level)


class ForcedDevice(Callback):
    """Marks a trainer that keeps its device, whatever the size of the model."""


class _OwnSignals(Callback):
    """Lightning would put off SIGTERM until the next step, hours away, and ignore Ctrl-C ever after one."""

    def __init__(self) -> None:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self.handlers = {s: signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM) if in_main_thread}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._restore()

    def _restore(self) -> None:
        for number, handler in self.handlers.items():
            if handler is not None:
                signal.signal(number, handler)
