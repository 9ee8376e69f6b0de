"""What the GRUs' hand-written backward passes save in a training step of `stnp_paper` on `leam`.

Each is swapped for the same equations under autograd, on one thread.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks.speed.training_step import WARM_UP, leam_runs, seconds, training_step
from inp_lightning.nn.graph.diffusion_gru import DiffusionGRU
from inp_lightning.nn.stacked_gru import AutoregressiveGRU, StackedGRU


def _advance(drive: Tensor, state: Tensor, from_state: Tensor, recalled_bias: Tensor) -> Tensor:
    """One day of one layer, whose `drive` includes its biases."""
    width = state.shape[1]
    proposal, gates = drive.split([width, 2 * width], dim=1)
    state_gates, recalled = (state @ from_state).split([2 * width, width], dim=1)
    reset, update = (gates + state_gates).sigmoid().chunk(2, dim=1)
    return torch.lerp(torch.addcmul(proposal, reset, recalled + recalled_bias).tanh(), state, update)


def stacked(gru: StackedGRU, drive: Tensor) -> Tensor:
    for level, (from_state, bias) in enumerate(zip(gru.from_state, gru.bias, strict=True)):
        states, recalled_bias = [drive.new_zeros(drive.shape[1], len(from_state))], bias[3]
        for today in (drive @ gru.from_below[level - 1] if level else drive) + bias[:3].flatten():
            states.append(_advance(today, states[-1], from_state, recalled_bias))
        drive = torch.stack(states[1:])
    return drive


def autoregressive(gru: AutoregressiveGRU, drive: Tensor, start: Tensor, step_size: Tensor) -> Tensor:
    stack, outputs = gru.stack, [start]
    biases = [(bias[:3].flatten(), bias[3]) for bias in stack.bias]
    layers = list(zip([gru.feedback.weight.T, *stack.from_below], stack.from_state, biases, strict=True))
    states = [start.new_zeros(len(start), stack.bias.shape[-1])] * len(layers)
    for today in drive + biases[0][0]:
        below = outputs[-1]
        for level, (from_below, from_state, (bias, recalled_bias)) in enumerate(layers):
            layer_drive = torch.addmm(bias if level else today, below, from_below)
            below = states[level] = _advance(layer_drive, states[level], from_state, recalled_bias)
        outputs.append(torch.addcmul(outputs[-1], step_size, gru.change(below)))
    return torch.stack(outputs[1:])


def diffusing(gru: DiffusionGRU, inputs: Tensor) -> Tensor:
    _, in_width, scenarios, nodes = inputs.shape
    walks = gru.diffusion(torch.eye(nodes, dtype=inputs.dtype))[1:]

    def walked(signal: Tensor) -> Tensor:
        rows = signal.reshape(1, -1, nodes)
        return torch.cat([rows, rows @ walks]).view(-1, scenarios * nodes)

    gate_filter, proposal_filter = (
        torch.cat([weight[..., :in_width].flatten(1), weight[..., in_width:].flatten(1)], dim=1)
        for weight in (gru.gate_weight, gru.proposal_weight)
    )
    states = [inputs.new_zeros(len(gru.proposal_bias), scenarios * nodes)]
    for today in map(walked, inputs):
        state = states[-1]
        gates = torch.addmm(gru.gate_bias, gate_filter, torch.cat([today, walked(state)]))
        reset, update = gates.sigmoid().chunk(2)
        proposal = torch.addmm(gru.proposal_bias, proposal_filter, torch.cat([today, walked(reset * state)]))
        states.append(torch.lerp(proposal.tanh(), state, update))
    return torch.stack(states[1:]).unflatten(2, (scenarios, nodes))


STACKED = {StackedGRU: stacked, AutoregressiveGRU: autoregressive}
DIFFUSING = {DiffusionGRU: diffusing}
ARMS = {"none": {}, "the stacked GRUs": STACKED, "the diffusion GRU": DIFFUSING, "all": STACKED | DIFFUSING}


def megabytes_kept(step: Callable[[], None]) -> float:
    """What a step holds on to for its backward pass."""
    sizes = {}

    def note(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        step()
    return sum(sizes.values()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    repeats = parser.parse_args().repeats
    torch.set_num_threads(1)
    step = training_step(*leam_runs())
    times: dict[str, list[float]] = {name: [] for name in ARMS}
    kept = {}
    for _ in range(repeats):  # in turns, so that all meet the same load
        for name, swaps in ARMS.items():
            with ExitStack() as patches:
                for module, forward in swaps.items():
                    patches.enter_context(patch.object(module, "forward", forward))
                kept[name] = megabytes_kept(step)  # also settles the allocator on this arm's blocks
                times[name].append(seconds(step, time.process_time))
    medians = {name: statistics.median(each[WARM_UP:] or each) for name, each in times.items()}
    print("| under autograd | CPU time of a step, ms | over the hand-written | kept for gradients, MB |")
    print("| --- | --- | --- | --- |")
    for name, median in medians.items():
        print(f"| {name} | {1000 * median:.0f} | {median / medians['none']:.2f} | {kept[name]:.0f} |")


if __name__ == "__main__":
    main()
