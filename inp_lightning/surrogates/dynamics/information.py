"""Latent information gain in closed form, along each candidate's predicted path."""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from inp_lightning.surrogates.dynamics.kernel_path import KernelPath
from inp_lightning.surrogates.dynamics.latent import leading_directions
from inp_lightning.surrogates.dynamics.members import Members
from inp_lightning.surrogates.inputs import Inputs

REFERENCE_COUNT = 128


def rank_for(outputs: int) -> int:
    """How many directions to keep in each block of the latent: those that the pool says most about."""
    return 32 if outputs <= 8 else 16


class Information(Protocol):
    """`stakes` (block, rank, rank) weigh the latent's directions by their effect on the reference scenarios."""

    stakes: Tensor

    def precisions(self, inputs: Inputs) -> Tensor:
        """What each scenario adds to the latent's precision, as (scenario, block, rank, rank)."""
        ...


class DynamicsInformation:
    """What scenarios say about the first member's latent, and what is at stake on the reference scenarios."""

    def __init__(self, members: Members, reference: Inputs, replicate_ratio: float) -> None:
        self.members = members
        self.replicate_ratio = replicate_ratio
        root = members.latent_roots[0]
        embedded = members.embed(reference)
        with torch.enable_grad():
            shape = (len(reference), *members.decoder.outside_terms.shape[:1], len(root))
            nudges = torch.zeros(shape, device=root.device, requires_grad=True)
            path = members.paths(embedded, slice(0, 1), nudges=nudges)[0]
            # One random projection per scenario gives J' J in expectation, for a single backward pass.
            signs = torch.randn_like(path).sign() * members.units.size / members.units.size.max()
            (adjoint,) = torch.autograd.grad((path * signs).sum(), nudges)
        path = path.detach()
        design = members.design(0, embedded, members.decoder.states_along(embedded.start, path))
        rows = self._observed(design, path).flatten(1, 2)
        stride = max(rows.shape[1] // 2048, 1) | 1
        self.basis = root @ leading_directions(rows[:, ::stride] @ root, rank_for(len(root)))
        effects = (adjoint.permute(2, 0, 1)[:, :, None] @ design)[:, :, 0] @ self.basis
        # Users read absolute error, so a scenario counts by its deviation and not by its variance.
        effects = effects / (effects.square().sum((0, 2), keepdim=True) + 1e-30) ** 0.25
        self.stakes = effects.mT @ effects

    def _observed(self, design: Tensor, path: Tensor) -> Tensor:
        weight = (
            self.members.units.error_weight(path) / self.members.step_errors[0] * self.replicate_ratio**0.5
        )
        return design * weight.permute(2, 0, 1)[..., None]

    def precisions(self, inputs: Inputs) -> Tensor:
        """(scenario, output, rank, rank)."""
        embedded = self.members.embed(inputs)
        path = self.members.paths(embedded, slice(0, 1))[0]
        design = self.members.design(0, embedded, self.members.decoder.states_along(embedded.start, path))
        projected = (design.flatten(1, 2) @ self.basis).unflatten(1, design.shape[1:3])
        rows = self._observed(projected, path).transpose(0, 1)
        return rows.mT @ rows


class KernelInformation:
    """The same for the kernel path, whose latent is its value at the reference points."""

    def __init__(self, kernel: KernelPath, reference: Tensor, rank: int) -> None:
        self.kernel, self.reference = kernel, reference
        values, vectors = torch.linalg.eigh(kernel.covariance(reference, reference))
        values, vectors = values[-rank:].clamp(min=1e-9), vectors[:, -rank:]
        missing = rank - len(values)
        self.basis = pad(vectors * values.rsqrt(), (0, missing))
        self.stakes = pad(values, (0, missing)).diag()[None].to(reference)

    def precisions(self, points: Tensor) -> Tensor:
        """(scenario, 1, rank, rank)."""
        rows = (self.kernel.covariance(points, self.reference) @ self.basis).to(points)
        # Whatever the kept directions leave unexplained acts on them as noise.
        rest = (self.kernel.unknown_share(points) - rows.square().sum(-1)).clamp(min=0)
        rows = rows * (rest + self.kernel.noise_ratio.to(points)).rsqrt()[:, None]
        return (rows[:, :, None] * rows[:, None])[:, None]
