"""A scenario as one flat vector, for surrogates that cannot take a graph or a sequence."""

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.surrogates.inputs import Inputs

PERIODS = 4
UNIFORM_DEVIATION = 12**-0.5


class ScenarioSummary(nn.Module):
    """Parameters, the compressed initial state, and covariates pooled over nodes and parts of the horizon.

    Every column is centred, and spread like a parameter drawn evenly from a range of 1.
    """

    node_weight: Tensor
    state_size: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.periods = min(PERIODS, len(problem.days))
        state_count = len(problem.outputs) if problem.has_initial_state else 0
        self.width = problem.space.feature_count + state_count + self.periods * len(problem.covariates)
        weight = torch.tensor(problem.graph.node_weight).float() if problem.graph else torch.ones(1)
        self.register_buffer("node_weight", weight / weight.sum())
        self.register_buffer("state_size", torch.ones(state_count))
        self.register_buffer("centre", torch.full((self.width,), 0.5, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(self.width, dtype=torch.float64))

    def fit(self, inputs: Inputs) -> None:
        if inputs.initial_state is not None:
            size = inputs.initial_state.abs().mean(0)
            self.state_size.copy_(torch.where(size > 0, size, 1.0))
        # Parameters keep the scale of their ranges, which is known better than a few runs could tell.
        measured = slice(inputs.features.shape[1], None)
        columns = self._columns(inputs)
        centre = columns.mean(0)
        spread = (columns - centre).square().mean(0).sqrt()
        spread = torch.where(spread > 1e-5 * centre.abs(), spread / UNIFORM_DEVIATION, torch.inf)
        self.centre[measured], self.spread[measured] = centre[measured], spread[measured]

    def forward(self, inputs: Inputs) -> Tensor:
        return (self._columns(inputs) - self.centre) / self.spread

    def _columns(self, inputs: Inputs) -> Tensor:
        columns = [inputs.features]
        if inputs.initial_state is not None:
            columns.append(torch.asinh(20 * inputs.initial_state / self.state_size))
        if inputs.covariates is not None:
            weight = self.node_weight.expand(inputs.covariates.shape[2])
            pooled = weight @ inputs.covariates / weight.sum()
            columns += [period.mean(1) for period in pooled.tensor_split(self.periods, dim=1)]
        return torch.cat(columns, dim=1).double()
