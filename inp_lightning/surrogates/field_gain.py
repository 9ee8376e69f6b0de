"""Exact information gain for a latent that is a Gaussian field over the scenarios."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs

Covariance = Callable[[Tensor, Tensor], Tensor]


class GaussianFieldGain(BatchGain):
    """Runs observe the field at their scenarios, each with its own (candidate,) `noise` variance.

    `covariance` maps two sets of `points` (point, column) to their posterior covariance C, and `variance` is its
    diagonal. Without `weights`, a batch B gains 1/2 logdet(I + C_BB / noise) nats. With weights on some `reference`
    points R, it gains the weighted variance that it removes there, the diagonal of C_RB (C_BB + noise)^-1 C_BR.
    `locate` gives the points and the noise of any scenarios.
    """

    weighs_replicates = True

    def __init__(
        self,
        points: Tensor,
        variance: Tensor,
        noise: Tensor,
        covariance: Covariance,
        reference: Tensor,
        weights: Tensor | None,
        locate: Callable[[Inputs], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        self.candidate_count, self.points, self.variance, self.noise = len(points), points, variance, noise
        self.covariance, self.reference, self.weights, self.locate = covariance, reference, weights, locate
        self.effects = None if weights is None else self._effects(points)

    def joint(self, groups: Tensor) -> Tensor:
        return torch.stack([self._observe(self.points[group], self.noise[group])[1] for group in groups])

    def of_batch(self, batch: Inputs) -> Tensor | None:
        return None if self.locate is None else self._observe(*self.locate(batch))[1]

    def added_to(self, chosen: Sequence[int]) -> Tensor:
        batch = list(chosen)
        root, gained = self._observe(self.points[batch], self.noise[batch])
        shared = torch.linalg.solve_triangular(
            root, self.covariance(self.points[batch], self.points), upper=False
        )
        total = (self.variance - shared.square().sum(0)).clamp(min=0) + self.noise
        if self.effects is None:
            return gained + (total / self.noise).log() / 2
        taught = torch.linalg.solve_triangular(root, self.effects[batch], upper=False)
        return gained + (self.effects - shared.T @ taught).square().sum(1) / total

    def _effects(self, points: Tensor) -> Tensor:
        assert self.weights is not None
        return self.covariance(points, self.reference) * self.weights.sqrt()

    def _observe(self, points: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of a batch's observations, and its gain."""
        root = torch.linalg.cholesky(self.covariance(points, points) + noise.diag())
        if self.weights is None:
            return root, root.diagonal().log().sum() - noise.log().sum() / 2
        return root, torch.linalg.solve_triangular(root, self._effects(points), upper=False).square().sum()
