"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

Errors that compound along a rollout make the loss a narrow valley, which plain Adam descends slowly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT


class SOAP(torch.optim.Optimizer):
    """The last two axes of a weight are its matrix, and any before them index independent matrices."""

    def __init__(self, weights: ParamsT, lr: float, decay: float = 0.95, refresh: int = 20) -> None:
        super().__init__(weights, {"lr": lr})
        self.decay, self.refresh = decay, refresh

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    direction = self._direction(torch.atleast_2d(weight.grad), self.state[weight])
                    weight.sub_(direction.view_as(weight), alpha=group["lr"])
        return loss

    def _direction(self, gradient: Tensor, state: dict[str, Any]) -> Tensor:
        row_products, column_products = gradient @ gradient.mT, gradient.mT @ gradient
        if not state:
            zeros = torch.zeros_like(gradient)
            state.update(step=0, mean=zeros, square=zeros.clone(), rows=row_products, columns=column_products)
            state.update(left=_eigenvectors(row_products), right=_eigenvectors(column_products))
            return zeros  # a gradient is diagonal in its own basis, which would make a poor first step
        state["step"] += 1
        rate, left, right = 1 - self.decay, state["left"], state["right"]
        state["mean"].lerp_(gradient, 0.1)
        state["square"].lerp_((left.mT @ gradient @ right).square(), rate)
        scaled = (left.mT @ state["mean"] @ right) / (state["square"].sqrt() + 1e-10)
        state["rows"].lerp_(row_products, rate)
        state["columns"].lerp_(column_products, rate)
        if state["step"] % self.refresh == 0:
            state.update(left=_eigenvectors(state["rows"]), right=_eigenvectors(state["columns"]))
        debias = (1 - self.decay ** state["step"]) ** 0.5 / (1 - 0.9 ** state["step"])
        return left @ (scaled * debias).clamp(-3, 3) @ right.mT


def _eigenvectors(products: Tensor) -> Tensor:
    size = products.diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None] + 1e-30
    ridge = 1e-6 * torch.eye(products.shape[-1], dtype=torch.float64, device=products.device)
    return torch.linalg.eigh((products / size).double() + ridge).eigenvectors.to(products.dtype)
