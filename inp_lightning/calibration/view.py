"""A surrogate as the observations see it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from inp_lightning.data.runs import Runs
from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.inputs import Inputs


class ObservedView(Surrogate):
    """`source` over a space with the same ranges, and with the outputs named in `rises` as daily rises."""

    def __init__(self, source: Surrogate, space: ParameterSpace, rises: tuple[str, ...] = ()) -> None:
        super().__init__(replace(source.problem, space=space))
        self.source, self.is_rise = source, np.isin(source.problem.outputs, rises)
        self.to(source.device).train(source.training)
        self.keep("trained_values", source.trained_values)

    def condition(self, runs: Runs) -> None:
        raise NotImplementedError("A view is not trained.")

    def loss(self, scenario_indices: Tensor) -> Tensor:
        raise NotImplementedError("A view is not trained.")

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return self.seen(self.source.mean_curves(inputs))

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        return self.seen(self.source.draw_runs(inputs, count))

    def seen(self, curves: Tensor) -> Tensor:
        """Map the source's (..., day, output) curves to this view's."""
        if not self.is_rise.any():
            return curves
        rises = curves.diff(dim=-2, prepend=torch.zeros_like(curves[..., :1, :]))
        return torch.where(torch.tensor(self.is_rise, device=curves.device), rises, curves)
