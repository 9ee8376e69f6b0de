"""What the neural components share: scales, targets, and members that each hold out a fold or none."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.nn.compiled.rollout import ProfileLikelihood
from inp_lightning.nn.members import HUBER_WIDTH, clip_by_member
from inp_lightning.nn.time_grid import TimeGrid
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack import fitted
from inp_lightning.surrogates.stack.components.base import Component, CrossValidated, Curves, Settings
from inp_lightning.surrogates.stack.folds import FOLDS, NO_FOLD, sample_rows
from inp_lightning.surrogates.stack.training_set import TrainingSet
from inp_lightning.surrogates.units import WEIGHT_CUSHION, OutputUnits

EVERYONE = slice(None)
CLOSED_FORM_SCENARIOS = 512  # least squares and the latent use at most this many
NODE_DAYS_PER_PASS = 1_000_000
NODES_PER_OUTPUT = 20  # an output costs a pass about as much memory as this many nodes
TOLERATED_MISFIT, MISFIT_POWER = 1.25, 4  # a member whose training error is further from the best's fades out
MEDIAN_STEPS = 2
SHORTEST_ROUND, SCENARIOS_FOR_WHOLE_ROUND = 0.5, 10
SHORTEST_FIRST_ROUND, LONGEST_FIRST_ROUND, SCENARIOS_PER_LENGTH = 2, 12, 5


@dataclass(frozen=True)
class Targets:
    """Scaled replicate means (scenario, step, output), and the evidence for each: 0 at a gap, and about 1."""

    inputs: Inputs
    curves: Tensor
    evidence: Tensor
    context: Tensor
    """(member, scenario): whether the member may learn from the scenario."""


@dataclass(frozen=True)
class Embedded:
    static: Tensor
    exogenous: Tensor | None
    start: Tensor
    timed: Tensor | None = None
    """(scenario, day, input)."""


def member_folds(full: int, per_fold: int) -> list[int]:
    """The fold that each member holds out. The `full` members, which see every scenario, come first."""
    return [NO_FOLD] * full + list(range(FOLDS)) * per_fold


class Ensemble(Component):
    """The `predicting` members are averaged. Decoders work in scaled units, on the steps of `grid`."""

    is_costly = False
    """Whether it takes fewer steps until it carries much of the stack."""

    targets: Targets
    usual_start: Tensor
    spread: Tensor
    covariate_centre: Tensor
    covariate_size: Tensor
    node_share: Tensor | None
    member_weights: Tensor
    trained_on: Tensor

    def __init__(
        self, problem: Problem, settings: Settings, held_out: Sequence[int], grid: TimeGrid | None = None
    ) -> None:
        """Members hold out these folds. Without a `grid`, the targets' steps are the days."""
        super().__init__(problem, settings)
        self.held_out, self.predicting, self.weight_penalty = held_out, EVERYONE, settings.weight_penalty
        self.input_count = settings.inputs
        self.units, days = OutputUnits(), len(problem.days)
        self.grid = grid or TimeGrid(range(days), days)
        graph = problem.graph
        share = torch.tensor(graph.node_share).float() if graph else None
        self.register_buffer("node_share", share, persistent=False)
        width = max(graph.node_count if graph else 1, NODES_PER_OUTPUT * len(problem.outputs))
        self.pass_size = max(NODE_DAYS_PER_PASS // (self.grid.steps * width), 1)

    @abstractmethod
    def fit_decoder_scales(self) -> None:
        """Size the decoder to the `targets`."""

    @abstractmethod
    def loss(self, rows: Tensor, progress: float) -> Tensor:
        """The objective on some scenarios, summed over members, when a share `progress` of the round is done."""

    @abstractmethod
    def paths(self, embedded: Embedded, members: slice) -> Tensor:
        """(member, scenario, step, output)."""

    def exogenous(self, covariates: Tensor) -> Tensor:
        """What (scenario, step, node, covariate) inputs say about each step, as (scenario, step, ...)."""
        return self.pooled(covariates)

    def round_length(self, scenarios: int) -> float:
        """Its steps in a round, as a multiple of the schedule's. They grow with the scenarios that are new to it."""
        first = min(max((scenarios / SCENARIOS_PER_LENGTH) ** 0.5, SHORTEST_FIRST_ROUND), LONGEST_FIRST_ROUND)
        if not self.is_trained:
            return first
        usual = min(max(scenarios / SCENARIOS_FOR_WHOLE_ROUND, SHORTEST_ROUND), 1)
        return max(usual, first * max(1 - int(self.trained_on) / scenarios, 0) ** 2)

    def start_afresh(self) -> None:
        if self.is_trained:
            del self.member_weights

    def rate_factor(self, progress: float) -> float:
        """Its learning rate, as a multiple of the schedule's."""
        return 1.0

    def clip_gradients(self) -> None:
        clip_by_member(self.parameters())

    @property
    def is_trained(self) -> bool:
        return hasattr(self, "member_weights")

    @property
    def prior(self) -> float:
        return self.penalty_factor * self.weight_penalty / len(self.targets.curves)

    def condition(self, training: TrainingSet) -> None:
        inputs, self.penalty_factor = training.inputs, fitted.CAUSAL_PENALTY if training.is_causal else 1.0
        self.penalty_factor *= min(fitted.AMPLE_REPLICATES / float(training.counts.amax((1, 2)).mean()), 1.0)
        self.units.fit(training.outputs, training.means)
        curves = self.grid.onto_steps(self.units.scaled(training.means))
        self.register_buffer("usual_start", curves[:, 0].mean(0))
        if inputs.covariates is not None:
            size, centre = torch.std_mean(inputs.covariates, dim=(0, 1, 2), correction=0)
            self.register_buffer("covariate_centre", centre)
            self.register_buffer("covariate_size", torch.where(size > 1e-6 * centre.abs(), size, 1.0))
        precision = training.counts.sqrt()
        evidence = self.grid.evidence(precision / precision[precision > 0].mean())
        changes = (curves - self.start(inputs)[:, None]) * self.units.error_weight(curves) * evidence
        self.register_buffer("spread", changes.square().mean((0, 1)).sqrt() + 1e-6)
        context = training.folds != training.folds.new_tensor(self.held_out)[:, None]
        self.targets = Targets(inputs, curves, evidence, context)
        self.fit_decoder_scales()

    def closed_form_rows(self) -> Tensor:
        return sample_rows(len(self.targets.curves), CLOSED_FORM_SCENARIOS, self.spread.device)

    def start(self, inputs: Inputs) -> Tensor:
        if inputs.initial_state is None:
            return self.usual_start.expand(len(inputs), -1)
        return self.units.scaled(inputs.initial_state)

    def standardised(self, covariates: Tensor) -> Tensor:
        return (covariates - self.covariate_centre) / self.covariate_size

    def first_logs(self, covariates: Tensor) -> Tensor:
        """The logs (scenario, node, covariate) of the first day's covariates."""
        return (covariates[:, 0].abs() + 1e-6 * self.covariate_size).log()

    def pooled(self, covariates: Tensor) -> Tensor:
        """Standardised (scenario, step, covariate) means over the nodes."""
        return self.standardised(
            covariates.mean(2) if self.node_share is None else self.node_share @ covariates
        )

    def embed(self, inputs: Inputs) -> Embedded:
        exogenous = None
        if inputs.covariates is not None:
            parts = inputs.covariates.split(self.pass_size)
            exogenous = torch.cat([self.exogenous(self.grid.onto_steps(part)) for part in parts])
        return Embedded(2 * inputs.features - 1, exogenous, self.start(inputs), inputs.timed)

    def errors(self, paths: Tensor, rows: Tensor) -> Tensor:
        """Those of (member, scenario, first steps, output) paths, each to first order in its square root."""
        curves = self.targets.curves[rows, : paths.shape[2]]
        return (paths - curves) * (self.units.error_weight(curves) / self.spread)

    def likelihood(self, rows: Tensor, steps: int | None = None) -> ProfileLikelihood:
        """What a compiled rollout needs to work out the `misfit` of its `errors` on the first `steps`."""
        targets = self.targets
        known = targets.curves[rows, :steps], targets.evidence[rows, :steps], targets.context[:, rows]
        return ProfileLikelihood(*known, self.units.non_negative, self.spread, WEIGHT_CUSHION)

    def misfit(self, errors: Tensor, rows: Tensor) -> Tensor:
        """The negative log likelihood of a value with its noise scale profiled out, summed over members."""
        evidence = self.targets.evidence[rows, : errors.shape[2]]
        context = self.targets.context[:, rows, None]
        by_scenario = ((errors.square() + HUBER_WIDTH**2).sqrt() * evidence).sum(2)
        totals, counts = ((part * context).sum(1) + 1e-6 for part in (by_scenario, evidence.sum(1)))
        return (totals / counts).log().mean(1).sum()

    def finish(self) -> CrossValidated:
        self._weigh_members()
        self.register_buffer("trained_on", self.spread.new_tensor(len(self.targets.curves)))
        held_out, in_sample = [], []
        for rows, paths in self._passes(torch.arange(len(self.targets.curves), device=self.spread.device)):
            context = self.targets.context[:, rows, None, None]
            held_out.append(self._combine(paths, self.member_weights * ~context))
            in_sample.append(
                self._combine(*(side[self.predicting] for side in (paths, self.member_weights * context)))
            )
        return CrossValidated(*self._in_units(torch.stack([torch.cat(held_out), torch.cat(in_sample)])))

    def curves(self, inputs: Inputs) -> Curves:
        paths = self._finite(self.paths(self.embed(inputs), self.predicting))
        mean = self._combine(paths, self.member_weights[self.predicting])
        return Curves(self._in_units(mean[None])[0], self._in_units(paths))

    def provisional_mean(self, inputs: Inputs) -> Tensor:
        """The mean in the middle of a round, before the members are weighed."""
        paths = self._finite(self.paths(self.embed(inputs), self.predicting))
        return self._in_units(self._combine(paths, torch.ones_like(paths[:, :1, :1]))[None])[0]

    def _in_units(self, paths: Tensor) -> Tensor:
        return self.units.unscaled(self.grid.onto_days(paths))

    def _finite(self, paths: Tensor) -> Tensor:
        return self.units.floored(paths.nan_to_num(0, 0, 0))

    def _passes(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for part in rows.split(self.pass_size):
            yield part, self._finite(self.paths(self.embed(self.targets.inputs[part]), EVERYONE))

    def _weigh_members(self) -> None:
        """Members count equally on each output, but for one that failed to fit even its own scenarios."""
        total = count = self.spread.new_tensor(1e-9)
        for rows, paths in self._passes(self.closed_form_rows()):
            counted = self.targets.evidence[rows] * self.targets.context[:, rows, None, None]
            total = total + (self.errors(paths, rows).abs() * counted).sum((1, 2), keepdim=True)
            count = count + counted.sum((1, 2), keepdim=True)
        misfit = total / count
        usual = misfit[self.predicting].quantile(0.25, dim=0)
        weights = (TOLERATED_MISFIT * usual / misfit).clamp(max=1) ** MISFIT_POWER
        self.register_buffer("member_weights", weights + 1e-12)

    def _combine(self, paths: Tensor, weights: Tensor) -> Tensor:
        """A few steps from the weighted mean towards the geometric median (Weiszfeld), which a runaway cannot drag."""
        roots, weights = self.units.stabilised(paths), weights + 1e-30
        shares = weights / weights.sum(0)
        for _ in range(MEDIAN_STEPS):
            gaps = (roots - (shares * roots).sum(0)).abs()
            # With inputs, a member is judged only by the days so far.
            gaps = gaps.cumsum(2) if self.input_count else gaps.mean(2, keepdim=True)
            pulls = weights / (gaps + (shares * gaps).sum(0) / 2 + 1e-9)
            shares = pulls / pulls.sum(0)
        return self.units.from_stabilised((shares * roots).sum(0))
