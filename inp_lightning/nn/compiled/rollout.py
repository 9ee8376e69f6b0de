"""Running a compiled rollout under autograd. Numba compiles it on first use, and needs no compiler.

It runs on the CPU wherever its tensors are, since a GPU would take thousands of launches for these few numbers.
Threads divide the members, each of which is worked out alone, so their number changes no result.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from inp_lightning.nn.compiled import misfit_kernel
from inp_lightning.nn.compiled.lanes import LANES, add_up_lanes, aligned, zeros
from inp_lightning.nn.threads import share_out


@dataclass(frozen=True)
class Kernel:
    """A rollout of one member over `LANES` scenarios, and its adjoint. Their arguments are, in order:

    - `forward`: the path, the `workspace`, the scenarios' inputs, the weights and the `constants`;
    - `backward`: the path's gradient, the workspace as `forward` left it, zeroed gradients by lane of the
      inputs and the weights, the transposed weights and the constants.

    `workspace` holds the shapes of scratch rows for a number of remembered steps: 1, or all the `steps`.
    """

    forward: Callable[..., None]
    backward: Callable[..., None]
    steps: int
    path_shape: tuple[int, int]
    workspace: Callable[[int], Sequence[tuple[int, ...]]]
    constants: tuple[Any, ...]


@dataclass(frozen=True)
class ProfileLikelihood:
    """The (scenario, day, output) `curves` that paths should follow, and the `evidence` for each value.

    A member counts the scenarios of its (member, scenario) `context`. An error is in units of its output's `spread`.
    Where the output is `non_negative`, it is that of the square root of the value plus a `cushion`, to first order.

    With a `log_ceiling`, the paths of such outputs are logarithms, and the error in the root is exact. A root has
    no gradient where a path is far too low, so there the error grows by `revival` times the logarithm's shortfall.
    """

    curves: Tensor
    evidence: Tensor
    context: Tensor
    non_negative: Tensor
    spread: Tensor
    cushion: float
    log_ceiling: Tensor | None = None
    revival: float = 0.0


@dataclass(frozen=True)
class Rollout:
    """A kernel with its (member, scenario, ...) `inputs` and (member, out, in) `weights`."""

    kernel: Kernel
    inputs: Sequence[Tensor]
    weights: Sequence[Tensor]

    def paths(self) -> Tensor:
        """(member, scenario, day, output)."""
        return self._apply(_Paths)

    def misfit(self, likelihood: ProfileLikelihood) -> Tensor:
        """The logarithm of each output's mean Huber error, averaged over outputs and summed over members."""
        return self._apply(_Misfit, likelihood)

    def _apply(self, function: type[torch.autograd.Function], *more: ProfileLikelihood) -> Tensor:
        tensors = [tensor.cpu() for tensor in (*self.inputs, *self.weights)]
        members = _Members(self.kernel, tensors[: len(self.inputs)], tensors[len(self.inputs) :])
        return function.apply((members, *more), *tensors).to(self.inputs[0].device)


def can_compile(tensor: Tensor) -> bool:
    return tensor.dtype == torch.float32


class _Members:
    """A rollout's tensors as the kernel takes them: inputs are (member, block, ..., lane)."""

    def __init__(self, kernel: Kernel, inputs: list[Tensor], weights: list[Tensor]) -> None:
        self.kernel, self.scenarios = kernel, inputs[0].shape[1]
        self.inputs = [_into_lanes(tensor) for tensor in inputs]
        self.weights = [tensor.detach().numpy().copy() for tensor in weights]
        self.count, self.blocks = self.inputs[0].shape[:2]
        self.size = self.blocks * kernel.steps * sum(weight.size for weight in self.weights)

    def workspace(self, steps: int) -> list[np.ndarray]:
        return [aligned(*shape, LANES) for shape in self.kernel.workspace(steps)]

    def roll(self, member: int, block: int, path: np.ndarray, workspace: list[np.ndarray]) -> None:
        given = [rows[member, block] for rows in self.inputs] + [weight[member] for weight in self.weights]
        self.kernel.forward(path, *workspace, *given, *self.kernel.constants)

    def gradients(
        self, by_paths_of: Callable[[int, np.ndarray, list[np.ndarray]], np.ndarray]
    ) -> list[Tensor]:
        """`by_paths_of(member, path, workspace)` gives a member's (block, ...) gradient, and leaves the workspace as
        the first block's rollout does. The others roll forward again, since only one's steps fit in the cache.
        """
        kernel, by_inputs = self.kernel, [np.zeros_like(rows) for rows in self.inputs]
        transposed = [np.ascontiguousarray(weight.swapaxes(1, 2)) for weight in self.weights]
        by_weights = [np.empty_like(weight) for weight in self.weights]

        def roll_back(members: Iterator[int]) -> None:
            path, workspace = aligned(*kernel.path_shape, LANES), self.workspace(kernel.steps)
            by_lane = [zeros(*weight.shape[1:], LANES) for weight in self.weights]
            for member in members:
                for block, by_path in enumerate(by_paths_of(member, path, workspace)):
                    if block:
                        self.roll(member, block, path, workspace)
                    own = [rows[member, block] for rows in by_inputs] + by_lane
                    own += [weight[member] for weight in transposed]
                    kernel.backward(by_path, *workspace, *own, *kernel.constants)
                for total, rows in zip(by_weights, by_lane, strict=True):
                    add_up_lanes(total[member], rows)

        share_out(self.count, roll_back, 2 * self.size)
        return [
            *(_from_lanes(rows, self.scenarios) for rows in by_inputs),
            *map(torch.from_numpy, by_weights),
        ]


class _Paths(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, given: tuple[_Members], *tensors: Tensor) -> Tensor:
        context.members = members = given[0]
        paths = aligned(members.count, members.blocks, *members.kernel.path_shape, LANES)

        def roll(numbers: Iterator[int]) -> None:
            workspace = members.workspace(steps=1)
            for member in numbers:
                for block, path in enumerate(paths[member]):
                    members.roll(member, block, path, workspace)

        share_out(members.count, roll, members.size)
        return _from_lanes(paths, members.scenarios)

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_path: Tensor) -> tuple[Tensor | None, ...]:
        members, by_paths = context.members, _into_lanes(by_path, fill="zeros")

        def by_paths_of(member: int, path: np.ndarray, workspace: list[np.ndarray]) -> np.ndarray:
            members.roll(member, 0, path, workspace)
            return by_paths[member]

        return None, *members.gradients(by_paths_of)


class _Misfit(torch.autograd.Function):
    """A member's gradient follows at once on its rollout, whose steps are then still in the cache."""

    @staticmethod
    def forward(context: Any, given: tuple[_Members, ProfileLikelihood], *tensors: Tensor) -> Tensor:
        members, against = given
        curves, evidence = (_into_lanes(each.cpu()[None])[0] for each in (against.curves, against.evidence))
        counted = _into_lanes(against.context.cpu()[..., None].float(), fill="zeros")
        ceiling = against.spread[:0] if against.log_ceiling is None else against.log_ceiling
        by_output = [each.cpu().numpy() for each in (against.non_negative, against.spread, ceiling)]
        scales, misfits = (*by_output, against.cushion, against.revival), np.zeros(members.count)

        def by_paths_of(member: int, path: np.ndarray, workspace: list[np.ndarray]) -> np.ndarray:
            by_paths = np.empty((members.blocks, *path.shape), np.float32)
            sums = np.zeros((2, *path.shape[1:]), np.float32)
            for block in reversed(range(members.blocks)):
                members.roll(member, block, path, workspace)
                known = curves[block], evidence[block], counted[member, block]
                misfit_kernel.compare(path, by_paths[block], sums, *known, *scales)
            misfits[member] = misfit_kernel.conclude(by_paths, sums)
            return by_paths

        context.gradients = members.gradients(by_paths_of)
        return torch.tensor(misfits.sum(), dtype=torch.float32)

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_misfit: Tensor) -> tuple[Tensor | None, ...]:
        wanted = zip(context.gradients, context.needs_input_grad[1:], strict=True)
        return None, *(gradient * by_misfit if is_wanted else None for gradient, is_wanted in wanted)


def _into_lanes(tensor: Tensor, fill: str = "copies") -> np.ndarray:
    """Map (member, scenario, ...) to (member, block, ..., lane). Spare lanes hold "copies" or "zeros"."""
    values = tensor.detach().numpy()
    members, scenarios, *shape = values.shape
    whole, rest = divmod(scenarios, LANES)
    rows = aligned(members, whole + bool(rest), *shape, LANES)
    by_scenario = rows.transpose(0, 1, -1, *range(2, 2 + len(shape)))
    by_scenario[:, :whole] = values[:, : whole * LANES].reshape(members, whole, LANES, *shape)
    if rest:
        by_scenario[:, -1, :rest] = values[:, -rest:]
        by_scenario[:, -1, rest:] = values[:, -1:] if fill == "copies" else 0
    return rows


def _from_lanes(rows: np.ndarray, scenarios: int) -> Tensor:
    return torch.from_numpy(rows).movedim(-1, 2).flatten(1, 2)[:, :scenarios]
