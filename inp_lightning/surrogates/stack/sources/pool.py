"""Which sources the pooled components learn from, on what scale, and what they turn out to be worth."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.errors import UserNotice, notify
from inp_lightning.surrogates.base import SourceUse
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.fitted import WORTH_POWER
from inp_lightning.surrogates.stack.gain.error_field import Kinship
from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.stack.sources.screening import Sample, compared
from inp_lightning.surrogates.units import replicate_means

LEAST_AGREEMENT = 0.1
AGREEMENT_WORTH = 4  # in scenarios of the target
TOLERATED_SCALE = 1.5  # a component learns a smaller factor between two sources by itself
UNRELATED = 1e6  # the discrepancy of a source that is dropped
TARGET_SHARE = 0.25  # of a pooled component's batch


class SourceDropped(UserNotice):
    """Cross-validation shows that a source's runs do not help to predict the target's."""


class SourcePool(nn.Module):
    """It keeps the other sources' runs, so that a saved surrogate can train on. Without sources it has no state.

    The buffers of a (source,) axis begin with source 1.
    """

    values: Tensor
    source: Tensor
    outputs: Tensor
    scale: Tensor
    """(source, output): what its runs are multiplied by."""
    agreement: Tensor
    discrepancy: Tensor
    """The variance of its difference from the target over the scenarios, as a share of the target's own."""
    roughness: Tensor
    """Its out-of-fold error, noise included, over the target's."""
    alone: Tensor
    """The target's runs when the components of its runs alone were last judged, and their error left."""
    worth: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.names, self.groups, count = list(problem.sources), OutputGroups(problem), len(problem.sources)
        first = {
            "source": torch.empty(0, dtype=torch.long),
            "values": torch.empty(0),
            "outputs": torch.empty(0),
            "scale": torch.ones(count, len(problem.outputs)),
            "agreement": torch.full((count,), torch.nan),
            "discrepancy": torch.ones(count),
            "roughness": torch.ones(count),
            "alone": torch.full((2,), torch.nan),
            "worth": torch.tensor(torch.nan),
        }
        for name, value in first.items() if count else ():
            self.register_buffer(name, value)

    @property
    def is_kept(self) -> Tensor:
        return ~(self.agreement < LEAST_AGREEMENT)

    @property
    def runs(self) -> Runs | None:
        if not (self.names and len(self.source)):
            return None
        values, source, outputs = (each.cpu().numpy() for each in (self.values, self.source, self.outputs))
        return Runs(Scenarios(values, source=source), outputs.astype(float))

    def joined(self, runs: Runs, to_inputs: Callable[[Scenarios], Inputs]) -> Runs | None:
        """The target's runs, and after them those of each source that agrees with it. None if there is none."""
        if not (self.names and (others := runs.others)):
            return None
        source, device = np.asarray(others.scenarios.source), self.scale.device
        self.values, self.source = (
            torch.tensor(each, device=device) for each in (others.scenarios.values, source)
        )
        self.outputs = torch.tensor(others.outputs, dtype=torch.float32, device=device)
        target, was_kept = _sample(runs, to_inputs), self.is_kept
        for index in np.unique(source) - 1:
            own = _sample(others[np.flatnonzero(source == index + 1)], to_inputs)
            self.agreement[index], sizes = compared(own, target, self.groups)
            is_off = (sizes / self.scale[index]).log().abs() > math.log(TOLERATED_SCALE)
            self.scale[index] = torch.where(is_off, sizes, self.scale[index])
            if was_kept[index] and not self.is_kept[index]:
                notify(
                    f"The source {self.names[index]} would mislead, and is dropped: what its runs predict of the "
                    f"target's {len(runs)} scenarios correlates with them by {self.agreement[index]:.2f}. Each round "
                    "checks it again.",
                    SourceDropped,
                )
        rows = np.flatnonzero(self.is_kept.cpu().numpy()[source - 1])
        scale = self.scale.cpu().numpy()[source[rows] - 1, None, None]
        kept = replace(others[rows], outputs=others.outputs[rows] * scale)
        return Runs.join([runs, kept]) if len(rows) else None

    def handicap(self, scenarios: int) -> float:
        """On the errors of unpooled components. So few runs that they may win by luck say less than the agreement."""
        agreement = self.agreement[self.is_kept].nan_to_num(1).min()
        return 1 + AGREEMENT_WORTH * float(agreement) ** 2 / scenarios

    def appraise(self, runs: int, error_left: float, excess: float | None, is_used: bool) -> None:
        """The worth is the further runs at which the target's own would leave as little error.

        They now leave an `excess`, which is None while their components lie dormant.
        """
        if excess is not None:
            self.alone = self.alone.new_tensor([runs, min(error_left + excess, 1)])
        if len(self.source) and self.is_kept.any() and not is_used and self.worth != 0:
            names = [name for name, is_kept in zip(self.names, self.is_kept, strict=True) if is_kept]
            notify(
                f"In cross-validation, the target's {runs} runs predict each other better without those of "
                f"{', '.join(names)}, which are dropped. Later rounds try them again.",
                SourceDropped,
            )
        needed = self.alone[0] * (self.alone[1] / max(error_left, 1e-3)) ** (1 / WORTH_POWER)
        self.worth = (needed - runs).clamp(min=1) if is_used else torch.zeros_like(self.worth)

    def kinship(self) -> Kinship | None:
        if not self.names:
            return None
        discrepancy = torch.where(self.is_kept & (self.worth != 0), self.discrepancy, UNRELATED)
        return Kinship(pad(discrepancy, (1, 0)).double(), pad(self.roughness, (1, 0), value=1.0).double())

    def use(self) -> SourceUse | None:
        if not self.names:
            return None
        runs = torch.zeros_like(self.agreement)
        if len(self.source):
            runs.index_add_(0, self.source - 1, (~self.outputs.isnan()).flatten(2).any(-1).sum(1).to(runs))
        kept = self.is_kept & (self.worth != 0)
        counts, agreement, is_used = (tuple(each.tolist()) for each in (runs.long(), self.agreement, kept))
        return SourceUse(tuple(self.names), counts, agreement, is_used, float(self.worth))


def pooled_batch(own: Tensor, count: int, total: int, size: int) -> Tensor:
    """Some of the `own` rows, which are among the target's `count`, filled up at random from the rest of `total`."""
    own = own[: max(round(size * max(TARGET_SHARE, count / total)), 1)]
    return torch.cat([own, count + torch.randperm(total - count).to(own)[: max(size - len(own), 1)]])


def _sample(runs: Runs, to_inputs: Callable[[Scenarios], Inputs]) -> Sample:
    static = 2 * to_inputs(Scenarios(runs.scenarios.values)).features - 1
    means, counts = (torch.tensor(each, device=static.device) for each in replicate_means(runs.outputs))
    return Sample(static, means, counts > 0)
