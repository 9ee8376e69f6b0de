"""The runs of a round, as tensors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from inp_lightning.data.runs import Runs
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.units import replicate_means


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """`means` (scenario, day, output) are over `counts` replicates, in the simulator's units, with gaps bridged."""

    runs: Runs
    inputs: Inputs
    outputs: Tensor
    means: Tensor
    counts: Tensor
    folds: Tensor
    is_causal: bool = False
    """Whether inputs in time stand for some parameters."""

    @classmethod
    def of(cls, runs: Runs, inputs: Inputs, folds: Tensor, is_causal: bool = False) -> "TrainingSet":
        arrays = (runs.outputs, *replicate_means(runs.outputs))
        outputs, means, counts = (
            torch.tensor(each, dtype=torch.float32, device=folds.device) for each in arrays
        )
        return cls(runs, inputs, outputs, means, counts, folds, is_causal)

    def __len__(self) -> int:
        return len(self.runs)
