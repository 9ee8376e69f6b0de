"""A quick look at a source before the stack trains on it: what its runs alone predict of the target's."""

from typing import NamedTuple

import torch
from torch import Tensor

from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.gain.field_prior import prior, relevance
from inp_lightning.surrogates.stack.groups import OutputGroups

MOST_SCENARIOS, FEWEST_SCENARIOS = 512, 4
NUGGET = 0.02


class Sample(NamedTuple):
    """(scenario, feature) `static` inputs, (scenario, day, output) `means`, and where those are `seen`."""

    static: Tensor
    means: Tensor
    seen: Tensor

    def thinned(self) -> "Sample":
        rows = sample_rows(len(self.static), MOST_SCENARIOS, self.static.device)
        return Sample(self.static[rows].double(), self.means[rows].double(), self.seen[rows])


def compared(source: Sample, target: Sample, groups: OutputGroups) -> tuple[float, Tensor]:
    """The agreement, and each output's size in the target over that in the source.

    The agreement is the correlation between how the target's scenarios differ from each other, and how a kernel
    regression on the source says that they would. It is NaN where either has too few.
    """
    source, target = source.thinned(), target.thinned()
    roots, actual = (each.means.sign() * each.means.abs().sqrt() for each in (source, target))
    spread = groups.pooled(roots.std(0, correction=0).mean(0)) + 1e-30
    scale = relevance(source.static, (roots / spread).flatten(1))
    known, asked = source.static * scale, target.static * scale
    weights = torch.linalg.solve(
        prior(known, known) + NUGGET * torch.eye(len(known)).to(known), prior(known, asked)
    )
    predicted = roots.mean(0) + torch.tensordot(weights.T, roots - roots.mean(0), dims=1)
    is_shared = target.seen & source.seen.any(0)
    ours, theirs = (groups.pooled((each.square() * is_shared).sum((0, 1))) for each in (actual, predicted))
    sizes = torch.where((ours > 0) & (theirs > 0), ours / theirs, 1.0)
    first, second = ((each - each.mean(0)) * is_shared for each in (actual, predicted))
    products, *squares = (
        groups.sums((left * right).sum((0, 1)))
        for left, right in ((first, second), (first, first), (second, second))
    )
    correlations = products / (squares[0] * squares[1]).sqrt()
    has_enough = min(len(known), len(asked)) >= FEWEST_SCENARIOS
    return float(correlations.nanmean()) if has_enough else torch.nan, sizes.float()
