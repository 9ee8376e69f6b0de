"""A surrogate seen through each field's total over its places."""

import torch
from torch import Tensor

from inp_lightning.data.runs import Runs
from inp_lightning.surrogates.base import VALUES_PER_CHUNK, Surrogate
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.groups import OutputGroups


class Totals(Surrogate):
    def __init__(self, source: Surrogate) -> None:
        super().__init__(source.problem.totalled)
        self.source, self.groups = source, OutputGroups(source.problem)
        self.to(source.device).train(source.training)

    @property
    def causal_inputs(self) -> tuple[str, ...]:
        return self.source.causal_inputs

    def condition(self, runs: Runs) -> None:
        raise NotImplementedError("A view is not trained.")

    def loss(self, scenario_indices: Tensor) -> Tensor:
        raise NotImplementedError("A view is not trained.")

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return torch.cat(
            [
                self.groups.sums(self.source.possible(self.source.mean_curves(part)))
                for part in self._split(inputs, 8)
            ]
        )

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        parts = self._split(inputs, count)
        return torch.cat(
            [
                self.groups.sums(self.source.possible(self.source.draw_runs(part, count), are_runs=True))
                for part in parts
            ]
        )

    def _split(self, inputs: Inputs, draws: int) -> list[Inputs]:
        size = max(VALUES_PER_CHUNK // (draws * len(self.problem.days) * len(self.groups.index)), 1)
        return [inputs[start : start + size] for start in range(0, len(inputs), size)]


def totalled(surrogate: Surrogate) -> Surrogate:
    """The surrogate itself, if it has no places."""
    return Totals(surrogate) if surrogate.problem.places else surrogate
