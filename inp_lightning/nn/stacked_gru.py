"""Multi-layer GRUs that equal `torch.nn.GRU`, with backward passes written out for speed on a CPU.

Autograd works through a dozen small operations for each layer and day, and forms a weight gradient each time.
Here slopes and weight gradients are computed for all days at once, which leaves three operations in the loop.
`python -m benchmarks.speed.gru_gradients` measures what that saves.

A layer has four slots: proposal, reset, update, and what the proposal recalls of the state. Its input feeds
the first three and its state the last three, so both products land in place in one buffer. The modules take
a `drive` (day, batch, 3 * width): the first layer's input already projected onto its three slots, so that a
caller projects what a batch shares only once.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

PROPOSAL, RESET, UPDATE, RECALLED = range(4)

_tanh_backward = torch.ops.aten.tanh_backward.grad_input
_sigmoid_backward = torch.ops.aten.sigmoid_backward


class StackedGRU(nn.Module):
    """Maps a drive to the last layer's states (day, batch, width), from a state of zero.

    Each forward pass allows one backward pass.
    """

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()

        def uniform(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape).uniform_(-(width**-0.5), width**-0.5))

        self.from_state = uniform(layers, width, 3 * width)
        self.from_below = uniform(layers - 1, width, 3 * width)
        self.bias = uniform(layers, 4, width)

    def forward(self, drive: Tensor) -> Tensor:
        with torch.autocast(drive.device.type, enabled=False):
            return _LayerByLayer.apply(drive, self.from_state, self.from_below, self.bias)


class AutoregressiveGRU(nn.Module):
    """A GRU that reads its last output and predicts the change to the next, in units of `step_size`."""

    def __init__(self, width: int, layers: int, output_count: int) -> None:
        super().__init__()
        self.stack = StackedGRU(width, layers)
        self.feedback = nn.Linear(output_count, 3 * width, bias=False)
        self.change = nn.Linear(width, output_count)

    def forward(self, drive: Tensor, start: Tensor, step_size: Tensor) -> Tensor:
        """From the outputs (batch, output) on the day before the first, to (day, batch, output)."""
        stack = (self.stack.from_state, self.stack.from_below, self.stack.bias)
        change = (self.change.weight.T * step_size, self.change.bias * step_size)
        with torch.autocast(drive.device.type, enabled=False):
            return _DayByDay.apply(drive, *stack, start, self.feedback.weight.T, *change)


def _allocate(drive: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """Slots (layer, day, batch, 4, width) ready to fill, and states (layer, 1 + day, batch, width)."""
    (layers, _, width), (days, batch, _) = bias.shape, drive.shape
    # As one block, glibc's allocator keeps it between steps. Apart, they are paged in afresh each time.
    slots, states = bias.new_empty(layers * (5 * days + 1), batch, width).tensor_split([layers * 4 * days])
    slots, states = slots.view(layers, days, batch, 4, width), states.view(layers, 1 + days, batch, width)
    _input_slots(slots.copy_(bias[:, None, None])[0]).add_(drive)
    states[:, 0] = 0
    return slots, states


def _input_slots(slots: Tensor) -> Tensor:
    return slots[..., :RECALLED, :].flatten(-2)


def _state_slots(slots: Tensor) -> Tensor:
    return slots[..., RESET:, :].flatten(-2)


def _by_day(*tensors: Tensor) -> list[tuple[Tensor, ...]]:
    """Making one view costs as much as a small operation, so those of all days are made together."""
    return list(zip(*(tensor.unbind() for tensor in tensors), strict=True))


def _rows(tensor: Tensor) -> Tensor:
    return tensor.flatten(0, 1)


class _Layer:
    def __init__(self, slots: Tensor, states: Tensor, from_state: Tensor) -> None:
        self.from_state, self.state_on = from_state, states.unbind()
        self.views_on = _by_day(_state_slots(slots), slots[:, :, RESET:RECALLED], *slots.unbind(2))

    def advance(self, day: int) -> Tensor:
        """The day's state, once the day's input is in its slots."""
        state_slots, gates, proposal, reset, update, recalled = self.views_on[day]
        if day:
            state_slots.addmm_(self.state_on[day], self.from_state)
        gates.sigmoid_()
        # tanh is several times slower on a strided view, so the proposal passes through the new state.
        state = torch.addcmul(proposal, reset, recalled, out=self.state_on[day + 1]).tanh_()
        proposal.copy_(state)
        return state.lerp_(self.state_on[day], update)


class _LayerGradient:
    """Takes a layer's days in reverse. Each slot's gradient is the new state's, times a known slope.

    The slots are overwritten with the slopes, then with the gradients: fresh memory is slow to page in.
    """

    def __init__(self, slots: Tensor, states: Tensor, from_state: Tensor) -> None:
        self.states, self.to_state = states, from_state.T.contiguous()
        proposal, reset, update, recalled = slots.unbind(2)
        carried = update.clone()
        torch.sub(states[1:], proposal, out=update).addcmul_(update, carried, value=-1)
        _tanh_backward(1 - carried, proposal, grad_input=proposal)
        reset_slope = _sigmoid_backward(recalled, reset)
        torch.mul(proposal, reset, out=recalled)
        torch.mul(proposal, reset_slope, out=reset)
        self.d_slots = slots
        self.d_drive = _input_slots(self.d_slots)
        self.views_on = _by_day(self.d_slots, _state_slots(self.d_slots), carried)
        self.d_state = torch.zeros_like(states[0])
        self.d_state_by_slot = self.d_state[:, None]

    def retreat(self, day: int) -> None:
        """Turn `d_state`, the gradient in this day's state, into that in the day before's."""
        d_slots, d_state_slots, update = self.views_on[day]
        d_slots.mul_(self.d_state_by_slot)
        if day:
            self.d_state.mul_(update).addmm_(d_state_slots, self.to_state)

    def write_weight_gradients(self, level: int, all_states: Tensor, d_weights: list[Tensor]) -> None:
        d_from_state, d_from_below, d_bias = d_weights
        torch.mm(_rows(self.states[1:-1]).T, _rows(_state_slots(self.d_slots[1:])), out=d_from_state[level])
        torch.sum(self.d_slots, (0, 1), out=d_bias[level])
        if level:
            torch.mm(_rows(all_states[level - 1, 1:]).T, _rows(self.d_drive), out=d_from_below[level - 1])


class _LayerByLayer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, drive: Tensor, from_state: Tensor, from_below: Tensor, bias: Tensor) -> Tensor:
        slots, states = _allocate(drive, bias)
        for level in range(len(slots)):
            if level:
                _rows(_input_slots(slots[level])).addmm_(_rows(states[level - 1, 1:]), from_below[level - 1])
            layer = _Layer(slots[level], states[level], from_state[level])
            for day in range(len(drive)):
                layer.advance(day)
        ctx.save_for_backward(slots, states, from_state, from_below, bias)
        return states[-1, 1:]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_states: Tensor) -> tuple[Tensor, ...]:
        slots, states, from_state, from_below, bias = ctx.saved_tensors
        d_weights = [torch.empty_like(weight) for weight in (from_state, from_below, bias)]
        with torch.autocast(slots.device.type, enabled=False):
            for level in reversed(range(len(slots))):
                layer = _LayerGradient(slots[level], states[level], from_state[level])
                for day, d_state in reversed(list(enumerate(d_states))):
                    layer.d_state += d_state
                    layer.retreat(day)
                layer.write_weight_gradients(level, states, d_weights)
                if level:
                    d_states = (_rows(layer.d_drive) @ from_below[level - 1].T).view_as(d_states)
        return layer.d_drive, *d_weights


class _DayByDay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, drive: Tensor, *tensors: Tensor) -> Tensor:
        from_state, from_below, bias, start, feedback, change, drift = tensors
        slots, states = _allocate(drive, bias)
        layers = [_Layer(*parts) for parts in zip(slots, states, from_state, strict=True)]
        input_weights = [feedback.contiguous(), *from_below]
        outputs = [start]
        for day, input_slots in enumerate(_by_day(*_input_slots(slots))):
            below = outputs[-1]
            for layer, target, weight in zip(layers, input_slots, input_weights, strict=True):
                target.addmm_(below, weight)
                below = layer.advance(day)
            outputs.append((outputs[-1] + drift).addmm_(below, change))
        path = torch.stack(outputs)
        ctx.save_for_backward(slots, states, from_state, from_below, bias, path, feedback, change)
        return path[1:]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_outputs: Tensor) -> tuple[Tensor, ...]:
        slots, states, from_state, from_below, bias, path, feedback, change = ctx.saved_tensors
        d_weights = [torch.empty_like(weight) for weight in (from_state, from_below, bias)]
        with torch.autocast(slots.device.type, enabled=False):
            layers = [_LayerGradient(*parts) for parts in zip(slots.clone(), states, from_state, strict=True)]
            to_top, *to_inputs = (weight.T.contiguous() for weight in (change, feedback, *from_below))
            d_path = torch.cat([torch.zeros_like(path[:1]), d_outputs])
            d_path_on, d_drives_on = d_path.unbind(), _by_day(*(layer.d_drive for layer in layers))
            for day in reversed(range(len(d_outputs))):
                d_above, weight = d_path_on[day + 1], to_top
                for level in reversed(range(len(layers))):
                    layers[level].d_state.addmm_(d_above, weight)
                    layers[level].retreat(day)
                    d_above, weight = d_drives_on[day][level], to_inputs[level]
                d_path_on[day].add_(d_path_on[day + 1]).addmm_(d_above, weight)
            for level, layer in enumerate(layers):
                layer.write_weight_gradients(level, states, d_weights)
            d_feedback = _rows(path[:-1]).T @ _rows(layers[0].d_drive)
            d_change = _rows(states[-1, 1:]).T @ _rows(d_path[1:])
        return layers[0].d_drive, *d_weights, d_path[0], d_feedback, d_change, d_path[1:].sum((0, 1))
