"""The Gaussian process of version 1: a Matern 5/2 kernel that all days and outputs share."""

import torch
from torch import Tensor, nn

from inp_lightning.nn.matern import matern


class SharedKernel(nn.Module):
    points: Tensor
    lengths: Tensor
    centre: Tensor
    signal: Tensor
    coefficients: Tensor
    inverse_root: Tensor

    def mean(self, points: Tensor) -> Tensor:
        return (self._prior(points, self.points) @ self.coefficients + self.centre).to(points)

    def unknown_share(self, points: Tensor) -> Tensor:
        return (2 - self._explained(points).square().sum(-1)).clamp(min=0).to(points)

    def distances(self, points: Tensor) -> Tensor:
        return torch.cdist(points.double() / self.lengths, self.points / self.lengths)

    def _explained(self, points: Tensor) -> Tensor:
        return self._prior(points, self.points) @ self.inverse_root

    def _prior(self, left: Tensor, right: Tensor) -> Tensor:
        """The added 1 stands for the uncertainty of each column's centre."""
        left, right = left.double() / self.lengths, right.double() / self.lengths
        squares = left.square().sum(-1)[:, None] + right.square().sum(-1) - 2 * left @ right.T
        return matern(squares.clamp(min=1e-12).sqrt()) + 1
