"""The diffusion-convolution GRU of Li et al. (2018, section 2.3), with its backward pass written out.

Autograd would keep every walk of every day. Walking the gradient backwards instead gives the weights' gradient
from the states alone, in a quarter of the memory and far fewer operations.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from inp_lightning.nn.diffusion import Diffusion, diffusion_filter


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
        states = inputs.new_empty(days, width, size)
        state = inputs.new_zeros(width, size)
        kept = []
        for today, new_state in zip(inputs, states, strict=True):
            diffusion.spread(today, input_walks)
            diffusion.spread(state.view(-1, nodes), state_walks)
            gates = torch.addmm(gate_bias, gate_filter, walks).sigmoid_()
            reset, update = gates.chunk(2)
            diffusion.spread((reset * state).view(-1, nodes), state_walks)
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
        with torch.autocast(inputs.device.type, enabled=False):
            for day in reversed(range(len(states))):
                gates, proposal = kept[2 * day : 2 * day + 2]
                reset, update = gates.chunk(2)
                previous = states[day - 1] if day else torch.zeros_like(d_state)
                d_state += d_states[day].flatten(1)
                d_previous = d_state * update
                d_proposal = torch.ops.aten.tanh_backward(d_state - d_previous, proposal)
                d_reset_state = proposal_filter.add(day, reset * previous, d_proposal)
                d_gates = torch.cat([d_reset_state * previous, d_state.mul_(previous - proposal)])
                d_previous += gate_filter.add(day, previous, torch.ops.aten.sigmoid_backward(d_gates, gates))
                d_state = d_previous.addcmul_(d_reset_state, reset)
        return None, None, d_inputs, *gate_filter.totals(), *proposal_filter.totals()


class _FilterGradient:
    """Sums one diffusion convolution's gradients over the days."""

    def __init__(self, diffusion: Diffusion, weight: Tensor, inputs: Tensor, d_inputs: Tensor | None) -> None:
        self.diffusion, self.inputs, self.d_inputs = diffusion, inputs, d_inputs
        _, in_width, scenarios, nodes = inputs.shape
        transposed = weight.permute(2, 1, 0).flatten(1)
        self.to_inputs, self.to_state = transposed[:in_width], transposed[in_width:]
        self.walks = inputs.new_empty(transposed.shape[1], scenarios * nodes)
        self.d_weight = weight.new_zeros(transposed.shape)
        self.d_bias = weight.new_zeros(len(weight))

    def add(self, day: int, state: Tensor, d_output: Tensor) -> Tensor:
        """Take in one day's gradient in the convolution's output, and return that in `state`."""
        self.diffusion.spread(d_output.view(-1, self.inputs.shape[-1]), self.walks, adjoint=True)
        self.d_weight.addmm_(torch.cat([self.inputs[day].flatten(1), state]), self.walks.T)
        self.d_bias += d_output.sum(1)
        if self.d_inputs is not None:
            self.d_inputs[day].flatten(1).addmm_(self.to_inputs, self.walks)
        return self.to_state @ self.walks

    def totals(self) -> tuple[Tensor, Tensor]:
        d_weight = self.d_weight.unflatten(1, (-1, len(self.d_bias))).permute(2, 1, 0)
        return d_weight.contiguous(), self.d_bias[:, None]
