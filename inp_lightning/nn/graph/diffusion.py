"""Diffusion convolution (Li et al. 2018, eq. 2): random walks along a graph's edges and against them.

Signals are (feature, ..., node). With nodes last, a walk and a mix of features are each one matrix product,
with no copy between them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Graph
from inp_lightning.nn.graph.random_walks import HOPS, Diffusion, transition_matrices

DENSE_NODE_LIMIT = 160


class NoDiffusion(Diffusion):
    """Nodes with no graph between them."""

    term_count = 1

    def walker(self, terms: Tensor, adjoint: bool) -> Callable[[], object]:
        return lambda: None


class DenseDiffusion(Diffusion):
    powers: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        powers = [
            np.linalg.matrix_power(walk.toarray(), hops)
            for walk in transition_matrices(graph)
            for hops in range(1, HOPS + 1)
        ]
        both_ways = np.stack([np.swapaxes(powers, 1, 2), powers])
        self.register_buffer("powers", torch.tensor(both_ways, dtype=torch.float32), persistent=False)

    def walker(self, terms: Tensor, adjoint: bool) -> Callable[[], object]:
        return partial(torch.bmm, terms[0].expand_as(terms[1:]), self.powers[int(adjoint)], out=terms[1:])


def diffusion_over(graph: Graph | None) -> Diffusion:
    if graph is None:
        return NoDiffusion()
    if graph.node_count <= DENSE_NODE_LIMIT:
        return DenseDiffusion(graph)
    from inp_lightning.nn.graph.sparse_diffusion import (
        SparseDiffusion,  # torch-geometric takes seconds to import
    )

    return SparseDiffusion(graph)


def diffusion_filter(out_width: int, term_count: int, in_width: int) -> nn.Parameter:
    """Glorot-uniform weights (out feature, term, in feature)."""
    bound = (6 / (term_count * in_width + out_width)) ** 0.5
    return nn.Parameter(torch.empty(out_width, term_count, in_width).uniform_(-bound, bound))


class DiffusionConv(nn.Module):
    """Maps (in feature, ..., node) to (out feature, ..., node)."""

    def __init__(self, diffusion: Diffusion, in_width: int, out_width: int) -> None:
        super().__init__()
        self.diffusion = diffusion
        self.weight = diffusion_filter(out_width, diffusion.term_count, in_width)
        self.bias = nn.Parameter(torch.zeros(out_width, 1))

    def forward(self, signal: Tensor) -> Tensor:
        terms = self.diffusion(signal).flatten(0, 1).flatten(1)
        return torch.addmm(self.bias, self.weight.flatten(1), terms).unflatten(1, signal.shape[1:])
