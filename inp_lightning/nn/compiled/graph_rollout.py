"""Running the graph rule's compiled rollout under autograd, on the CPU."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.autograd.function import once_differentiable

from inp_lightning.nn.compiled import graph_kernel
from inp_lightning.nn.compiled.lanes import LANES, STEPS_PER_PASS, add_up_lanes, aligned, padded, zeros
from inp_lightning.nn.threads import share_out


class GraphRollout:
    """`walks` (direction x node, node) give the means over each node's neighbours."""

    def __init__(self, walks: sparse.csr_array, pace: float) -> None:
        self.nodes, self.pace, spare = walks.shape[1], pace, -walks.shape[1] % LANES
        self.directions, self.width = walks.shape[0] // self.nodes, self.nodes + spare
        each = (walks[start : start + self.nodes] for start in range(0, walks.shape[0], self.nodes))
        both = sparse.vstack([sparse.block_diag([walk, np.eye(spare)]) for walk in each])
        self.walks, self.adjoint_walks = _compressed(both), _compressed(both.T)

    def __call__(self, start: Tensor, inputs: Tensor, first: Tensor, second: Tensor, last: Tensor) -> Tensor:
        """Map a (member, scenario, state, node) `start`, (scenario, step, input, node) `inputs` and (member, out, in)
        weights to (member, scenario, step, field, node).
        """
        return _Paths.apply(self, torch.is_grad_enabled(), start, inputs, first, second, last)

    def workspace(self, fields: int, first: np.ndarray, last: np.ndarray) -> list[np.ndarray]:
        units = sum(first.shape[1:]) + max(first.shape[1], last.shape[1])
        return [aligned(fields, self.width), aligned(STEPS_PER_PASS, units, LANES), aligned(3, units, LANES)]


class _Paths(torch.autograd.Function):
    """Threads divide the pairs of a member and a scenario. The backward pass works each step's units out again."""

    @staticmethod
    def forward(context: Any, graph: GraphRollout, remembers: bool, *tensors: Tensor) -> Tensor:
        start, inputs = map(padded, tensors[:2])
        weights = [tensor.detach().numpy().copy() for tensor in tensors[2:]]
        (*pairs, size, nodes), steps = start.shape, inputs.shape[1]
        fields = weights[2].shape[1] - size
        paths = aligned(*pairs, steps, fields, nodes)
        shapes = (steps + 1, size, nodes), (steps, fields, graph.directions * nodes)
        history = [aligned(*pairs, *shape) for shape in shapes] if remembers else []
        context.held = graph, inputs, weights, history
        context.size = pairs[1] * steps * nodes // LANES * sum(weight.size for weight in weights)

        def roll(numbers: Iterator[int]) -> None:
            workspace, scratch = graph.workspace(fields, *weights[::2]), [aligned(*shape) for shape in shapes]
            for number in numbers:
                at = member, scenario = divmod(number, pairs[1])
                states, means = [rows[at] for rows in history] or scratch
                states[0], own = start[at], tuple(weight[member] for weight in weights)
                graph_kernel.forward(
                    paths[at], states, means, *workspace, inputs[scenario], own, graph.walks, graph.pace
                )

        share_out(pairs[0] * pairs[1], roll, context.size)
        return torch.from_numpy(paths)[..., : graph.nodes]

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_path: Tensor) -> tuple[Tensor | None, ...]:
        graph, inputs, weights, (states, means) = context.held
        by_paths, pairs, wants_inputs = padded(by_path), states.shape[:2], context.needs_input_grad[3]
        by_start = np.zeros_like(states[:, :, 0])
        by_inputs = np.zeros(
            (*pairs, inputs.shape[1], inputs.shape[2] * wants_inputs, graph.width), np.float32
        )
        by_weights = [np.zeros((*pairs, *weight.shape[1:]), np.float32) for weight in weights]
        transposed = [np.ascontiguousarray(weight.swapaxes(1, 2)) for weight in weights]
        used = [at for at in np.ndindex(pairs) if by_paths[at].any()]  # a member ignores its own fold

        def roll_back(numbers: Iterator[int]) -> None:
            workspace = graph.workspace(means.shape[3], *weights[::2])
            workspace += [
                aligned(STEPS_PER_PASS, sum(weight.shape[1] for weight in weights), LANES),
                aligned(*means.shape[3:]),
            ]
            by_lane = tuple(zeros(*weight.shape[1:], LANES) for weight in weights)
            for at in map(used.__getitem__, numbers):
                own = (tuple(weight[at[0]] for weight in side) for side in (weights, transposed))
                gradients = by_start[at], by_inputs[at], by_lane
                known = inputs[at[1]], *own, graph.adjoint_walks
                graph_kernel.backward(
                    by_paths[at], states[at], means[at], *workspace, *gradients, *known, graph.pace
                )
                for total, rows in zip(by_weights, by_lane, strict=True):
                    add_up_lanes(total[at], rows)

        share_out(len(used), roll_back, 2 * context.size)
        by_nodes = [torch.from_numpy(rows)[..., : graph.nodes] for rows in (by_start, by_inputs.sum(0))]
        by_weight = (torch.from_numpy(each.sum(1)) for each in by_weights)
        return None, None, by_nodes[0], by_nodes[1] if wants_inputs else None, *by_weight


def _compressed(matrix: sparse.sparray) -> graph_kernel.Sparse:
    rows = sparse.csr_array(matrix)
    rows.eliminate_zeros()
    return rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(np.float32)
