"""To a component, each source is one more parameter. It is 1 in that source's runs, and 0 in all others."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.space import Parameter
from inp_lightning.surrogates.inputs import Inputs


def with_source_parameters(problem: Problem) -> Problem:
    added = (Parameter(f"(source {index})", -1.0, 1.0) for index in range(len(problem.sources)))
    return replace(problem, space=replace(problem.space, parameters=(*problem.space, *added)), sources=())


def with_source_values(runs: Runs, count: int) -> Runs:
    source = np.zeros(len(runs)) if runs.scenarios.source is None else runs.scenarios.source
    values = np.column_stack([runs.scenarios.values, (source[:, None] == 1 + np.arange(count))])
    return Runs(replace(runs.scenarios, values=values, source=None), runs.outputs)


def with_source_features(inputs: Inputs, source: Tensor | None, count: int) -> Inputs:
    if not count:
        return inputs
    features = inputs.features
    source = features.new_zeros(len(features)) if source is None else source
    is_own = source[:, None] == 1 + torch.arange(count, device=features.device)
    return replace(inputs, features=torch.cat([features, (1 + is_own) / 2], dim=1), source=None)
