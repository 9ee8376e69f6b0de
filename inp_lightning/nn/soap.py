"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

Errors that compound along a rollout make the loss a narrow valley, which plain Adam descends slowly.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from inp_lightning.nn.compiled import soap_kernel
from inp_lightning.nn.compiled.lanes import LANES, zeros
from inp_lightning.nn.threads import share_out


class SOAP(torch.optim.Optimizer):
    """The last two axes of a weight are its matrix, and any before them index independent matrices.

    Directions are worked out on the CPU and in float32, wherever the weights are.
    """

    def __init__(self, weights: ParamsT, lr: float, decay: float = 0.95, refresh: int = 20) -> None:
        super().__init__(weights, {"lr": lr})
        self.decay, self.refresh = decay, refresh

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        moves = []
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None and weight.numel():
                    if not (state := self.state[weight]):
                        state["moments"] = _Moments(torch.atleast_2d(weight).shape)
                    state["moments"].advance(weight.grad, self.decay)
                    moves.append((weight, state["moments"], group["lr"]))
        for weight, moments, rate in moves:
            weight.sub_(moments.direction.view(weight.shape).to(weight), alpha=rate)
        stale = [moments for _, moments, _ in moves if (moments.steps - 1) % self.refresh == 0]

        def refresh(numbers: Iterator[int]) -> None:
            for number in numbers:
                stale[number].find_bases()

        share_out(len(stale), refresh, sum(each.shape[0] * max(each.shape[1:]) ** 3 for each in stale))
        return loss


class _Moments:
    """A weight's running averages, their eigenbases and the kernel's scratch space."""

    def __init__(self, shape: torch.Size) -> None:
        self.shape, self.steps = (shape[:-2].numel(), *shape[-2:]), 0
        count, (rows, columns) = self.shape[0], (size + -size % LANES for size in shape[-2:])
        self.direction = torch.zeros(self.shape, dtype=torch.float32)
        mean, square = zeros(2, count, rows, columns)
        self.rows, self.left = zeros(2, count, rows, rows)
        self.columns, self.right, self.right_transposed = zeros(3, count, columns, columns)
        scratch = (4, rows, columns), (columns, rows), (rows, rows), (columns, columns)
        self.arguments = (
            *(self.direction.numpy(), mean, square, self.rows, self.columns),
            *(self.left, self.right, self.right_transposed, *(zeros(*each) for each in scratch)),
        )

    def advance(self, gradient: Tensor, decay: float) -> None:
        """The first direction is 0: a gradient is diagonal in its own basis, which would make a poor step."""
        rate, debias = 1.0, 0.0
        if self.steps:
            rate, debias = 1 - decay, (1 - decay**self.steps) ** 0.5 / (1 - soap_kernel.MOMENTUM**self.steps)
        numbers = np.ascontiguousarray(gradient.cpu().numpy(), np.float32).reshape(self.shape)
        soap_kernel.step(numbers, *self.arguments, rate, debias)
        self.steps += 1

    def find_bases(self) -> None:
        _, rows, columns = self.shape
        self.left[:, :rows, :rows] = _eigenvectors(self.rows[:, :rows, :rows])
        self.right[:, :columns, :columns] = _eigenvectors(self.columns[:, :columns, :columns])
        self.right_transposed[:] = self.right.swapaxes(1, 2)


def _eigenvectors(products: np.ndarray) -> np.ndarray:
    size = products.diagonal(axis1=1, axis2=2).max(-1)[:, None, None] + 1e-30
    return torch.linalg.eigh(torch.from_numpy(products / size + 1e-6 * np.eye(products.shape[1])))[1].numpy()
