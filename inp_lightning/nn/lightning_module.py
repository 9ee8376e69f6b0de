"""The base of surrogates. A command that never trains is spared Lightning, which would be half of its time."""

from typing import TYPE_CHECKING, Any

import torch

_may_train = True

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule as LightningModule
else:

    def __getattr__(name: str) -> Any:
        if name != "LightningModule":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if not _may_train:
            return _PredictingModule
        from pytorch_lightning import LightningModule

        return LightningModule


def never_train() -> None:
    """Call it before any surrogate is imported. This process can then load and ask one, on the CPU."""
    global _may_train
    _may_train = False


class _PredictingModule(torch.nn.Module):
    device = torch.device("cpu")
