"""Diffusion convolution (Li et al. 2018, eq. 2): random walks along a graph's edges and against them.

Signals are (feature, ..., node). With nodes last, a walk and a mix of features are each one matrix product,
with no copy between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from inp_lightning.data.runs import Graph

HOPS = 2
DENSE_NODE_LIMIT = 160


class Diffusion(nn.Module, ABC):
    """Maps a signal to (term, feature, ..., node): itself, then each walk after each number of hops."""

    term_count = 1 + 2 * HOPS

    @abstractmethod
    def walker(self, terms: Tensor, adjoint: bool) -> Callable[[], object]:
        """A call that fills (term, row, node) from its first term. `adjoint` transposes each walk."""

    def forward(self, signal: Tensor) -> Tensor:
        return _Spread.apply(signal, self, False)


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


def transition_matrices(graph: Graph) -> list[sparse.csr_array]:
    """Row i averages over the nodes that i sends to, or receives from. It is zero where there are none."""
    shape = (graph.node_count, graph.node_count)
    flows = sparse.csr_array((graph.edge_weight.astype(float), tuple(graph.edge_index)), shape=shape)
    walks = []
    for directed in (flows, flows.T):
        degree = directed.sum(axis=1)
        walks.append(sparse.csr_array(sparse.diags_array(1 / np.where(degree > 0, degree, 1)) @ directed))
    return walks


def diffusion_over(graph: Graph | None) -> Diffusion:
    if graph is None:
        return NoDiffusion()
    if graph.node_count <= DENSE_NODE_LIMIT:
        return DenseDiffusion(graph)
    from inp_lightning.nn.sparse_diffusion import SparseDiffusion  # torch-geometric takes seconds to import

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


class _Spread(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor, diffusion: Diffusion, adjoint: bool) -> Tensor:
        ctx.diffusion, ctx.adjoint = diffusion, adjoint
        terms = signal.new_empty(diffusion.term_count, *signal.shape)
        terms[0] = signal
        with torch.autocast(signal.device.type, enabled=False):
            diffusion.walker(terms.view(len(terms), -1, signal.shape[-1]), adjoint)()
        return terms

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        # Only gradients in the raw covariates come this way, so walking every term every way costs little.
        crossed = _Spread.apply(gradient, ctx.diffusion, not ctx.adjoint)
        return crossed.diagonal().sum(-1), None, None
