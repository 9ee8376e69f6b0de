"""The default STNP: two decoders compete, and the one that errs less on held-out scenarios predicts."""

import math
from typing import Any

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError
from inp_lightning.nn.flows import FACTORS
from inp_lightning.nn.soap import SOAP
from inp_lightning.surrogates.dynamics.ensemble import PROBES, TEACHER_FORCED_SHARE, Ensemble
from inp_lightning.surrogates.dynamics.flow_information import FlowInformation
from inp_lightning.surrogates.dynamics.flow_members import FlowMembers
from inp_lightning.surrogates.dynamics.information import Information
from inp_lightning.surrogates.dynamics.model import NP
from inp_lightning.surrogates.inputs import Inputs

MOST_WEIGHTS_PER_FLOW = 150  # the latent's cost grows with the cube of this
FEWEST_SCENARIOS_TO_REST = 16  # with fewer, the probes are too unreliable to keep a decoder from training


class STNP(NP):
    """The spatiotemporal process. A diffusion GRU carries each node's history into the dynamics decoder.

    With covariates and an initial state, a decoder of `flows` between the outputs runs against it.
    """

    recurrent = True

    held_out_errors: Tensor
    judged_on: Tensor
    leading: Tensor

    def __init__(self, problem: Problem, *sizes: Any, flows: int = 10, **settings: Any) -> None:
        if isinstance(flows, bool) or not isinstance(flows, int) or flows < 0:
            raise UserError(f"model.flows is {flows!r}. Give a whole number, or 0 for no flow decoder.")
        super().__init__(problem, *sizes, **settings)
        self.settings["flows"] = flows
        weights = len(problem.outputs) + FACTORS * (len(problem.covariates) + problem.space.feature_count)
        applies = (
            flows and problem.covariates and problem.has_initial_state and weights <= MOST_WEIGHTS_PER_FLOW
        )
        self.flows = FlowMembers(problem, 2 * self.members.count, flows) if applies else None
        self.rivals: list[Ensemble] = [self.members] if self.flows is None else [self.members, self.flows]
        self.training_now = list(range(len(self.rivals)))
        if self.flows is not None:
            self.keep("held_out_errors", torch.zeros(2))
            self.keep("judged_on", torch.zeros(2))
            self.keep("leading", torch.tensor(0))

    @property
    def leader(self) -> Ensemble:
        return self.members if self.flows is None else self.rivals[int(self.leading)]

    @property
    def learners(self) -> list[Ensemble]:
        return [self.rivals[index] for index in self.training_now]

    def begin_round(self, runs: Runs) -> None:
        if self.flows is not None:
            self.training_now = worth_training(
                self.held_out_errors, self.judged_on, int(self.leading), len(runs)
            )
            if self.flows in self.learners and len(self.trained_values):
                self.flows.loosen()
        super().begin_round(runs)

    def _round_length(self, scenarios: int) -> float:
        # The flow decoder's steps take a third of the time, so it gets twice as many when it trains alone.
        return super()._round_length(scenarios) * (1 if self.members in self.learners else 2)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return SOAP(
            [{"params": ensemble.parameters()} for ensemble in self.learners], lr=self.schedule.learning_rate
        )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for ensemble, group in zip(self.learners, optimizer.param_groups, strict=True):
            torch.nn.utils.clip_grad_norm_(group["params"], 1.0, foreach=True)
            if ensemble is self.flows:
                factor = _flow_rate_factor(self.progress)
                group["lr"] = factor * self.schedule.rate_at(self.round_step)

    def end_round(self) -> None:
        if self.flows is not None:
            with self.predicting():
                if self.flows in self.learners:
                    self.flows.settle()  # the round's best weights may come from before the rollouts
                errors = torch.stack([_held_out_error(ensemble) for ensemble in self.learners])
            self.held_out_errors[self.training_now] = errors
            self.judged_on[self.training_now] = len(self.means)
            self.leading.fill_(self.training_now[int(errors.argmin())])
        super().end_round()

    def _information(self, reference: Inputs, replicate_ratio: float) -> Information:
        if isinstance(leader := self.leader, FlowMembers):
            return FlowInformation(leader, reference, replicate_ratio)
        return super()._information(reference, replicate_ratio)


def worth_training(log_errors: Tensor, judged_on: Tensor, leading: int, scenarios: int) -> list[int]:
    """A decoder rests until it could lead, were its error to fall with the root of the number of scenarios."""
    hoped = log_errors - (scenarios / judged_on.clamp(min=1)).log() / 2
    trains = (hoped <= log_errors[leading]) | (judged_on < FEWEST_SCENARIOS_TO_REST)
    return [index for index, wanted in enumerate(trains.tolist()) if wanted or index == leading]


def _held_out_error(ensemble: Ensemble) -> Tensor:
    """The typical log error of the probes, each on the scenarios that it did not see."""
    rows = ensemble.closed_form_rows()
    paths = ensemble.paths(ensemble.embed(ensemble.targets.inputs[rows]), slice(ensemble.count, None))
    unseen = paths[rows % PROBES, torch.arange(len(rows), device=rows.device)]
    return ensemble.typical_log_error(ensemble.units.floored(unseen), rows).mean().nan_to_num(math.inf)


def _flow_rate_factor(progress: float) -> float:
    """Least squares converges before the rollouts begin. These then only refine, from a gentle start."""
    if progress <= TEACHER_FORCED_SHARE:
        return 0.35 * min(1.0, 2.01 - 2 * progress / TEACHER_FORCED_SHARE)
    return 0.1 * min(1.0, 20 * (progress - TEACHER_FORCED_SHARE))
