"""A linear-Gaussian surrogate, whose posterior is known exactly."""

import numpy as np
import torch

from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.base import Surrogate

DAYS = np.arange(1, 13)
SLOPES = np.stack([np.full(12, 8.0), DAYS * 1.5, np.zeros(12)])
NOISE = 0.2**2 * 0.7 ** np.abs(DAYS[:, None] - DAYS)
SPACE = {"level": {"low": -1, "high": 1, "local": True}, "trend": [-1, 1], "idle": [-1, 1]}


class Linear(Surrogate):
    """A run is `values @ SLOPES` plus noise that is correlated over days. `kept` selects some of the days."""

    def __init__(self, kept=slice(None), population=None, space=SPACE):
        days = tuple(DAYS[kept].tolist())
        super().__init__(Problem(ParameterSpace.parse(space), days, ("y",), population=population))
        self.kept = kept

    def condition(self, runs):
        raise NotImplementedError

    def loss(self, scenario_indices):
        raise NotImplementedError

    def mean_curves(self, inputs):
        return ((2 * inputs.features[:, :3] - 1) @ torch.tensor(SLOPES).float())[:, self.kept, None]

    def draw_runs(self, inputs, count):
        noise = torch.randn(len(inputs), count, len(DAYS)) @ torch.tensor(np.linalg.cholesky(NOISE).T).float()
        return self.mean_curves(inputs)[:, None] + noise[:, :, self.kept, None]


class Unsure(Linear):
    """Its error, the same at every scenario, looks just like a change of 0.05 in `trend`."""

    def error(self, count):
        normal = torch.distributions.Normal(0, 0.05).icdf((torch.arange(count) + 0.5) / count)
        return (normal[:, None] * torch.tensor(SLOPES[1]).float())[..., None]

    def draw_means(self, inputs, count, seed=0):
        return self.mean_curves(inputs)[:, None] + self.error(count)

    def draw_runs(self, inputs, count):
        return super().draw_runs(inputs, count) + self.error(count)


def run_of(level, trend, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.array([level, trend, 0]) @ SLOPES, NOISE)


def observe(*runs, cumulative=False, **more):
    names = tuple(f"region {index}" for index in range(len(runs))) if len(runs) > 1 else ("",)
    return Observed(names, np.array(runs, dtype=float)[..., None], (cumulative,), **more)
