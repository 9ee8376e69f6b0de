"""A Gaussian process's design criterion: the variance that a batch removes, averaged over the candidates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs

REFERENCE_POINTS = 300
MEMBERS_PER_CHUNK = 1024


class Located(NamedTuple):
    """Points (point, column), and (process, point, scenario) roots of what the runs explain of them."""

    points: Tensor
    explained: Tensor


class IntegratedVarianceGain(BatchGain):
    """For independent processes with (process,) `weights`, observed with (process,) `noise` variances."""

    def __init__(
        self,
        candidates: Inputs,
        locate: Callable[[Inputs], Located],
        kernel: Callable[[Tensor, Tensor], Tensor],
        noise: Tensor,
        weights: Tensor,
    ) -> None:
        self.candidate_count = len(candidates)
        self.locate, self.kernel, self.noise, self.weights = locate, kernel, noise, weights
        self.candidates = locate(candidates)
        order = torch.randperm(len(candidates), generator=torch.Generator().manual_seed(0))
        some = order[:REFERENCE_POINTS]
        self.reference = Located(self.candidates.points[some], self.candidates.explained[:, some])
        self.to_reference = self._covariance(self.candidates, self.reference)

    def joint(self, groups: Tensor) -> Tensor:
        gains = []
        for part in groups.split(max(MEMBERS_PER_CHUNK // groups.shape[1], 1)):
            members = Located(
                self.candidates.points[part][:, None], self.candidates.explained[:, part].transpose(0, 1)
            )
            gains.append(self._removed(members, self.to_reference[:, part].transpose(0, 1)))
        return torch.cat(gains)

    def of_batch(self, batch: Inputs) -> Tensor:
        members = self.locate(batch)
        return self._removed(members, self._covariance(members, self.reference))

    def _covariance(self, first: Located, second: Located) -> Tensor:
        return self.kernel(first.points, second.points) - first.explained @ second.explained.mT

    def _removed(self, members: Located, to_reference: Tensor) -> Tensor:
        among = self._covariance(members, members)
        observed = among + self.noise[:, None, None] * torch.eye(among.shape[-1]).to(among)
        removed = torch.linalg.solve(observed, to_reference @ to_reference.mT).diagonal(dim1=-2, dim2=-1)
        return removed.sum(-1) @ self.weights / to_reference.shape[-1]
