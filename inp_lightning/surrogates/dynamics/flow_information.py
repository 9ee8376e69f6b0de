"""Latent information gain in closed form for the flow decoder."""

import torch
from torch import Tensor

from inp_lightning.surrogates.dynamics.ensemble import Embedded
from inp_lightning.surrogates.dynamics.flow_members import FlowMembers
from inp_lightning.surrogates.dynamics.latent import leading_directions
from inp_lightning.surrogates.inputs import Inputs

RANK = 48
BLOCKS = 3


class FlowInformation:
    """One block for each of the first few members, since each has its own idea of what the flows are."""

    def __init__(self, flows: FlowMembers, reference: Inputs, replicate_ratio: float) -> None:
        self.flows, self.replicate_ratio = flows, replicate_ratio
        embedded = flows.embed(reference)
        self.bases, stakes = [], []
        for member in range(min(BLOCKS, flows.count)):
            root, path = flows.latent_roots[member], flows.paths(embedded, slice(member, member + 1))[0]
            rows = self._observed(member, embedded, root, every=4).flatten(0, 1)
            self.bases.append(root @ leading_directions(rows[None], RANK)[0])
            moves = (flows.moved_paths(member, embedded, self.bases[-1]) - path) * flows.units.size
            effects = (moves / flows.units.size.max()).flatten(2)
            # Users read absolute error, so a scenario counts by its deviation and not by its variance.
            effects = (effects / (effects.square().sum((0, 2), keepdim=True) + 1e-30) ** 0.25).flatten(1)
            stakes.append(effects @ effects.T)
        self.stakes = torch.stack(stakes)

    def _observed(self, member: int, embedded: Embedded, basis: Tensor, every: int = 1) -> Tensor:
        """(scenario, day x flow, direction): observations of the latent, each with noise of deviation 1."""
        path = self.flows.paths(embedded, slice(member, member + 1))[0]
        weights = self.flows.day_weights(path) * self.replicate_ratio**0.5
        design = (self.flows.design(member, embedded, path) * weights[..., None, None])[:, ::every]
        flows = torch.einsum("sdfw,fwr->sdfr", design, basis.unflatten(0, design.shape[2:]))
        values, vectors = torch.linalg.eigh(self.flows.flow_precision(member))
        return ((vectors * values.clamp(min=0).sqrt()).T @ flows).flatten(1, 2)

    def precisions(self, inputs: Inputs) -> Tensor:
        embedded = self.flows.embed(inputs)
        rows = torch.stack(
            [self._observed(member, embedded, basis) for member, basis in enumerate(self.bases)], 1
        )
        return rows.mT @ rows
