"""What a round's out-of-fold errors say of the other sources."""

from collections.abc import Callable

import torch
from torch import Tensor

from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.stack.training_set import TrainingSet
from inp_lightning.surrogates.units import OutputUnits

LEAST_DISCREPANCY = 0.01


def excess_error(
    held_out: Tensor, blended: Tensor, target: TrainingSet, units: OutputUnits, groups: OutputGroups
) -> float:
    """By how much of a blind guess's error the best of some components' stabilised curves miss more than the blend."""
    scaled = units.scaled(target.means)

    def miss(curves: Tensor) -> Tensor:
        errors = (curves - scaled).abs() * (target.counts > 0) * groups.relative(units.size)
        return groups.means(errors.mean((-3, -2)))

    blind = miss(scaled.median(0).values)
    excess = (miss(units.from_stabilised(held_out)) - miss(units.from_stabilised(blended))) / blind
    return max(float(excess[:, blind > 0].mean(1).min()), 0.0)


def roughness(pooled: TrainingSet, source: Tensor, held_out: Tensor, units: OutputUnits) -> dict[int, Tensor]:
    """For each source, a run's out-of-fold error over that of a run of the target."""
    errors = (units.encode(held_out) - units.encode(pooled.means)).abs() * pooled.counts.sqrt()
    misses = errors.sum((1, 2)) / (pooled.counts > 0).sum((1, 2)).clamp(min=1)
    usual = misses[source == 0].mean() + 1e-30
    return {index: misses[source == index].mean() / usual for index in source.unique().tolist()[1:]}


def discrepancy(curves_of: Callable[[int], Tensor], source: int) -> Tensor:
    """The variance over some scenarios of a source's difference from the target, as a share of the target's own."""
    target = curves_of(0)
    gap, own = (torch.var(each, 0, correction=0).mean() for each in (curves_of(source) - target, target))
    return (gap / (own + 1e-30)).clamp(min=LEAST_DISCREPANCY)
