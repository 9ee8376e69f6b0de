"""Scenarios as tensors."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from inp_lightning.data.runs import Scenarios
from inp_lightning.data.space import ParameterSpace


def unit_to_features(space: ParameterSpace, unit: Tensor) -> Tensor:
    """Map (..., parameter) unit coordinates to (..., feature), differentiably but for categories."""
    columns = []
    for parameter, column in zip(space, unit.unbind(-1), strict=True):
        if choices := len(parameter.choices):
            index = (column * choices).long().clamp(0, choices - 1)
            columns.append(torch.nn.functional.one_hot(index, choices).to(unit))
        else:
            columns.append(column[..., None])
    return torch.cat(columns, dim=-1)


@dataclass(frozen=True, eq=False)
class Inputs:
    """`features` is (scenario, feature). The rest is as in `Scenarios`, in the simulator's units."""

    features: Tensor
    covariates: Tensor | None = None
    initial_state: Tensor | None = None

    @classmethod
    def of(cls, scenarios: Scenarios, space: ParameterSpace, device: torch.device) -> "Inputs":
        def tensor(array: np.ndarray | None) -> Tensor | None:
            if array is None:
                return None
            return torch.as_tensor(np.require(array, np.float32, ["C", "W"]), device=device)

        unit = torch.tensor(space.to_unit(scenarios.values), dtype=torch.float32, device=device)
        return cls(
            unit_to_features(space, unit), tensor(scenarios.covariates), tensor(scenarios.initial_state)
        )

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, index: Tensor | slice) -> "Inputs":
        return Inputs(
            self.features[index],
            None if self.covariates is None else self.covariates[index],
            None if self.initial_state is None else self.initial_state[index],
        )
