"""Running a compiled rollout under autograd. Numba compiles it on first use, and needs no compiler."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from inp_lightning.nn.compiled.lanes import LANES
from inp_lightning.nn.threads import share_out


@dataclass(frozen=True)
class Kernel:
    """A rollout of one member over `LANES` scenarios, and its adjoint. Their arguments are, in order:

    - `forward`: the path, the `workspace`, the scenarios' inputs, the weights and the `constants`;
    - `backward`: the path's gradient, the workspace as `forward` left it, zeroed gradients by lane of the
      inputs and the weights, the transposed weights and the constants.

    `workspace` holds the shapes of scratch rows for a number of remembered steps.
    """

    forward: Callable[..., None]
    backward: Callable[..., None]
    path_shape: tuple[int, int]
    workspace: Callable[[int], Sequence[tuple[int, ...]]]
    constants: tuple[Any, ...]


def can_compile(tensor: Tensor) -> bool:
    return tensor.dtype == torch.float32


def compiled_rollout(kernel: Kernel, inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    """Map (member, scenario, ...) inputs and (member, out, in) weights to (member, scenario, day, output).

    It runs on the CPU wherever they are, since a GPU would take thousands of launches for these few numbers.
    """
    on_host = (tensor.cpu() for tensor in (*inputs, *weights))
    return _Rollout.apply(kernel, len(inputs), *on_host).to(inputs[0].device)


class _Rollout(torch.autograd.Function):
    """The backward pass rolls forward again, since one member's steps fit in the cache and all members' do not.

    Threads divide the members, each of which is worked out alone, so their number changes no result.
    """

    @staticmethod
    def forward(context: Any, kernel: Kernel, input_count: int, *tensors: Tensor) -> Tensor:
        inputs = [_into_lanes(tensor) for tensor in tensors[:input_count]]
        weights = [tensor.detach().contiguous().numpy().copy() for tensor in tensors[input_count:]]
        context.held = kernel, inputs, weights
        paths = _rows(*inputs[0].shape[:2], *kernel.path_shape)

        def roll(members: Iterator[int]) -> None:
            workspace = _workspace(kernel, steps=1)
            for member in members:
                own = [weight[member] for weight in weights]
                for path, *given in zip(paths[member], *(rows[member] for rows in inputs), strict=True):
                    kernel.forward(path, *workspace, *given, *own, *kernel.constants)

        share_out(len(paths), roll)
        return _from_lanes(paths, tensors[0].shape[1])

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_path: Tensor) -> tuple[Tensor | None, ...]:
        kernel, inputs, weights = context.held
        by_paths, by_inputs = _into_lanes(by_path, fill="zeros"), [np.zeros_like(rows) for rows in inputs]
        by_weights = [torch.empty(weight.shape, dtype=torch.float32) for weight in weights]
        transposed = [np.ascontiguousarray(weight.swapaxes(1, 2)) for weight in weights]

        def roll_back(members: Iterator[int]) -> None:
            path, by_lane = _rows(*kernel.path_shape), [_rows(*weight.shape[1:]) for weight in weights]
            workspace = _workspace(kernel, steps=len(path))
            for member in members:
                own, own_transposed = ([weight[member] for weight in side] for side in (weights, transposed))
                for rows in by_lane:
                    rows.fill(0)
                for block in range(by_paths.shape[1]):
                    at = member, block
                    kernel.forward(path, *workspace, *(rows[at] for rows in inputs), *own, *kernel.constants)
                    gradients = [rows[at] for rows in by_inputs] + by_lane
                    kernel.backward(by_paths[at], *workspace, *gradients, *own_transposed, *kernel.constants)
                for total, rows in zip(by_weights, by_lane, strict=True):
                    torch.sum(torch.from_numpy(rows), -1, out=total[member])

        share_out(len(by_paths), roll_back)
        return None, None, *(_from_lanes(rows, by_path.shape[1]) for rows in by_inputs), *by_weights


def _rows(*shape: int) -> np.ndarray:
    """Torch aligns its memory to the width of a row's unit, and NumPy does not."""
    return torch.empty(*shape, LANES, dtype=torch.float32).numpy()


def _workspace(kernel: Kernel, steps: int) -> list[np.ndarray]:
    return [_rows(*shape) for shape in kernel.workspace(steps)]


def _into_lanes(tensor: Tensor, fill: str = "copies") -> np.ndarray:
    """Map (member, scenario, ...) to (member, block, ..., lane). Spare lanes hold "copies" or "zeros"."""
    tensor = tensor.detach()
    if spare := -tensor.shape[1] % LANES:
        last = tensor[:, -1:].expand(-1, spare, *tensor.shape[2:])
        tensor = torch.cat([tensor, last if fill == "copies" else torch.zeros_like(last)], dim=1)
    return tensor.unflatten(1, (-1, LANES)).movedim(2, -1).contiguous().numpy()


def _from_lanes(rows: np.ndarray, scenarios: int) -> Tensor:
    return torch.from_numpy(rows).movedim(-1, 2).flatten(1, 2)[:, :scenarios]
