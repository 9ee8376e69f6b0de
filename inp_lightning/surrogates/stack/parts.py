"""The stack's parts and saved state, and how it predicts with them."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError
from inp_lightning.nn.threads import on_one_thread
from inp_lightning.surrogates.base import (
    ErrorEstimate,
    SourceUse,
    Surrogate,
    require_positive,
)
from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.prediction import Prediction
from inp_lightning.surrogates.stack.components.base import Component, Settings
from inp_lightning.surrogates.stack.components.catalogue import COMPONENTS
from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.stack.mixture import Mixture
from inp_lightning.surrogates.stack.sources.features import with_source_parameters
from inp_lightning.surrogates.stack.sources.pool import SourcePool
from inp_lightning.surrogates.stack.timing.view import CausalView
from inp_lightning.surrogates.stack.training_set import TrainingSet
from inp_lightning.surrogates.stack.uncertainty.estimate import as_estimate
from inp_lightning.surrogates.stack.uncertainty.predictive import Predictive
from inp_lightning.surrogates.stack.uncertainty.reference import affordable
from inp_lightning.surrogates.stack.uncertainty.residuals import Residuals
from inp_lightning.surrogates.stack.version_1.migration import load_version_1, upgraded_settings
from inp_lightning.surrogates.stack.version_1.model import Version1

USUAL_STEPS = 100  # a shorter schedule also shortens the fits that follow it
# With fewer, more of torch's threads only cost time.
MANY_NODES, MANY_SCENARIOS, MANY_VALUES = 200, 300, 1_000_000
FEWEST_TO_JUDGE = 3
JUDGED_SCENARIOS, JUDGED_DRAWS, FEWEST_JUDGED = 256, 200, 8
MOST_JUDGED_VALUES, FEWEST_DRAWS = 100_000_000, 64


class Stack(Surrogate):
    """`active` are the components that train in this round. Those from `first_pooled` on see other sources too."""

    gain_kind = "latent"
    cross_validates = True
    takes_inputs = takes_sources = True
    recurrent: ClassVar[bool] = False

    folds: Tensor
    weights: Tensor
    """(component, output)."""
    wake_at: Tensor
    errors_left: Tensor
    replicates_seen: Tensor
    version_1: Version1 | None
    runs: Runs
    training_set: TrainingSet
    pooled_set: TrainingSet

    def __init__(
        self,
        problem: Problem,
        members: int = 3,
        width: int = 32,
        features: int = 16,
        graph_width: int = 8,
        weight_penalty: float = 0.02,
        gain_weighting: str = "predictions",
        schedule: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> None:
        if unknown := set(more) - ({"flows"} if self.recurrent else set()):
            raise TypeError(f"there is no setting {min(unknown)!r}")
        sizes = {"members": members, "width": width, "features": features, "graph_width": graph_width}
        require_positive(**sizes, weight_penalty=weight_penalty)
        if members < 2:
            raise UserError(f"model.members is {members}. Give at least 2, so that they can disagree.")
        if gain_weighting not in ("predictions", "none"):
            raise UserError(f"model.gain_weighting is {gain_weighting!r}. Choose predictions or none.")
        super().__init__(
            problem, schedule, **sizes, weight_penalty=weight_penalty, gain_weighting=gain_weighting, **more
        )
        self.usual_schedule, nodes = self.schedule, problem.graph.node_count if problem.graph else 0
        self.has_tiny_steps = nodes < MANY_NODES or not problem.covariates
        self.view = CausalView(problem)
        effort = min(self.schedule.steps / USUAL_STEPS, 1.0)
        self.shape = Settings(
            members,
            width,
            features,
            graph_width,
            weight_penalty,
            more.get("flows", 0),
            self.recurrent,
            effort,
            len(self.view.inputs),
            len(problem.sources),
        )
        suited = {name: kind for name, kind in COMPONENTS.items() if kind.suits(problem, self.shape)}
        self.pool, self.first_pooled = SourcePool(problem), len(suited)
        inner = with_source_parameters(problem)
        if problem.sources:
            suited |= {f"pooled_{name}": kind for name, kind in suited.items()}
        self.components = nn.ModuleDict({name: kind(inner, self.shape) for name, kind in suited.items()})
        for part in self.parts[self.first_pooled :]:
            part.label += ", with the other sources' runs"
        self.predictive = Predictive(effort, bool(self.view.inputs))
        self.groups, self.version_1 = OutputGroups(problem), None
        # Lightning needs a gradient even where no component takes steps.
        self.idle = nn.Parameter(torch.zeros(()))
        self.active: list[int] = []
        self.residuals: Residuals | None = None
        self.pooled_runs: Runs | None = None
        self.keep("folds", torch.empty(0, dtype=torch.long))
        self.keep("wake_at", self._first_waking())

    def _first_waking(self) -> Tensor:
        return torch.tensor(
            [float(part.useful_from * (index < self.first_pooled)) for index, part in enumerate(self.parts)]
        )

    @property
    def parts(self) -> list[Component]:
        return cast(list[Component], list(self.components.values()))

    @property
    def mixture(self) -> Mixture:
        weighted = [
            (part, weight) for part, weight in zip(self.parts, self.weights, strict=True) if weight.any()
        ]
        return Mixture(
            weighted,
            self.view,
            self.predictive,
            self.groups,
            self.trained_values,
            self.replicates_seen,
            self.pool,
        )

    @property
    def predictor(self) -> Mixture | Version1:
        """A surrogate of format 1 predicts as it did, until its next round."""
        return self.version_1 or self.mixture

    @property
    def causal_inputs(self) -> tuple[str, ...]:
        return self.view.trusted_names

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return self.predictor.mean_curves(inputs)

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        return self.predictor.draw_runs(inputs, count)

    def draw_given_latent(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        return self.predictor.draw_given_latent(inputs, count)

    def gain(self, candidates: Inputs, replicates: int) -> BatchGain:
        with on_one_thread(self._is_small):
            return self.predictor.gain(
                candidates, replicates, self.settings["gain_weighting"] == "predictions"
            )

    @property
    def _is_small(self) -> bool:
        values = len(self.trained_values) * len(self.problem.days) * len(self.problem.outputs)
        return self.has_tiny_steps and len(self.trained_values) < MANY_SCENARIOS and values < MANY_VALUES

    def out_of_fold(self) -> tuple[Prediction, Runs] | None:
        if self.residuals is None or len(self.folds.unique()) < FEWEST_TO_JUDGE:
            return None
        count = affordable(self.training_set, JUDGED_DRAWS, FEWEST_JUDGED, JUDGED_SCENARIOS)
        rows = sample_rows(len(self.folds), count, self.device)
        with self.predicting():
            count = min(
                max(MOST_JUDGED_VALUES // self.training_set.means[rows].numel(), FEWEST_DRAWS), JUDGED_DRAWS
            )
            rows, draws = self.predictive.out_of_fold(self.residuals, rows, count)
        return Prediction(draws.cpu().numpy()), self.runs[rows.cpu().numpy()]

    def error_estimate(self) -> ErrorEstimate | None:
        return as_estimate(self.errors_left) if len(self.folds.unique()) >= FEWEST_TO_JUDGE else None

    def source_use(self) -> SourceUse | None:
        return self.pool.use()

    @property
    def other_runs(self) -> Runs | None:
        return self.pool.runs

    def component_weights(self) -> dict[str, np.ndarray]:
        return self.predictor.component_weights()

    def changed_setting(self, saved: Mapping[str, Any]) -> str | None:
        return super().changed_setting(upgraded_settings(saved, self.settings, self.default_schedule))

    def restore(self, state: Mapping[str, Tensor]) -> None:
        self.version_1, state = load_version_1(self.problem, self.shape, state, self.state_dict())
        super().restore(state)
        self.to(self.device)
