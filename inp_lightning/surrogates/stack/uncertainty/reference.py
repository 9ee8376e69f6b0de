"""Scenarios that stand for those which users will ask about, and how far they lie from the design."""

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem, Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.gain.field_prior import gap_ratio, relevance
from inp_lightning.surrogates.stack.training_set import TrainingSet

REFERENCE_SCENARIOS, FEWEST_REFERENCE_SCENARIOS, REFERENCE_DRAWS = 128, 4, 24
REFERENCE_SEED = derive_seed(
    "reference"
)  # under a seed that users give too, these would be the very scenarios that ran
MOST_DRAWN_VALUES = 8_000_000


def affordable(training: TrainingSet, draws: int, fewest: int, most: int) -> int:
    """How many scenarios to sample so many runs of, within a bound on memory."""
    return min(max(MOST_DRAWN_VALUES // (draws * training.means[0].numel()), fewest), most)


def reference_inputs(problem: Problem, training: TrainingSet, known: Inputs) -> Inputs:
    """A design over the space, or some of the `known` scenarios where only the simulator can supply covariates."""
    count = affordable(training, REFERENCE_DRAWS, FEWEST_REFERENCE_SCENARIOS, REFERENCE_SCENARIOS)
    device = training.means.device
    if problem.is_static:
        return _spread(problem.space, count, device)
    return known[sample_rows(len(training), count, device)]


def design_gap(
    space: ParameterSpace, known: Inputs, folds: Tensor, reference: Inputs, curves: Tensor
) -> float:
    """`gap_ratio` over the space, with each parameter scaled by its effect on the reference curves."""
    curves = curves / (curves.std(0, correction=0).mean(0) + 1e-6)
    scale = relevance((2 * reference.features - 1).double(), curves.flatten(1).double())
    unseen = 2 * _spread(space, REFERENCE_SCENARIOS, scale.device).features - 1
    return gap_ratio((2 * known.features - 1) * scale, folds, unseen * scale)


def _spread(space: ParameterSpace, count: int, device: torch.device) -> Inputs:
    return Inputs.of(Scenarios(space.design(count, REFERENCE_SEED)), space, device)
