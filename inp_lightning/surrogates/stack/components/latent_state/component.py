"""The ensemble of latent-state decoders."""

from dataclasses import replace

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.surrogates.stack.components.base import Settings
from inp_lightning.surrogates.stack.components.ensemble import EVERYONE, Embedded, Ensemble, member_folds
from inp_lightning.surrogates.stack.components.latent_state.decoder import LatentStateDecoder

FEWEST_DAYS, MOST_OUTPUTS = 4, 12
FULL_MEMBERS, MEMBERS_PER_FOLD = 0, 2
FIRST_HORIZON, GROWTH_SHARE = 0.15, 0.3  # a first round's horizon grows to the whole over this share of it
SHARPENING_SHARE = 0.7
REVIVAL_SHARE = 0.5  # of a first round, over which paths that are far too low are pulled up
ROOT_CUSHION = 0.01


class LatentState(Ensemble):
    """Whole rollouts only. Every member holds out a fold and also predicts, which is bagging."""

    label = "dynamics in a hidden state"
    useful_from = 8
    is_causal = True

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings, member_folds(FULL_MEMBERS, MEMBERS_PER_FOLD))
        outputs, self.has_initial_state = len(problem.outputs), problem.has_initial_state
        static = problem.space.feature_count + outputs * self.has_initial_state
        sizes = static, len(problem.covariates), problem.days, outputs, settings.inputs
        self.decoder = LatentStateDecoder(len(self.held_out), *sizes)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        return len(problem.days) >= FEWEST_DAYS and len(problem.outputs) <= MOST_OUTPUTS

    def fit_decoder_scales(self) -> None:
        self.decoder.fit_scales(self.targets.curves, self.units.non_negative)

    def loss(self, rows: Tensor, progress: float) -> Tensor:
        self.decoder.sharpen(progress / SHARPENING_SHARE)
        # A rollout that is wrong early says nothing useful about later days.
        horizon = 1 if self.is_trained else FIRST_HORIZON + (1 - FIRST_HORIZON) * progress / GROWTH_SHARE
        embedded = self.embed(self.targets.inputs[rows])
        embedding = self.embedding(embedded, EVERYONE)
        rollout = self.decoder.rollout(embedding, embedded.exogenous, EVERYONE, horizon, embedded.timed)
        # In the exact root, the best fit to noisy runs is their median.
        likelihood = replace(
            self.likelihood(rows, rollout.kernel.path_shape[0]),
            cushion=ROOT_CUSHION,
            log_ceiling=self.decoder.log_ceiling,
            revival=0.0 if self.is_trained else max(1 - progress / REVIVAL_SHARE, 0.0),
        )
        return rollout.misfit(likelihood) + self.prior * self.decoder.penalty()

    def embedding(self, embedded: Embedded, members: slice) -> Tensor:
        static = embedded.static
        if self.has_initial_state:
            start, usual = (self.units.stabilised(each) for each in (embedded.start, self.usual_start))
            static = torch.cat([static, start - usual], dim=-1)
        return self.decoder.embed(static, members)

    def paths(self, embedded: Embedded, members: slice) -> Tensor:
        embedding = self.embedding(embedded, members)
        return self.decoder.roll(embedding, embedded.exogenous, members, timed=embedded.timed)
