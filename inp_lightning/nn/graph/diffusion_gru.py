"""The diffusion-convolution GRU of Li et al. (2018, section 2.3), with its backward pass written out.

Autograd would keep every walk of every day. Walking the gradient backwards instead gives the weights'
gradient from the states alone, with less memory and fewer operations.
`python -m benchmarks.speed.gru_gradients` measures what that saves.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from inp_lightning.nn.graph.diffusion import diffusion_filter
from inp_lightning.nn.graph.random_walks import Diffusion

_tanh_backward = torch.ops.aten.tanh_backward.grad_input
_sigmoid_backward = torch.ops.aten.sigmoid_backward.grad_input


class DiffusionGRU(nn.Module):
    """Maps (day, in feature, scenario, node) to (day, width, scenario, node), from a state of zero.

    A filter's in features are the inputs, then the state. The gates are reset, then update.
    """

    def __init__(self, diffusion: Diffusion, in_width: int, width: int) -> None:
        super().__init__()
        self.diffusion = diffusion
        self.gate_weight = diffusion_filter(2 * width, diffusion.term_count, in_width + width)
        self.gate_bias = nn.Parameter(torch.ones(2 * width, 1))
        self.proposal_weight = diffusion_filter(width, diffusion.term_count, in_width + width)
        self.proposal_bias = nn.Parameter(torch.zeros(width, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        weights = (self.gate_weight, self.gate_bias, self.proposal_weight, self.proposal_bias)
        with torch.autocast(inputs.device.type, enabled=False):
            inputs = inputs.to(self.gate_weight.dtype).contiguous()
            return _Recurrence.apply(self.diffusion, torch.is_grad_enabled(), inputs, *weights)


class _Recurrence(torch.autograd.Function):
    """Scenario and node are flattened into one axis, but for the walks."""

    @staticmethod
    def forward(ctx: Any, diffusion: Diffusion, training: bool, inputs: Tensor, *weights: Tensor) -> Tensor:
        gate_weight, gate_bias, proposal_weight, proposal_bias = weights
        days, in_width, scenarios, nodes = inputs.shape
        width, size, terms = len(proposal_bias), scenarios * nodes, diffusion.term_count
        gate_filter, proposal_filter = (
            torch.cat([weight[..., :in_width].flatten(1), weight[..., in_width:].flatten(1)], dim=1)
            for weight in (gate_weight, proposal_weight)
        )
        walks = inputs.new_empty(terms * (in_width + width), size)
        input_walks, state_walks = walks.split([terms * in_width, terms * width])
        walk_inputs = diffusion.walker(input_walks.view(terms, -1, nodes), adjoint=False)
        walk_state = diffusion.walker(state_walks.view(terms, -1, nodes), adjoint=False)
        walked_inputs, walked_state = input_walks[:in_width], state_walks[:width]
        states = inputs.new_empty(days, width, size)
        state = inputs.new_zeros(width, size)
        kept = []
        for today, new_state in zip(inputs.flatten(2), states, strict=True):
            walked_inputs.copy_(today)
            walk_inputs()
            walked_state.copy_(state)
            walk_state()
            gates = torch.addmm(gate_bias, gate_filter, walks).sigmoid_()
            reset, update = gates.chunk(2)
            walked_state.mul_(reset)
            walk_state()
            proposal = torch.addmm(proposal_bias, proposal_filter, walks).tanh_()
            state = torch.lerp(proposal, state, update, out=new_state)
            if training:
                kept += [gates, proposal]
        ctx.diffusion = diffusion
        ctx.save_for_backward(inputs, states, gate_weight, proposal_weight, *kept)
        return states.view(days, width, scenarios, nodes)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_states: Tensor) -> tuple[Tensor | None, ...]:
        inputs, states, gate_weight, proposal_weight, *kept = ctx.saved_tensors
        d_inputs = torch.zeros_like(inputs) if ctx.needs_input_grad[2] else None
        gate_filter = _FilterGradient(ctx.diffusion, gate_weight, inputs, d_inputs)
        proposal_filter = _FilterGradient(ctx.diffusion, proposal_weight, inputs, d_inputs)
        d_state = torch.zeros_like(states[0])
        previous_on, d_state_on = [torch.zeros_like(d_state), *states], d_states.flatten(2).unbind()
        d_gates = gate_filter.d_output
        d_reset, d_update = d_gates.chunk(2)
        with torch.autocast(inputs.device.type, enabled=False):
            for day in reversed(range(len(states))):
                previous, gates, proposal = previous_on[day], kept[2 * day], kept[2 * day + 1]
                reset, update = gates.chunk(2)
                d_state += d_state_on[day]
                torch.sub(previous, proposal, out=d_update).mul_(d_state)
                d_previous = d_state * update
                _tanh_backward(d_state.sub_(d_previous), proposal, grad_input=proposal_filter.d_output)
                torch.mul(reset, previous, out=proposal_filter.state)
                d_reset_state = torch.mm(proposal_filter.to_state, proposal_filter.add(day))
                torch.mul(d_reset_state, previous, out=d_reset)
                _sigmoid_backward(d_gates, gates, grad_input=d_gates)
                gate_filter.state.copy_(previous)
                d_state = d_previous.addcmul_(d_reset_state, reset)
                d_state.addmm_(gate_filter.to_state, gate_filter.add(day))
        return None, None, d_inputs, *gate_filter.totals(), *proposal_filter.totals()


class _FilterGradient:
    """Sums one diffusion convolution's gradients over the days.

    Each day, write the `state` that it read and the gradient `d_output` in its result, then call `add`.
    """

    def __init__(self, diffusion: Diffusion, weight: Tensor, inputs: Tensor, d_inputs: Tensor | None) -> None:
        _, in_width, scenarios, nodes = inputs.shape
        self.inputs_on, self.d_inputs = inputs.flatten(2).unbind(), d_inputs
        transposed = weight.permute(2, 1, 0).flatten(1).contiguous()
        self.to_inputs, self.to_state = transposed[:in_width], transposed[in_width:]
        self.walks = inputs.new_empty(transposed.shape[1], scenarios * nodes)
        self.walks_by_node, self.d_output = self.walks.T, self.walks[: len(weight)]
        self.walk = diffusion.walker(self.walks.view(diffusion.term_count, -1, nodes), adjoint=True)
        # A last row of ones gives the bias its gradient in the same product as the weights.
        self.signal = inputs.new_ones(len(transposed) + 1, scenarios * nodes)
        self.inputs, self.state = self.signal[:in_width], self.signal[in_width:-1]
        self.d_weight = weight.new_zeros(len(self.signal), len(self.walks))

    def add(self, day: int) -> Tensor:
        """Returns the walks of `d_output`, which `to_state` maps to the gradient in `state`."""
        self.walk()
        self.inputs.copy_(self.inputs_on[day])
        self.d_weight.addmm_(self.signal, self.walks_by_node)
        if self.d_inputs is not None:
            self.d_inputs[day].flatten(1).addmm_(self.to_inputs, self.walks)
        return self.walks

    def totals(self) -> tuple[Tensor, Tensor]:
        d_weight = self.d_weight.unflatten(1, (-1, len(self.d_output))).permute(2, 1, 0)
        return d_weight[..., :-1].contiguous(), d_weight[:, 0, -1].contiguous().view(-1, 1)
