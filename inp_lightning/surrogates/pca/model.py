"""The calibration paper's surrogate: a small network from parameters to PCA scores of cumulative curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.errors import UserError
from inp_lightning.surrogates.base import Schedule, Surrogate, require_positive
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.pca.curves import CurveBasis, fill_gaps
from inp_lightning.surrogates.pca.residuals import ResidualBank

FOLDS = 4
ANCHORS = 16


def dense_network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.BatchNorm1d(width),
        nn.LeakyReLU(0.1),
        nn.Linear(width, width),
        nn.BatchNorm1d(width),
        nn.LeakyReLU(0.1),
        nn.Linear(width, outputs),
    )


class PCAMLP(Surrogate):
    """Three dense layers with batch norm and LeakyReLU. `log_scale=False` gives the paper's linear curves.

    The paper's network gives one curve. To tell how far a new run may lie from it, twins of the network each
    train without one fold of the scenarios, and their errors on that fold make the predictive distribution.
    """

    default_schedule = Schedule(
        epochs=6,
        steps_per_epoch=100,
        patience=6,
        batch_scenarios=256,
        learning_rate=0.01,
        final_rate_fraction=0.01,
    )

    anchors: Tensor

    def __init__(
        self,
        problem: Problem,
        components: int = 10,
        width: int = 64,
        log_scale: bool = True,
        schedule: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(problem, schedule, components=components, width=width, log_scale=log_scale)
        require_positive(components=components, width=width)
        if not isinstance(log_scale, bool):
            raise UserError(f"model.log_scale is {log_scale!r}. Give true or false.")
        self.basis = CurveBasis(problem, components, log_scale)
        self.bank = ResidualBank()
        self.network, *twins = (
            dense_network(problem.space.feature_count, width, self.basis.score_count)
            for _ in range(1 + FOLDS)
        )
        self.twins = nn.ModuleList(twins)
        # These join every batch unlabelled, so that batch norm is sound with even one scenario.
        anchors = Scenarios(problem.space.design(ANCHORS, seed=0))
        self.keep("anchors", Inputs.of(anchors, problem.space, self.device).features)

    def condition(self, runs: Runs) -> None:
        self._features = self.inputs(runs.scenarios).features
        self._outputs = torch.as_tensor(runs.outputs, dtype=torch.float32, device=self.device)
        curves, known = fill_gaps(runs.outputs)
        self._targets = self.basis.fit(curves, is_count=np.sum(runs.outputs < 0, axis=(0, 1, 2)) == 0)
        self._known = torch.as_tensor(known, device=self.device)
        self._norms_are_fixed = False

    def loss(self, scenario_indices: Tensor) -> Tensor:
        # Batch statistics speed up early training, but their jitter would blur the final fit.
        is_late = 2 * self.round_step > self.schedule.epochs * self.schedule.steps_per_epoch
        if is_late and not self._norms_are_fixed:
            self._fix_norms()
        rows = scenario_indices.to(self.device)
        features = torch.cat([self._features[rows], self.anchors])
        networks = [self.network, *self.twins]
        scores = torch.stack([network.train(not self._norms_are_fixed)(features) for network in networks])
        errors = (self.basis.expand(scores[:, : len(rows)].float()) - self._targets[rows]) * self._known[rows]
        held_out = torch.arange(-1, FOLDS, device=self.device)[:, None] == rows % FOLDS
        # The root keeps the noisiest curves from outweighing the rest.
        return ((errors.square().mean(dim=2) + 1e-6).sqrt().mean(dim=2) * ~held_out).mean(dim=1).sum()

    def _fix_norms(self) -> None:
        features = torch.cat([self._features, self.anchors])
        for network in (self.network, *self.twins):
            update_bn([features], network)
        self._norms_are_fixed = True

    def end_round(self) -> None:
        with self.predicting():
            held_out = self._features.new_empty(len(self._features), self.basis.score_count)
            for fold, twin in enumerate(self.twins):
                held_out[fold::FOLDS] = twin(self._features[fold::FOLDS])
            places = self.basis.place(self.network(self._features))
            self.bank.fit(places, self.basis.decode(held_out), self._outputs, self.basis.is_count)

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return self.basis.decode(self.network(inputs.features))

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        scores = self.network(inputs.features)
        return self.bank.draw(self.basis.place(scores), self.basis.decode(scores), count, self.basis.is_count)
