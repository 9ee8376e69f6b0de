"""A few patterns over days and places, mixed by Gaussian processes. It needs no graph."""

import math

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.data.sizes import MANY_OUTPUTS
from inp_lightning.surrogates.curves import CurveScale
from inp_lightning.surrogates.gp.low_rank import LowRankProcess
from inp_lightning.surrogates.gp.model import MOST_SCENARIOS
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import Component, CrossValidated, Curves, Settings
from inp_lightning.surrogates.stack.folds import splits
from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.summaries import ScenarioSummary

FEWEST_SCENARIOS = 2
STEPS = 60
MEMBERS = 6
SUMMARY_COMPONENTS = 6  # of the initial state and the covariates


class LowRank(Component):
    """A field's places keep their relative sizes, so the patterns are those that matter to its absolute error.

    Each fold finds its own patterns and hyperparameters.
    """

    label = "patterns over places"

    projection: Tensor
    weights: Tensor

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.summary, self.groups = ScenarioSummary(problem), OutputGroups(problem)
        self.scale = CurveScale(len(problem.days), len(problem.outputs))
        self.steps, self.parameter_count = math.ceil(settings.effort * STEPS), problem.space.feature_count
        self.width = min(self.summary.width, self.parameter_count + SUMMARY_COMPONENTS)
        self.process = LowRankProcess(self.width, self.parameter_count)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        return problem.places is not None or len(problem.outputs) > MANY_OUTPUTS

    def accepts(self, scenarios: int) -> bool:
        return FEWEST_SCENARIOS <= scenarios <= MOST_SCENARIOS

    def finish(self) -> CrossValidated:
        training = self.training_set
        inputs, means = training.inputs, training.means.double()[:, None]
        self._fit_summary(inputs)
        points, replicates = self._points(inputs), training.counts.amax((1, 2)).clamp(min=1).double()
        self.scale.fit(means, inputs.initial_state, points, self.groups.pooled)
        spread = (means - means.mean(0)).square().mean((0, 1, 2)).sqrt()
        self.register_buffer("weights", self.groups.relative(spread).clamp(min=1e-6))
        curves = (self.scale.encode(means, inputs.initial_state) * self.weights).flatten(1)
        held_out = torch.empty_like(training.means)
        for _, held in splits(training.folds):
            process = LowRankProcess(self.width, self.parameter_count).to(held.device)
            process.fit(points[~held], curves[~held], replicates[~held], self.steps)
            held_out[held] = self._decode(process(points[held])[:, None], inputs[held])[:, 0]
        self.process.fit(points, curves, replicates, self.steps)
        return CrossValidated(held_out, self.mean(inputs))

    def _fit_summary(self, inputs: Inputs) -> None:
        self.summary.fit(inputs)
        others, count = self.summary(inputs)[:, self.parameter_count :], self.width - self.parameter_count
        directions = torch.linalg.svd(others, full_matrices=False).Vh[:count] if count else others[:0]
        padded = torch.nn.functional.pad(directions, (0, 0, 0, count - len(directions)))
        self.register_buffer("projection", padded.T * (count / max(others.shape[1], 1)) ** 0.5)

    def _points(self, inputs: Inputs) -> Tensor:
        parameters, others = self.summary(inputs).tensor_split([self.parameter_count], dim=1)
        return torch.cat([parameters, others @ self.projection], dim=1)

    def _decode(self, curves: Tensor, inputs: Inputs) -> Tensor:
        curves = curves.unflatten(-1, self.scale.centre.shape) / self.weights
        return self.scale.decode(curves, inputs.initial_state).float()

    def mean(self, inputs: Inputs) -> Tensor:
        return self._decode(self.process(self._points(inputs))[:, None], inputs)[:, 0]

    def curves(self, inputs: Inputs) -> Curves:
        points = self._points(inputs)
        mean = self.process(points)[:, None]
        decoded = self._decode(
            torch.cat([mean, mean + self.process.departures(points, MEMBERS)], dim=1), inputs
        )
        return Curves(decoded[:, 0], decoded[:, 1:].transpose(0, 1))
