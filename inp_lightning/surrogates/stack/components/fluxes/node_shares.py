"""Which nodes the action is in on each day, learnt without ever seeing an output by node."""

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Graph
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
        logs = first_logs.permute(2, 0, 1)
        # Centred, so that a node with no edges gets the average and the covariates' units drop out.
        terms = self.diffusion(logs - logs.mean(-1, keepdim=True))
        terms = torch.cat([terms[:1], NEIGHBOUR_SCALE * (terms[1:] - terms[:1])]).flatten(0, 1)
        start = self.powers[:, 0] @ terms.transpose(0, 1)
        if self.log_weight is not None:
            start = start + self.log_weight
        growth = (covariates @ (GROWTH_SCALE * self.growth[:, 0].T)).mT.contiguous()
        return (start[:, None] + growth.cumsum(1) - growth).softmax(-1)


def concentration(shares: Tensor, node_share: Tensor | None) -> Tensor:
    """1 where the (..., node) shares follow the nodes' weights, and 10 where they fill a tenth of that weight."""
    weight = 1 / shares.shape[-1] if node_share is None else node_share.clamp(min=1e-12)
    return (shares.square() / weight).sum(-1, keepdim=True)
