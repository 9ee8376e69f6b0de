"""The default `np` and `stnp`: a Lightning module that holds the stack's parts, and takes them through a round."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError
from inp_lightning.nn.soap import SOAP
from inp_lightning.nn.threads import on_one_thread
from inp_lightning.surrogates.base import (
    ErrorEstimate,
    Schedule,
    SourceUse,
    Surrogate,
    balanced_error,
    require_positive,
)
from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.prediction import Prediction
from inp_lightning.surrogates.stack.components.base import Component, CrossValidated, Settings
from inp_lightning.surrogates.stack.components.catalogue import COMPONENTS
from inp_lightning.surrogates.stack.components.ensemble import Ensemble
from inp_lightning.surrogates.stack.dormancy import is_contender, step_share, wakes_at
from inp_lightning.surrogates.stack.folds import assign_folds, sample_rows
from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.stack.mixture import Mixture
from inp_lightning.surrogates.stack.sources.appraisal import discrepancy, excess_error, roughness
from inp_lightning.surrogates.stack.sources.features import with_source_parameters, with_source_values
from inp_lightning.surrogates.stack.sources.pool import SourcePool, pooled_batch
from inp_lightning.surrogates.stack.timing.view import CausalView, places_of
from inp_lightning.surrogates.stack.training_set import TrainingSet
from inp_lightning.surrogates.stack.uncertainty.estimate import as_estimate, errors_left, typical_share
from inp_lightning.surrogates.stack.uncertainty.predictive import Predictive
from inp_lightning.surrogates.stack.uncertainty.reference import (
    REFERENCE_DRAWS,
    affordable,
    design_gap,
    reference_inputs,
)
from inp_lightning.surrogates.stack.uncertainty.residuals import Residuals
from inp_lightning.surrogates.stack.version_1.migration import load_version_1, upgraded_settings
from inp_lightning.surrogates.stack.version_1.model import Version1
from inp_lightning.surrogates.stack.weights import stacking_weights

WARM_UP_SHARE = 0.5
USUAL_STEPS = 100  # a shorter schedule also shortens the fits that follow it
# With fewer, more of torch's threads only cost time.
MANY_NODES, MANY_SCENARIOS, MANY_VALUES = 200, 300, 1_000_000
FEWEST_TO_JUDGE = 3
JUDGED_SCENARIOS, JUDGED_DRAWS, FEWEST_JUDGED = 256, 200, 8
MOST_JUDGED_VALUES, FEWEST_DRAWS = 100_000_000, 64


class NP(Surrogate):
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
        self.predictive, self.groups, self.version_1 = (
            Predictive(effort, bool(self.view.inputs)),
            OutputGroups(problem),
            None,
        )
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

    @property
    def causal_inputs(self) -> tuple[str, ...]:
        return self.view.trusted_names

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
        training, units = self.training_set, self.predictive.units
        with self.predicting(seed=len(training)), on_one_thread(self._is_small):
            units.fit(training.outputs, training.means)
            results = [self.parts[index].finish() for index in self.active]
            held_out, in_sample = (
                units.encode(torch.stack([curves[: len(training)] for curves in side]))
                for side in zip(*results, strict=True)
            )
            by_fold = self._weigh(held_out)
            self.keep("replicates_seen", training.counts.amax((1, 2)).clamp(min=1))
            self.residuals = Residuals(
                static=2 * training.inputs.features - 1,
                places=places_of(training.inputs),
                folds=self.folds,
                runs=units.encode(training.outputs),
                means=units.encode(training.means),
                out_of_fold=torch.einsum("sco,csdo->sdo", by_fold[self.folds], held_out),
                in_sample=torch.einsum("co,csdo->sdo", by_fold[-1], in_sample),
            )
            known = self.inputs(self.runs.scenarios)
            reference = self.mixture.blend(unseen := reference_inputs(self.problem, training, known))
            gap = self._design_gap(unseen, reference.curves)
            self.predictive.fit(self.residuals, reference, gap)
            by_one = [part.judged_by_one_member for part in self.parts]
            self.predictive.epistemic.allow_for_averaging(self.weights[by_one].sum(0))
            runs, noisy = self.predictive.draw_with_and_without_error(
                reference, REFERENCE_DRAWS, typical_share(gap)
            )
            self.keep(
                "errors_left", errors_left(units.decode(reference.curves), runs, noisy, self.groups.pooled)
            )
            if self.problem.sources:
                self._appraise_sources(results, held_out, unseen, typical_share(gap))

    def _design_gap(self, unseen: Inputs, curves: Tensor) -> float:
        """That of the runs which most of the stack has learnt from."""
        runs, folds = self.runs, self.folds
        if self.pooled_runs and self.weights[self.first_pooled :].sum() > self.weights.sum() / 2:
            runs, folds = self.pooled_runs, self.pooled_set.folds
        return design_gap(self.problem.space, self.inputs(runs.scenarios), folds, unseen, curves)

    def _appraise_sources(
        self, results: list[CrossValidated], held_out: Tensor, unseen: Inputs, typical: float
    ) -> None:
        """`held_out` are the active components' stabilised out-of-fold curves of the target."""
        assert self.residuals is not None
        training, units = self.training_set, self.predictive.units
        left, weights = float(self.errors_left.nanmean()), self.weights[self.first_pooled :]
        alone = held_out[: bisect_left(self.active, self.first_pooled)]
        excess = (
            excess_error(alone, self.residuals.out_of_fold, training, units, self.groups)
            if len(alone)
            else None
        )
        if excess is not None:  # as a final model would have it on new scenarios, like `left`
            excess *= typical * float(self.predictive.epistemic.final_error.mean())
        self.pool.appraise(training.runs.simulation_count, left, excess, bool(weights.any()))
        if self.pooled_runs and weights.any():
            leader = self.first_pooled + int(weights.sum(1).argmax())
            source, curves = (
                self.folds.new_tensor(self.pooled_runs.scenarios.source),
                results[self.active.index(leader)],
            )

            def curves_of(index: int) -> Tensor:
                inputs = replace(unseen, source=weights.new_full((len(unseen),), index))
                return units.encode(self.parts[leader].mean(self.view(inputs)))

            for index, ratio in roughness(self.pooled_set, source, curves.out_of_fold, units).items():
                self.pool.roughness[index - 1] = ratio
                self.pool.discrepancy[index - 1] = discrepancy(curves_of, index)

    def _weigh(self, held_out: Tensor) -> Tensor:
        """Keep the weights and who lies dormant, given the active components' stabilised out-of-fold curves."""
        training, units = self.training_set, self.predictive.units
        errors = (units.from_stabilised(held_out) - units.scaled(training.means)) * training.counts.sqrt()
        errors = errors * self.groups.relative(units.size)
        unpooled = self.pool.handicap(len(training)) if self.pooled_runs else 1.0
        handicaps = [
            self.parts[index].handicap * (unpooled if index < self.first_pooled else 1)
            for index in self.active
        ]
        by_fold = stacking_weights(
            errors * errors.new_tensor(handicaps)[:, None, None, None],
            self.folds,
            self.groups.index if self.groups.has_places else None,
        )
        weights = by_fold.new_zeros(len(self.parts), errors.shape[-1])
        weights[self.active] = by_fold[-1]
        self.keep("weights", weights)
        sizes = self.groups.means(errors.abs().mean((1, 2))) + 1e-12
        ratios = (sizes / sizes.amin(0)).log().mean(1).exp()
        for index, ratio in zip(self.active, ratios.tolist(), strict=True):
            stays = weights[index].any() or (
                index >= self.first_pooled and is_contender(len(training), ratio)
            )
            self.wake_at[index] = 0 if stays else wakes_at(len(training), ratio)
        return by_fold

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


class STNP(NP):
    """The spatiotemporal process. A diffusion GRU carries each node's history into the observed-state decoder.

    With covariates and an initial state, the stack also has a decoder of `flows` fluxes between the outputs.
    """

    recurrent = True

    def __init__(self, problem: Problem, *sizes: Any, flows: int = 10, **settings: Any) -> None:
        if isinstance(flows, bool) or not isinstance(flows, int) or flows < 0:
            raise UserError(f"model.flows is {flows!r}. Give a whole number, or 0 for no flux decoder.")
        super().__init__(problem, *sizes, flows=flows, **settings)
