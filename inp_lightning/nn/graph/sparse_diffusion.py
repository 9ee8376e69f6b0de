"""Diffusion by message passing, whose time and memory grow with the edges and not with nodes squared."""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from scipy import sparse
from torch import Tensor, nn

from inp_lightning.data.runs import Graph
from inp_lightning.nn.graph.random_walks import HOPS, Diffusion, transition_matrices

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it uses parts of torch.jit that torch has deprecated
    from torch_geometric.nn import MessagePassing
    from torch_geometric.utils import spmm

# So many signals walk together that a node's neighbours are still in the processor's cache when next needed.
ROWS_PER_PASS = 128


class RandomWalkStep(MessagePassing):
    """Messages are summed as they are made, so no (edge, feature) tensor ever exists."""

    def __init__(self, transitions: sparse.csr_array) -> None:
        super().__init__(aggr="sum")
        transitions, self.shape = transitions.sorted_indices(), transitions.shape
        # Plain buffers, because copying a model and sharing it between processes both fail on sparse ones.
        self.register_buffer("offsets", torch.tensor(transitions.indptr).int(), persistent=False)
        self.register_buffer("neighbours", torch.tensor(transitions.indices).int(), persistent=False)
        self.register_buffer("shares", torch.tensor(transitions.data).float(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            transitions = torch.sparse_csr_tensor(
                self.offsets, self.neighbours, self.shares, self.shape, check_invariants=False
            )
        return self.propagate(transitions, x=x)

    def message_and_aggregate(self, adj_t: Tensor, x: Tensor) -> Tensor:
        return spmm(adj_t, x)


class SparseDiffusion(Diffusion):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        walks = transition_matrices(graph)
        self.steps = nn.ModuleList(RandomWalkStep(walk) for walk in walks)
        self.adjoint_steps = nn.ModuleList(RandomWalkStep(walk.T.tocsr()) for walk in walks)

    def walker(self, terms: Tensor, adjoint: bool) -> Callable[[], object]:
        return partial(_walk, self.adjoint_steps if adjoint else self.steps, terms)


def _walk(steps: nn.ModuleList, terms: Tensor) -> None:
    for rows in terms.split(ROWS_PER_PASS, dim=1):
        start = rows[0].T.contiguous()
        for direction, step in enumerate(steps):
            walked = start
            for hop in range(1, HOPS + 1):
                walked = step(walked)
                rows[direction * HOPS + hop].copy_(walked.T)
