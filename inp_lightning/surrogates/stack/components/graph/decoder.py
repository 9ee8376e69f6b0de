"""One rule of change for every node of a graph: a recurrent graph network on the logarithms of its fields."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from inp_lightning.nn.compiled.graph_kernel import LOG_SCALE, SATURATION, STATE_LIMIT
from inp_lightning.nn.compiled.graph_rollout import GraphRollout
from inp_lightning.nn.compiled.rollout import can_compile
from inp_lightning.nn.graph.neighbours import DIRECTIONS, Neighbours
from inp_lightning.nn.members import member_weights

WIDTH, HIDDEN = 20, 4
REACH = 6.0  # how far a rate of 1 moves the state over the whole horizon
FIRST_GAIN = 0.02


class NodeRule(nn.Module):
    """A node's state h is the logarithm of each field, and `HIDDEN` more entries. With x the node's inputs,

        u[t]        = exp(h[t]) of the fields
        r[t], d[t]  = linear(x[t]) + network(h[t], u[t], log of the neighbours' mean u[t], x[t])
        h[t + 1]    = h[t] + r[t] / steps
        log y[t]    = h[t + 1] + d[t]

    No weight belongs to a node, so their number does not grow with the graph. Members lie on the first axis.
    """

    def __init__(self, members: int, neighbours: Neighbours, fields: int, inputs: int, steps: int) -> None:
        super().__init__()
        self.neighbours, self.fields, self.pace = neighbours, fields, REACH / LOG_SCALE / steps
        self.compiled, state = GraphRollout(neighbours.walks, self.pace), fields + HIDDEN
        self.sizes = [WIDTH, state + fields]
        self.start = _weights(members, state, inputs, FIRST_GAIN)
        self.drive = _weights(members, WIDTH, inputs)
        self.skip = _weights(members, state + fields, inputs, FIRST_GAIN)
        self.first = _weights(members, WIDTH, state + (1 + DIRECTIONS) * fields)
        self.second = _weights(members, WIDTH, WIDTH)
        self.last = _weights(members, state + fields, WIDTH, FIRST_GAIN)

    def penalty(self) -> Tensor:
        return torch.stack([weight.square().sum() for weight in self.parameters()]).sum()

    def forward(self, logs: Tensor, inputs: Tensor) -> Tensor:
        """Map first `logs` (scenario, field, node) and `inputs` (scenario, step, input, node) to logs
        (member, scenario, step, field, node).
        """
        start = pad(logs / LOG_SCALE, (0, 0, 0, HIDDEN)) + self.start[:, None] @ inputs[:, 0]
        if not (start.is_cpu and can_compile(start)):
            return self._stepwise(start, inputs)
        first, last = torch.cat([self.drive, self.first], dim=2), torch.cat([self.last, self.skip], dim=2)
        return self.compiled(start, inputs, first, self.second, last)

    def _stepwise(self, start: Tensor, inputs: Tensor) -> Tensor:
        """The same in plain torch, as a GPU takes it."""
        fields, (members, scenarios, _, nodes) = self.fields, start.shape
        state, inputs = start.transpose(1, 2).flatten(2), inputs.movedim(0, 2).flatten(2)
        driving = torch.cat([self.drive, self.skip], dim=1).flatten(0, 1)
        path = []
        for today in inputs:
            drive, skip = (driving @ today).unflatten(0, (members, -1)).split(self.sizes, dim=1)
            levels = (LOG_SCALE * state[:, :fields]).exp()
            around = self.neighbours(levels.view(members, fields, scenarios, nodes)).transpose(2, 3)
            around = around.reshape(members, DIRECTIONS * fields, -1).log() / LOG_SCALE
            features = torch.cat([state, around, levels / (2 + levels * (2 / SATURATION))], dim=1)
            hidden = silu(torch.baddbmm(drive, self.first, features))
            hidden = hidden + silu(self.second @ hidden)
            rates, direct = torch.baddbmm(skip, self.last, hidden).split([fields + HIDDEN, fields], dim=1)
            state = state.add(rates, alpha=self.pace).clamp(-STATE_LIMIT, STATE_LIMIT)
            path.append(direct.add(state[:, :fields], alpha=LOG_SCALE))
        return torch.stack(path, dim=1).unflatten(-1, (scenarios, nodes)).movedim(3, 1)


def _weights(members: int, rows: int, columns: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(member_weights(members, columns, rows, gain).detach().mT.contiguous())
