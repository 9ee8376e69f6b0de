"""The default `np` and `stnp`: a Lightning module that takes the stack through a round."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError
from inp_lightning.nn.soap import SOAP
from inp_lightning.nn.threads import on_one_thread
from inp_lightning.surrogates.base import (
    Schedule,
    balanced_error,
)
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.ensemble import Ensemble
from inp_lightning.surrogates.stack.dormancy import step_share
from inp_lightning.surrogates.stack.folds import assign_folds
from inp_lightning.surrogates.stack.judging import judge_round
from inp_lightning.surrogates.stack.parts import Stack
from inp_lightning.surrogates.stack.sources.features import with_source_values
from inp_lightning.surrogates.stack.sources.pool import pooled_batch
from inp_lightning.surrogates.stack.training_set import TrainingSet

WARM_UP_SHARE = 0.5


class NP(Stack):
    """A stack of components, each a mean curve with a Gaussian latent, weighed by cross-validation.

    With other sources it has each component twice: for the target's runs alone, and pooled with the others'.
    The arguments are the `model` keys of docs/configuration.md.
    """

    default_schedule = Schedule(
        epochs=6,
        steps_per_epoch=50,
        patience=2,
        batch_scenarios=16,
        learning_rate=0.03,
        final_rate_fraction=0.01,
    )

    @property
    def learners(self) -> list[Ensemble]:
        """The components that take steps in this round."""
        return [part for index in self.active if isinstance(part := self.parts[index], Ensemble)]

    @property
    def progress(self) -> float:
        return self.round_step / self.schedule.steps

    @property
    def is_warmed_up(self) -> bool:
        return self.progress >= WARM_UP_SHARE and bool(self.learners)

    def begin_round(self, runs: Runs) -> None:
        earlier = self.trained_values[: len(self.folds)].cpu().numpy()
        folds = assign_folds(runs.scenarios.values, earlier, self.folds.cpu().numpy())
        self.keep("folds", torch.tensor(folds))
        self.version_1 = self.residuals = None
        if self.view.check(runs, self.inputs(runs.scenarios)):
            self._start_afresh()
        self.pooled_runs = self.pool.joined(
            runs, lambda each: Inputs.of(each, self.problem.space, self.device)
        )
        if self.problem.sources and not self.pooled_runs:
            # Those that lie dormant lost to components that now have no sources.
            self.wake_at = self.wake_at.minimum(self._first_waking())
        sizes = [len(runs)] * self.first_pooled
        sizes += [len(self.pooled_runs)] * self.first_pooled if self.pooled_runs else []
        able = [
            index
            for index, (part, size) in enumerate(zip(self.parts, sizes, strict=False))
            if part.accepts(size) and (part.is_causal or not self.view.is_causal)
        ]
        self.active = [index for index in able if self.wake_at[index] <= len(runs)] or able
        if not self.active:
            raise UserError(
                f"No part of this model takes {len(runs)} scenarios of this size. Use model=pca_mlp."
            )
        super().begin_round(runs)
        self.lengths = [self._round_length(learner) for learner in self.learners]
        steps = round(self.usual_schedule.steps_per_epoch * max(self.lengths, default=0))
        self.schedule = replace(self.usual_schedule, steps_per_epoch=max(steps, 1))

    def _start_afresh(self) -> None:
        """What the parts have learnt, and how they fared, was under a declaration that no longer holds."""
        for part in self.parts:
            part.start_afresh()
        self.keep("wake_at", self._first_waking())

    def _round_length(self, learner: Ensemble) -> float:
        weight = float(self.weights[self.parts.index(learner)].mean()) if learner.is_trained else 0.0
        return learner.round_length(len(learner.targets.curves)) * (
            step_share(weight) if learner.is_costly else 1
        )

    def condition(self, runs: Runs) -> None:
        self.runs, self.training_set = runs, self._training_set(runs, self.folds)
        if pooled := self.pooled_runs:
            # A scenario that several sources have run is in one fold, or they would flatter its error.
            folds = assign_folds(pooled.scenarios.values, runs.scenarios.values, self.folds.cpu().numpy())
            self.pooled_set = self._training_set(pooled, self.folds.new_tensor(folds))
        with torch.no_grad(), on_one_thread(self._is_small):
            for index in self.active:
                self.parts[index].condition(
                    self.training_set if index < self.first_pooled else self.pooled_set
                )

    def _training_set(self, runs: Runs, folds: Tensor) -> TrainingSet:
        seen, sources = self.view(self.inputs(runs.scenarios)), len(self.problem.sources)
        return TrainingSet.of(with_source_values(runs, sources), seen, folds, self.view.is_causal)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [{"params": list(learner.parameters())} for learner in self.learners]
        return SOAP([*groups, {"params": [self.idle]}], lr=self.schedule.learning_rate)

    def loss(self, scenario_indices: Tensor) -> Tensor:
        """A learner with a shorter round sits out some of the steps."""
        step, total = max(self.round_step, 1), 0 * self.idle
        # Rounding errors compound along a rollout, and raw covariates can overflow half precision.
        with torch.autocast(self.device.type, enabled=False):
            for learner, length in zip(self.learners, self.lengths, strict=True):
                share = length / max(self.lengths)
                if int(step * share) > int((step - 1) * share):
                    total = total + learner.loss(self._batch(learner, scenario_indices), self.progress)
        return total

    def _batch(self, learner: Ensemble, own: Tensor) -> Tensor:
        counts = len(self.training_set), len(learner.targets.curves)
        return own if counts[0] == counts[1] else pooled_batch(own, *counts, self.schedule.batch_scenarios)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for learner, group in zip(self.learners, optimizer.param_groups, strict=False):
            learner.clip_gradients()
            group["lr"] = learner.rate_factor(self.progress) * self.schedule.rate_at(self.round_step)

    def validation_error(self, runs: Runs) -> float:
        """The best learner's, since the components are weighed only when the round ends."""
        errors = []
        with self.predicting():
            for learner in self.learners:
                curves = torch.cat(
                    [learner.provisional_mean(self.view(part)) for part in self.in_chunks(runs.scenarios, 8)]
                )
                errors.append(balanced_error(curves.cpu().numpy(), runs))
        return min(errors)

    def end_round(self) -> None:
        with self.predicting(seed=len(self.training_set)), on_one_thread(self._is_small):
            judge_round(self)


class STNP(NP):
    """The spatiotemporal process. A diffusion GRU carries each node's history into the observed-state decoder.

    With covariates and an initial state, the stack also has a decoder of `flows` fluxes between the outputs.
    """

    recurrent = True

    def __init__(self, problem: Problem, *sizes: Any, flows: int = 10, **settings: Any) -> None:
        if isinstance(flows, bool) or not isinstance(flows, int) or flows < 0:
            raise UserError(f"model.flows is {flows!r}. Give a whole number, or 0 for no flux decoder.")
        super().__init__(problem, *sizes, flows=flows, **settings)
