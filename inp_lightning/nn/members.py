"""Helpers for networks whose independent members lie side by side on a leading axis."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

NEGLIGIBLE_SIZE = 1e-6
HEADROOM = 10  # a rollout may reach this many times the largest value seen
ROOM_BELOW_ZERO = 0.05  # keeps a gradient alive where a count has died out
GROUP_SMOOTHING = 1e-4
HUBER_WIDTH = 0.015  # errors count by their square below this, and by their size above


def member_weights(members: int, rows: int, columns: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(members, rows, columns) * gain / math.sqrt(rows))


def root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean((0, 1)).sqrt()


def reciprocal(size: Tensor) -> Tensor:
    return torch.where(size > NEGLIGIBLE_SIZE, 1 / size, 0.0)


def rollout_limits(curves: Tensor, non_negative: Tensor) -> Tensor:
    """The (low and high, output) bounds that keep a runaway rollout finite."""
    ceiling = HEADROOM * curves.abs().amax((0, 1))
    return torch.stack([torch.where(non_negative, -ROOM_BELOW_ZERO, -ceiling), ceiling])


def bounded_exp(logs: Tensor, ceiling: Tensor, floor: float | None = None) -> Tensor:
    """Past a bound the value stops, and the gradient still points back."""
    bounded = logs.detach().minimum(ceiling)
    bounded = bounded if floor is None else bounded.clamp_(min=floor)
    return (bounded + (logs - logs.detach())).exp() if logs.requires_grad else bounded.exp_()


def group_lasso(weight: Tensor, dim: int = -1) -> Tensor:
    """The sum of the norms along `dim`, which switches off whole inputs."""
    return (weight.square().sum(dim) + GROUP_SMOOTHING).sqrt().sum()


def clip_by_member(weights: Iterable[Tensor], most: float = 1.0) -> None:
    """Clip each member's gradient on its own, so that one runaway rollout costs only that member its step."""
    if gradients := [weight.grad.nan_to_num_(0, 0, 0) for weight in weights if weight.grad is not None]:
        norms = torch.cat([gradient.flatten(1) for gradient in gradients], dim=1).norm(dim=1)
        factors = (most / norms).clamp(max=1)[:, None, None]
        for gradient in gradients:
            gradient.mul_(factors)
