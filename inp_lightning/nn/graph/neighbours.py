"""Each node's mean over its neighbours, along the edges and against them, by torch-geometric's message passing."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from inp_lightning.data.places import Places
from inp_lightning.data.runs import Graph
from inp_lightning.nn.graph.random_walks import transition_matrices

DIRECTIONS = 2


def lattice(places: Places) -> Graph:
    """Each cell of a grid is joined to the four beside it. The grid's edges are not joined to each other."""
    cell = {tuple(position): index for index, position in enumerate(places.positions.tolist())}
    edges = [
        (index, cell[beside])
        for (row, column), index in cell.items()
        for beside in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1))
        if beside in cell
    ]
    return Graph(np.array(edges, dtype=int).reshape(-1, 2).T, np.ones(len(edges)), np.ones(len(places)))


class Neighbours(nn.Module):
    """Maps (..., node) to (..., direction, node). A node with no neighbour in a direction stands in for them.

    `strengths` (direction, node) are the weights of a node's edges to and from other nodes.
    """

    strengths: Tensor

    def __init__(self, graph: Graph) -> None:
        from inp_lightning.nn.graph.sparse_diffusion import (
            RandomWalkStep,  # torch-geometric takes seconds to import
        )

        super().__init__()
        weight = graph.edge_weight * (graph.edge_index[0] != graph.edge_index[1])
        strengths = np.array([np.bincount(ends, weight, graph.node_count) for ends in graph.edge_index])
        walks = transition_matrices(Graph(graph.edge_index, weight, graph.node_weight))
        alone = (sparse.diags_array((strength == 0).astype(float)) for strength in strengths)
        both = sparse.csr_array(sparse.vstack([walk + own for walk, own in zip(walks, alone, strict=True)]))
        self.walks, self.step, self.adjoint = both, RandomWalkStep(both), RandomWalkStep(both.T.tocsr())
        self.register_buffer("strengths", torch.tensor(strengths).float(), persistent=False)

    def forward(self, signal: Tensor) -> Tensor:
        means = _Pass.apply(signal.flatten(0, -2).T, self.step, self.adjoint)
        return means.T.reshape(*signal.shape[:-1], DIRECTIONS, -1)


class _Pass(torch.autograd.Function):
    """Torch would transpose the sparse matrix anew for every gradient."""

    @staticmethod
    def forward(ctx: Any, signal: Tensor, step: nn.Module, adjoint: nn.Module) -> Tensor:
        ctx.adjoint = adjoint
        return step(signal.contiguous())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(gradient.contiguous()), None, None
