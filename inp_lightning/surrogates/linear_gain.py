"""Exact information gain for a Gaussian latent that is observed linearly: the setting of Theorem 1."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs

GROUPS_PER_CHUNK = 256


class LinearGaussianGain(BatchGain):
    """The latent is standard normal, in independent blocks, and a candidate adds G = Phi' Phi to its precision.

    `precisions` holds G as (candidate, block, latent, latent). Without `weights`, a group gains
    1/2 logdet(I + sum G) nats. With I-optimality weights H (block, latent, latent), each direction of the
    latent counts by its effect on the predictions that matter, and a group gains the error it removes,
    tr H (I - (I + sum G)^-1).
    """

    weighs_replicates = True

    def __init__(
        self,
        precisions: Tensor,
        weights: Tensor | None = None,
        precisions_at: Callable[[Inputs], Tensor] | None = None,
    ) -> None:
        self.candidate_count = len(precisions)
        self.precisions = precisions
        self.weights = weights
        self.precisions_at = precisions_at

    def _gain(self, precisions: Tensor) -> Tensor:
        precisions = precisions.double()
        identity = torch.eye(precisions.shape[-1]).to(precisions)
        # Rounding in single precision can leave a huge G slightly indefinite.
        ridge = 1 + 1e-6 * precisions.diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
        root = torch.linalg.cholesky(precisions + ridge * identity)
        if self.weights is None:
            return root.diagonal(dim1=-2, dim2=-1).log().sum((-2, -1))
        return (self.weights * (identity - torch.cholesky_inverse(root))).sum((-3, -2, -1))

    def joint(self, groups: Tensor) -> Tensor:
        size = max(GROUPS_PER_CHUNK // groups.shape[1], 1)
        return torch.cat([self._gain(self.precisions[part].sum(1)) for part in groups.split(size)])

    def added_to(self, chosen: Sequence[int]) -> Tensor:
        batch = self.precisions[list(chosen)].sum(0)
        return torch.cat([self._gain(batch + part) for part in self.precisions.split(GROUPS_PER_CHUNK)])

    def of_batch(self, batch: Inputs) -> Tensor | None:
        return None if self.precisions_at is None else self._gain(self.precisions_at(batch).sum(0))
