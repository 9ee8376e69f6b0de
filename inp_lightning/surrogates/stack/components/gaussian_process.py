"""The `gp` model as a component. It wins where the response is smooth and the runs are few."""

import math

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.data.sizes import MANY_OUTPUTS
from inp_lightning.surrogates.gp.model import GP, MOST_SCENARIOS
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import Component, CrossValidated, Curves, Settings
from inp_lightning.surrogates.stack.folds import splits

FEWEST_SCENARIOS = 3
FOLD_STEPS, FOLD_RATE, FOLD_BATCH = 20, 0.3, 128
SMALL_DESIGN = 300
MEMBERS = 6
PASS_SIZE = 256
MOST_VALUES = 5000  # in a run of many outputs


class GaussianProcess(Component):
    """Each fold's process finds its own hyperparameters, or its errors would flatter it."""

    label = "a Gaussian process"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        steps, fold_steps = (
            math.ceil(settings.effort * each) for each in (GP.default_schedule.steps, FOLD_STEPS)
        )
        self.process = GP(problem, {"steps_per_epoch": steps}).requires_grad_(False)
        self.fold_schedule = {
            "steps_per_epoch": fold_steps,
            "learning_rate": FOLD_RATE,
            "batch_scenarios": FOLD_BATCH,
        }

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        """Very wide curves are left to `LowRank`, which holds far less of them."""
        is_small = len(problem.days) * len(problem.outputs) <= MOST_VALUES and not problem.has_initial_state
        return is_small or len(problem.outputs) <= MANY_OUTPUTS

    def accepts(self, scenarios: int) -> bool:
        return FEWEST_SCENARIOS <= scenarios <= MOST_SCENARIOS

    def finish(self) -> CrossValidated:
        training = self.training_set
        # A few quick steps do for a small design. A large one pins the hyperparameters too finely for that.
        schedule = self.fold_schedule if len(training) <= SMALL_DESIGN else self.process.settings["schedule"]
        held_out = torch.empty_like(training.means)
        for _, held in splits(training.folds):
            process = GP(self.process.problem, schedule).to(held.device)
            process.fit(training.runs[~held.cpu().numpy()])
            held_out[held] = _in_passes(process, training.inputs[held])
        self.process.fit(training.runs)
        self.process.end_round()
        return CrossValidated(held_out, _in_passes(self.process, training.inputs))

    def mean(self, inputs: Inputs) -> Tensor:
        return self.process.central_curves(inputs)

    def curves(self, inputs: Inputs) -> Curves:
        return Curves(self.mean(inputs), self.process.plausible_curves(inputs, MEMBERS).transpose(0, 1))


def _in_passes(process: GP, inputs: Inputs) -> Tensor:
    starts = range(0, len(inputs), PASS_SIZE)
    return torch.cat([process.central_curves(inputs[start : start + PASS_SIZE]) for start in starts])
