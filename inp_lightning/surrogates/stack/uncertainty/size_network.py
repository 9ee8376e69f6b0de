"""How large a deviation is, as a function of the parameters and of the curve that it departs from."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from inp_lightning.nn.soap import SOAP
from inp_lightning.surrogates.stack.folds import FOLDS

WIDTH = 8
FACTS = 5
MOST_SEPARATE_OUTPUTS = 32  # more outputs than this share one network
FEWEST_STEPS, MOST_STEPS, SCENARIOS_PER_STEP = 40, 400, 4
VALUES_PER_STEP, FEWEST_PER_OUTPUT = 1024, 128
VALUES_PER_PASS = 4096  # whose hidden units stay in the cache
LEARNING_RATE = 0.08
RIDGE, FACT_RIDGE = 1.0, 0.1
LEVEL_CUSHION = 1e-3
FARTHEST_FACT = 4
LOG_RANGE = (-7, 3)
DEVIATION_PER_MEAN_ABSOLUTE = math.sqrt(math.pi / 2)  # for a normal distribution


class SizeNetwork(nn.Module):
    """One small network for each fold, which never sees that fold. New scenarios get their geometric mean.

    It is fitted by Laplace's likelihood, so that a rare huge error does not set the size of all the others.
    Curves and sizes are (scenario, day, output), in stabilised units.
    """

    typical: Tensor
    lift: Tensor
    fact_range: Tensor
    fact_centre: Tensor
    fact_size: Tensor
    first: Tensor
    last: Tensor

    def __init__(self, effort: float = 1.0, is_causal: bool = False) -> None:
        super().__init__()
        self.effort, self.is_causal = effort, is_causal

    def forward(self, static: Tensor, curves: Tensor, fold: int | None = None) -> Tensor:
        members = slice(None) if fold is None else slice(fold, fold + 1)
        facts = self._grouped(self._standardised(curves))
        inputs = _join(facts, static.repeat_interleave(facts.shape[1] // len(static), dim=0))
        parts = inputs.split(max(VALUES_PER_PASS // len(inputs), 1), dim=1)
        logs = torch.cat(
            [_log_size(part, self.first[members], self.last[members]).mean(0) for part in parts], 1
        )
        return logs.T.reshape(curves.shape).exp() * self.typical

    def fit(
        self,
        static: Tensor,
        curves: Tensor,
        sizes: Tensor,
        counts: Tensor,
        folds: Tensor,
        known: Tensor | None = None,
    ) -> None:
        """Fit to mean absolute `sizes`, each worth `counts` values. A `known` variance is already part of them."""
        sizes = DEVIATION_PER_MEAN_ABSOLUTE * sizes.nan_to_num()
        # A signed curve is lifted clear of zero, where nothing special happens to it.
        self.register_buffer("lift", -2 * curves.amin((0, 1)).clamp(max=0))
        facts = describe(curves + self.lift, self.is_causal)
        self.register_buffer("fact_range", torch.stack([facts.amin((0, 1)), facts.amax((0, 1))]))
        self.register_buffer("typical", (sizes * counts).sum((0, 1)) / (counts.sum((0, 1)) + 1e-30))
        self.register_buffer("fact_centre", facts.mean((0, 1)))
        self.register_buffer("fact_size", facts.std((0, 1), correction=0) + 1e-6)
        unit, known = self.typical + 1e-30, torch.zeros_like(sizes) if known is None else known
        targets = self._grouped(torch.stack([sizes / unit, (known.sqrt() / unit).square(), counts], dim=-1))
        # Days are far from independent, so a run counts as the root of their number.
        evidence = float(counts.mean((1, 2)).sum()) * curves.shape[1] ** 0.5 + 1
        self._descend(self._grouped(self._standardised(curves)), static, targets, folds, evidence)

    def _descend(
        self, facts: Tensor, static: Tensor, targets: Tensor, folds: Tensor, evidence: float
    ) -> None:
        (groups, values), inputs = facts.shape[:2], FACTS + static.shape[1] + 1
        first = (
            torch.randn(FOLDS, groups, inputs, WIDTH, device=facts.device) / inputs**0.5
        ).requires_grad_()
        last = facts.new_zeros(FOLDS, groups, WIDTH + inputs, 1).requires_grad_()
        ridge = facts.new_full((WIDTH + inputs, 1), RIDGE)
        ridge[WIDTH : WIDTH + FACTS], ridge[-1] = FACT_RIDGE, 0
        is_context = folds != torch.arange(FOLDS, device=folds.device)[:, None, None]
        steps = math.ceil(self.effort * min(max(len(static) // SCENARIOS_PER_STEP, FEWEST_STEPS), MOST_STEPS))
        optimizer, mean_count = SOAP([first, last], lr=LEARNING_RATE), targets[..., 2].mean() + 1e-30
        with torch.enable_grad():
            for step in range(steps):
                cells = torch.randint(
                    values, (max(VALUES_PER_STEP // groups, FEWEST_PER_OUTPUT),), device=facts.device
                )
                rows = cells // (values // len(static))
                size, known, count = targets[:, cells].unbind(-1)
                variance = (2 * _log_size(_join(facts[:, cells], static[rows]), first, last)).exp() + known
                misfit = (variance.log() / 2 + size * variance.rsqrt()) * (
                    count / mean_count * is_context[..., rows]
                )
                penalty = RIDGE * first.square().sum() + (ridge * last.square()).sum()
                optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(1, 2 * (1 - step / steps))
                optimizer.zero_grad()
                (misfit.mean(-1).sum() + penalty / evidence).backward()
                optimizer.step()
        self.register_buffer("first", first.detach())
        self.register_buffer("last", last.detach())

    def _standardised(self, curves: Tensor) -> Tensor:
        facts = describe(curves + self.lift, self.is_causal).clamp(*self.fact_range)
        return ((facts - self.fact_centre) / self.fact_size).clamp(-FARTHEST_FACT, FARTHEST_FACT)

    def _grouped(self, values: Tensor) -> Tensor:
        """Map (scenario, day, output, column) to (network, value, column)."""
        if values.shape[2] > MOST_SEPARATE_OUTPUTS:
            return values.flatten(0, 2)[None]
        return values.flatten(0, 1).transpose(0, 1)


def describe(curves: Tensor, is_causal: bool = False) -> Tensor:
    """(scenario, day, output, fact): the level, the slope and its size, the mean level so far, and the day."""
    days = torch.arange(1, curves.shape[1] + 1, device=curves.device)[:, None].expand_as(curves)
    looks_back = is_causal or curves.shape[1] == 1
    slope = curves.diff(dim=1, prepend=curves[:, :1]) if looks_back else torch.gradient(curves, dim=1)[0]
    level, so_far = ((each + LEVEL_CUSHION).log() for each in (curves.abs(), curves.abs().cumsum(1) / days))
    return torch.stack([level, slope, slope.abs(), so_far, days.log()], dim=-1)


def _join(facts: Tensor, static: Tensor) -> Tensor:
    return torch.cat([facts, pad(static / 2, (0, 1), value=1.0).expand(len(facts), -1, -1)], dim=-1)


def _log_size(inputs: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """(member, network, value)."""
    # With the values last in memory, the products are one wide one and the sums are vectorised.
    weights = torch.cat([first, last[:, :, WIDTH:]], dim=-1).permute(1, 0, 3, 2)
    hidden, linear = (weights.flatten(1, 2) @ inputs.mT).unflatten(1, (len(first), -1)).split(WIDTH, dim=2)
    logs = (silu(hidden) * last[:, :, :WIDTH].transpose(0, 1)).sum(2) + linear[:, :, 0]
    return logs.transpose(0, 1).clamp(*LOG_RANGE)
