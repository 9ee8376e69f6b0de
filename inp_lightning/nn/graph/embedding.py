"""Covariates by day and node, summarised over a graph into one vector a day."""

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Graph
from inp_lightning.nn.graph.diffusion import DiffusionConv, diffusion_over
from inp_lightning.nn.graph.diffusion_gru import DiffusionGRU


class GraphEmbedding(nn.Module):
    """Maps standardised (scenario, day, node, covariate) to (scenario, day, width).

    Each node's features come from a diffusion GRU or, when not `recurrent`, from a diffusion convolution of
    that day alone. They are averaged with the graph's node weights, or evenly where there is no graph.
    """

    node_share: Tensor | None

    def __init__(
        self, graph: Graph | None, covariate_count: int, width: int = 16, recurrent: bool = True
    ) -> None:
        super().__init__()
        self.recurrent = recurrent
        layer = DiffusionGRU if recurrent else DiffusionConv
        self.layer = layer(diffusion_over(graph), covariate_count, width)
        share = torch.tensor(graph.node_share).float() if graph else None
        self.register_buffer("node_share", share, persistent=False)

    def forward(self, covariates: Tensor) -> Tensor:
        if self.recurrent:
            return self._pool(self.layer(covariates.permute(1, 3, 0, 2))).permute(2, 0, 1)
        return self._pool(self.layer(covariates.permute(3, 0, 1, 2)).tanh()).permute(1, 2, 0)

    def _pool(self, features: Tensor) -> Tensor:
        return features.mean(-1) if self.node_share is None else features @ self.node_share
