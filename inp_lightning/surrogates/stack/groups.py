"""Which outputs are judged together. A field's places share their units, so its error is their sum."""

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem


class OutputGroups(nn.Module):
    """Each field is a group, and so is each output that has no place. Tensors have outputs on their last axis."""

    index: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        places, self.count = problem.places, len(problem.totalled.outputs)
        self.has_places = places is not None
        index = torch.tensor(places.group_of) if places else torch.arange(self.count)
        self.register_buffer("index", index, persistent=False)

    def means(self, values: Tensor) -> Tensor:
        """(..., group)."""
        return self.sums(values) / self.index.bincount() if self.has_places else values

    def sums(self, values: Tensor) -> Tensor:
        """(..., group)."""
        return values.new_zeros(*values.shape[:-1], self.count).index_add(-1, self.index, values)

    def pooled(self, values: Tensor) -> Tensor:
        """Each output's value is replaced by its group's mean."""
        return self.means(values)[..., self.index]

    def relative(self, sizes: Tensor) -> Tensor:
        """Each output's size over its group's mean: 1 where it has no place."""
        return torch.where((pooled := self.pooled(sizes)) > 0, sizes / pooled, 1.0)
