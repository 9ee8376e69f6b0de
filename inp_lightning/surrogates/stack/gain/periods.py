"""With inputs in time, errors are alike where the inputs have been alike so far, so each period has its own field."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from inp_lightning.surrogates.inputs import Inputs

PERIODS = 3
PATTERNS, LEAST_PATTERN = 3, 0.03  # of each input's running total; and a pattern's size over the first's


def periods_of(stakes: Tensor) -> list[slice]:
    """Runs of days that share the (day,) `stakes` evenly."""
    shares = stakes.cumsum(0) / stakes.sum()
    ends = [int((shares < (index + 1) / PERIODS).sum()) + 1 for index in range(PERIODS - 1)]
    cuts = sorted({0, *(min(end, len(stakes)) for end in ends), len(stakes)})
    return [slice(start, end) for start, end in pairwise(cuts)]


def history_features(reference: Inputs, days: int) -> Callable[[Inputs], Tensor]:
    """Map viewed inputs to their parameters, and the leading patterns of each input's running total over the first
    `days`. A pattern spreads over the `reference` scenarios as a parameter does from -1 to 1.
    """

    def totals(inputs: Inputs) -> Tensor:
        assert inputs.timed is not None
        return inputs.timed[:, :days].double().cumsum(1).permute(2, 0, 1)

    centre = totals(reference).mean(1, keepdim=True)
    _, sizes, patterns = torch.linalg.svd(totals(reference) - centre, full_matrices=False)
    sizes, patterns = sizes[:, :PATTERNS], patterns[:, :PATTERNS]
    is_kept = sizes > LEAST_PATTERN * sizes[:, :1] + 1e-4
    projection = (patterns * ((len(reference) / 3) ** 0.5 / (sizes + 1e-30))[..., None]).mT

    def features(inputs: Inputs) -> Tensor:
        scores = ((totals(inputs) - centre) @ projection).transpose(0, 1)
        return torch.cat([(2 * inputs.features - 1).double(), scores[:, is_kept]], dim=1)

    return features
