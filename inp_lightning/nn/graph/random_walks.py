"""The walks over a graph that diffusion takes, whether by dense products or by message passing."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from inp_lightning.data.runs import Graph

HOPS = 2


def transition_matrices(graph: Graph) -> list[sparse.csr_array]:
    """Row i averages over the nodes that i sends to, or receives from. It is zero where there are none."""
    shape = (graph.node_count, graph.node_count)
    flows = sparse.csr_array((graph.edge_weight.astype(float), tuple(graph.edge_index)), shape=shape)
    walks = []
    for directed in (flows, flows.T):
        degree = directed.sum(axis=1)
        walks.append(sparse.csr_array(sparse.diags_array(1 / np.where(degree > 0, degree, 1)) @ directed))
    return walks


class Diffusion(nn.Module, ABC):
    """Maps a signal to (term, feature, ..., node): itself, then each walk after each number of hops."""

    term_count = 1 + 2 * HOPS

    @abstractmethod
    def walker(self, terms: Tensor, adjoint: bool) -> Callable[[], object]:
        """A call that fills (term, row, node) from its first term. `adjoint` transposes each walk."""

    def forward(self, signal: Tensor) -> Tensor:
        return _Spread.apply(signal, self, False)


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
