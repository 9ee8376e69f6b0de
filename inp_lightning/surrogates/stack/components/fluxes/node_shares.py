"""Which nodes the action is in on each day, learnt without ever seeing an output by node."""

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Graph
from inp_lightning.nn.compiled.pooling import pooled_by_shares
from inp_lightning.nn.compiled.rollout import can_compile
from inp_lightning.nn.graph.diffusion import diffusion_over

NEIGHBOUR_SCALE = 0.3
GROWTH_SCALE = 0.05


class NodeShares(nn.Module):
    """A node starts with its weight times a product of powers of the first day's covariates, its own and,
    through a diffusion convolution, its neighbours'. Its share then grows at a rate that its covariates set.
    """

    log_weight: Tensor | None

    def __init__(self, members: int, graph: Graph | None, covariates: int) -> None:
        super().__init__()
        self.diffusion = diffusion_over(graph)
        self.powers = nn.Parameter(torch.zeros(members, 1, self.diffusion.term_count * covariates))
        self.growth = nn.Parameter(torch.zeros(members, 1, covariates))
        log_weight = torch.tensor(graph.node_share).float().log() if graph else None
        self.register_buffer("log_weight", log_weight, persistent=False)

    def forward(self, first_logs: Tensor, covariates: Tensor) -> Tensor:
        """Shares (scenario, day, member, node), from the logs (scenario, node, covariate) of the first day's
        covariates and the standardised (scenario, day, node, covariate) of all days.
        """
        growth = (covariates @ (GROWTH_SCALE * self.growth[:, 0].T)).mT.contiguous()
        return (self._first_logits(first_logs)[:, None] + growth.cumsum(1) - growth).softmax(-1)

    def pool(self, first_logs: Tensor, covariates: Tensor, node_share: Tensor | None) -> Tensor:
        """(scenario, day, member, ...): each covariate's mean by the shares, and then their `concentration`."""
        if covariates.is_cpu and can_compile(covariates) and not covariates.requires_grad:
            start, growth = self._first_logits(first_logs), GROWTH_SCALE * self.growth[:, 0]
            return pooled_by_shares(start, growth, covariates, _weights(start, node_share))
        shares = self(first_logs, covariates)
        return torch.cat([shares @ covariates, concentration(shares, node_share)], dim=-1)

    def _first_logits(self, first_logs: Tensor) -> Tensor:
        """(scenario, member, node)."""
        logs = first_logs.permute(2, 0, 1)
        # Centred, so that a node with no edges gets the average and the covariates' units drop out.
        terms = self.diffusion(logs - logs.mean(-1, keepdim=True))
        terms = torch.cat([terms[:1], NEIGHBOUR_SCALE * (terms[1:] - terms[:1])]).flatten(0, 1)
        start = (self.powers[:, 0] @ terms.flatten(1)).unflatten(1, terms.shape[1:]).transpose(0, 1)
        return start if self.log_weight is None else start + self.log_weight


def concentration(shares: Tensor, node_share: Tensor | None) -> Tensor:
    """1 where the (..., node) shares follow the nodes' weights, and 10 where they fill a tenth of that weight."""
    return (shares.square() / _weights(shares, node_share)).sum(-1, keepdim=True)


def _weights(by_node: Tensor, node_share: Tensor | None) -> Tensor:
    nodes = by_node.shape[-1]
    return by_node.new_full((nodes,), 1 / nodes) if node_share is None else node_share.clamp(min=1e-12)
