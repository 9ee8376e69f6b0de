"""Scenarios as tensors."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from inp_lightning.data.runs import Scenarios
from inp_lightning.data.space import ParameterSpace

RESOLUTION = 2e-7  # of a feature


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


def features_to_values(space: ParameterSpace, features: np.ndarray) -> np.ndarray:
    """Map (scenario, feature) back to values, also beyond the ranges.

    They are rounded to what single precision can tell apart, so that a start on day 20 is not one on day 20.000001.
    """
    columns, owners = [], np.asarray(space.feature_owners)
    for index, parameter in enumerate(space):
        own = features[:, owners == index].astype(float)
        if parameter.choices or parameter.low == parameter.high:
            columns.append(own.argmax(1) + parameter.bounds[0])
            continue
        ends, is_log = np.array(parameter.bounds, dtype=float), parameter.kind == "log"
        (first, last), (low, high) = parameter.to_unit(ends), np.log(ends) if is_log else ends
        column = low + (own[:, 0] - first) / (last - first) * (high - low)
        column, size = (
            (np.exp(column), np.exp(column) * max(high - low, 1)) if is_log else (column, high - low)
        )
        per_unit = 10 ** -np.ceil(np.log10(RESOLUTION * size))
        columns.append((column * per_unit).round() / per_unit)
    return np.column_stack(columns).astype(float)


@dataclass(frozen=True, eq=False)
class Inputs:
    """`features` is (scenario, feature). The rest is as in `Scenarios`, whose `inputs` are `timed`."""

    features: Tensor
    covariates: Tensor | None = None
    initial_state: Tensor | None = None
    timed: Tensor | None = None
    source: Tensor | None = None

    @classmethod
    def of(cls, scenarios: Scenarios, space: ParameterSpace, device: torch.device) -> "Inputs":
        def tensor(array: np.ndarray | None) -> Tensor | None:
            if array is None:
                return None
            return torch.as_tensor(np.require(array, np.float32, ["C", "W"]), device=device)

        unit = torch.tensor(space.to_unit(scenarios.values), dtype=torch.float32, device=device)
        known = scenarios.covariates, scenarios.initial_state, scenarios.inputs, scenarios.source
        return cls(unit_to_features(space, unit), *map(tensor, known))

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, index: Tensor | slice) -> "Inputs":
        known = self.covariates, self.initial_state, self.timed, self.source
        return Inputs(self.features[index], *(None if each is None else each[index] for each in known))
