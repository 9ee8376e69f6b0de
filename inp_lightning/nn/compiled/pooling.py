"""Covariates pooled over nodes by shares that grow from day to day, compiled with its adjoint. The lanes are nodes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from inp_lightning.nn.compiled.lanes import (
    LANES,
    add,
    add_up_lanes,
    aligned,
    compiled,
    exp,
    inlined,
    largest_of_lanes,
    load,
    maximum,
    padded,
    store,
    sum_of_lanes,
    zero,
    zeros,
)
from inp_lightning.nn.threads import share_out


def pooled_by_shares(start: Tensor, growth: Tensor, covariates: Tensor, weight: Tensor) -> Tensor:
    """(scenario, day, member, ...): the mean of each of the (scenario, day, node, covariate) `covariates`, and then the
    sum of the squared shares over the (node,) `weight`. All are on the CPU, and only the first two have gradients.

    The shares are the softmax of (scenario, member, node) logits that begin at `start`. After each day they gain
    the product of the (member, covariate) `growth` and that day's covariates.
    """
    return _Pool.apply(start, growth, covariates, weight)


class _Pool(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, start: Tensor, growth: Tensor, covariates: Tensor, weight: Tensor) -> Tensor:
        logits, by_node, rarity = padded(start, -np.inf), padded(covariates.mT), padded(1 / weight)
        scenarios, days, count, nodes = by_node.shape
        rates, shares = growth.detach().numpy().copy(), aligned(scenarios, days, len(growth), nodes)
        means = aligned(scenarios, days, len(growth), count + 1)
        context.held = means, shares, by_node, rates, rarity, start.shape[-1]

        def pool(numbers: Iterator[int]) -> None:
            for at in numbers:
                _forward(means[at], shares[at], logits[at], by_node[at], rates, rarity)

        share_out(scenarios, pool, shares.size * count / LANES)
        return torch.from_numpy(means.copy())

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_mean: Tensor) -> tuple[Tensor | None, ...]:
        means, shares, by_node, rates, rarity, nodes = context.held
        by_means, by_start = by_mean.contiguous().numpy(), np.zeros_like(shares[:, 0])
        by_growth = np.empty((len(means), *rates.shape), np.float32)

        def pool_back(numbers: Iterator[int]) -> None:
            by_lane = zeros(*rates.shape, LANES)
            for at in numbers:
                _backward(by_means[at], by_start[at], by_lane, means[at], shares[at], by_node[at], rarity)
                add_up_lanes(by_growth[at], by_lane)

        share_out(len(means), pool_back, shares.size * rates.shape[1] / LANES)
        return torch.from_numpy(by_start[..., :nodes]), torch.from_numpy(by_growth.sum(0)), None, None


@compiled
def _forward(
    means: np.ndarray,
    shares: np.ndarray,
    logits: np.ndarray,
    covariates: np.ndarray,
    growth: np.ndarray,
    rarity: np.ndarray,
) -> None:
    count, blocks = covariates.shape[1], len(rarity) // LANES
    for day in range(len(means)):
        today = covariates[day]
        for member in range(len(logits)):
            logit, share = logits[member], shares[day, member]
            highest, total, squares = load(logit, 0), zero(), zero()
            for block in range(blocks):
                highest = maximum(highest, load(logit, block))
            top = largest_of_lanes(highest)
            for block in range(blocks):
                store(share, block, exp(load(logit, block) - top))
                total = total + load(share, block)
            scale = 1 / sum_of_lanes(total)
            for block in range(blocks):
                store(share, block, load(share, block) * scale)
                squares = squares + load(share, block) * load(share, block) * load(rarity, block)
            means[day, member, count] = sum_of_lanes(squares)
            for k in range(count):
                means[day, member, k] = sum_of_lanes(_products(share, today[k]))
            for block in range(blocks):
                add(logit, block, _mix(growth[member], today, block))


@compiled
def _backward(
    by_means: np.ndarray,
    by_logits: np.ndarray,
    by_growth: np.ndarray,
    means: np.ndarray,
    shares: np.ndarray,
    covariates: np.ndarray,
    rarity: np.ndarray,
) -> None:
    """Add to the zeroed gradients of the first logits, and of the growth by lane."""
    count, blocks = covariates.shape[1], len(rarity) // LANES
    for day in range(len(means) - 1, -1, -1):
        today = covariates[day]
        for member in range(len(by_logits)):
            by_mean, mean = by_means[day, member], means[day, member]
            usual = 2 * by_mean[count] * mean[count]
            for k in range(count):
                usual += by_mean[k] * mean[k]
                add(by_growth[member], k, _products(by_logits[member], today[k]))
            for block in range(blocks):
                share = load(shares[day, member], block)
                by_share = _mix(by_mean, today, block) + 2 * by_mean[count] * share * load(rarity, block)
                add(by_logits[member], block, share * (by_share - usual))


@inlined
def _products(first: np.ndarray, second: np.ndarray) -> Any:
    total = zero()
    for block in range(len(first) // LANES):
        total = total + load(first, block) * load(second, block)
    return total


@inlined
def _mix(weights: np.ndarray, covariates: np.ndarray, block: int) -> Any:
    total = zero()
    for k in range(len(covariates)):
        total = total + weights[k] * load(covariates[k], block)
    return total
