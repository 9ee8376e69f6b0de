"""What a scenario says about the flux decoder's latent, along its predicted path."""

import torch
from torch import Tensor

from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.ensemble import Embedded
from inp_lightning.surrogates.stack.components.fluxes.component import MEMBERS_WITH_LATENT, Fluxes
from inp_lightning.surrogates.stack.latent import by_deviation, leading_directions

RANK = 48
DAY_STRIDE = 4  # for finding the directions only


class FluxInformation:
    """One block for each of the first few members, since each has its own idea of what the fluxes are.

    `weights` (block, rank, rank) are the I-optimality weights: the directions' effects on the reference scenarios.
    """

    def __init__(self, fluxes: Fluxes, reference: Inputs) -> None:
        self.fluxes, embedded = fluxes, fluxes.embed(reference)
        self.bases, weights = [], []
        for member, root in enumerate(fluxes.latent_roots[:MEMBERS_WITH_LATENT]):
            path = fluxes.paths(embedded, slice(member, member + 1))[0]
            rows = self._observed(member, embedded, root, every=DAY_STRIDE).flatten(0, 1)
            self.bases.append(root @ leading_directions(rows[None], RANK)[0])
            effects = by_deviation((fluxes.moved_paths(member, embedded, self.bases[-1]) - path).flatten(2))
            weights.append(effects.flatten(1) @ effects.flatten(1).T)
        self.weights = torch.stack(weights)

    def _observed(self, member: int, embedded: Embedded, basis: Tensor, every: int = 1) -> Tensor:
        """(scenario, day x flux, direction): observations of the latent, each with noise of deviation 1."""
        path = self.fluxes.paths(embedded, slice(member, member + 1))[0]
        design = self.fluxes.design(member, embedded, path) * self.fluxes.day_weights(path)[..., None, None]
        moves = torch.einsum("sdfw,fwr->sdfr", design[:, ::every], basis.unflatten(0, design.shape[2:]))
        values, vectors = torch.linalg.eigh(self.fluxes.flux_precision(member))
        return ((vectors * values.clamp(min=0).sqrt()).T @ moves).flatten(1, 2)

    def precisions(self, inputs: Inputs) -> Tensor:
        """What each scenario adds to the latent's precision, as (scenario, block, rank, rank)."""
        embedded = self.fluxes.embed(inputs)
        rows = torch.stack(
            [self._observed(member, embedded, basis) for member, basis in enumerate(self.bases)], 1
        )
        return rows.mT @ rows
