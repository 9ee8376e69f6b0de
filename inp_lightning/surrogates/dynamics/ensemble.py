"""What the two decoders' ensembles share: scales, a training set, and members that predict or probe."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.surrogates.dynamics.units import OutputUnits
from inp_lightning.surrogates.inputs import Inputs

PROBES = 3
DRAW_PAIRS = 8
HUBER_WIDTH = 0.015
CLOSED_FORM_SCENARIOS = 512  # least squares, the kernel path, the latent and the noise use at most this many
TEACHER_FORCED_SHARE = 0.5
NODE_DAYS_PER_PASS = 1_000_000


@dataclass(frozen=True)
class Targets:
    """Replicate means (scenario, day, output), the weight of their errors, and the state before each day."""

    inputs: Inputs
    curves: Tensor
    weights: Tensor
    states: Tensor


@dataclass(frozen=True)
class Embedded:
    static: Tensor
    drive: Tensor | None
    start: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "Embedded":
        return Embedded(self.static[rows], None if self.drive is None else self.drive[rows], self.start[rows])


def spread_evenly(count: int, limit: int, device: torch.device) -> Tensor:
    return torch.linspace(0, count - 1, min(count, limit), device=device).round().long()


class Ensemble(nn.Module, ABC):
    """The first `count` members see every scenario and predict. Each of the probes after them has a third of
    the scenarios as its target set and never trains on it, which measures the error on new scenarios.

    Curves are in scaled units.
    """

    targets: Targets
    usual_start: Tensor
    spread: Tensor
    covariate_centre: Tensor
    covariate_size: Tensor
    node_share: Tensor | None
    votes: Tensor

    def __init__(self, problem: Problem, count: int) -> None:
        super().__init__()
        self.predicting = slice(0, count)
        self.count = count
        self.units = OutputUnits()
        graph = problem.graph
        self.register_buffer(
            "node_share", torch.tensor(graph.node_share).float() if graph else None, persistent=False
        )
        width = max(graph.node_count if graph else 1, 20 * len(problem.outputs))
        self.pass_size = max(NODE_DAYS_PER_PASS // (len(problem.days) * width), 1)

    @abstractmethod
    def fit_decoder_scales(self, inputs: Inputs, curves: Tensor) -> Tensor:
        """Size the decoder to the data, and return its state before each day."""

    @abstractmethod
    def drive(self, covariates: Tensor) -> Tensor:
        """What (scenario, day, node, covariate) inputs say about each day, as (scenario, day, ...)."""

    @abstractmethod
    def loss(self, rows: Tensor, rolled: bool, prior: float) -> Tensor:
        """The objective on some scenarios, summed over members, with `prior` the weight of the penalty.

        Each day starts from the true state or, when `rolled`, from the member's own predictions.
        """

    @abstractmethod
    def paths(self, embedded: Embedded, members: slice | Tensor) -> Tensor:
        """Rollouts (member, scenario, day, output)."""

    @abstractmethod
    def infer_latents(self, embedded: Embedded, rows: Tensor) -> None:
        """Each member's posterior given its context among the scenarios `rows`, which `embedded` holds."""

    @abstractmethod
    def drawn_paths(self, embedded: Embedded, members: Tensor, pairs: int) -> Tensor:
        """Rollouts (member, 2 x pairs, scenario, day, output) under latent draws and their opposites."""

    def condition(self, inputs: Inputs, outputs: Tensor, means: Tensor, seen: Tensor) -> None:
        self.units.fit(outputs, means)
        curves = self.units.scaled(means)
        self.register_buffer("usual_start", curves[:, 0].mean(0))
        if inputs.covariates is not None:
            size, centre = torch.std_mean(inputs.covariates, dim=(0, 1, 2), correction=0)
            self.register_buffer("covariate_centre", centre)
            self.register_buffer("covariate_size", torch.where(size > 1e-6 * centre.abs(), size, 1.0))
        self.register_buffer("votes", curves.new_full((self.count, 1, 1, curves.shape[-1]), 1 / self.count))
        weights = self.units.error_weight(curves) * seen
        spread = ((curves - self.start(inputs)[:, None]) * weights).square().mean((0, 1)).sqrt()
        self.register_buffer("spread", spread + 1e-6)
        self.targets = Targets(inputs, curves, weights, self.fit_decoder_scales(inputs, curves))

    def closed_form_rows(self) -> Tensor:
        return spread_evenly(len(self.targets.curves), CLOSED_FORM_SCENARIOS, self.spread.device)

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
        """Standardised (scenario, day, covariate) means over the nodes."""
        return self.standardised(
            covariates.mean(2) if self.node_share is None else self.node_share @ covariates
        )

    def embed(self, inputs: Inputs) -> Embedded:
        drive = None
        if inputs.covariates is not None:
            drive = torch.cat([self.drive(part) for part in inputs.covariates.split(self.pass_size)])
        return Embedded(2 * inputs.features - 1, drive, self.start(inputs))

    def kernel_points(self, inputs: Inputs) -> Tensor:
        points = [inputs.features]
        if inputs.covariates is not None:
            points.append(self.pooled(inputs.covariates).mean(1) / 4)
        if inputs.initial_state is not None:
            points.append(self.units.even(self.start(inputs)) / len(self.spread) ** 0.5)
        return torch.cat(points, dim=-1)

    def even_start(self, embedded: Embedded) -> Tensor:
        """The kernel path models change from here, so that a known initial state is not relearnt."""
        return self.units.even(embedded.start)[:, None]

    def context_of(self, scenario_indices: Tensor) -> Tensor:
        """(member, scenario): whether the member may learn from the scenario."""
        probe = torch.arange(-self.count, PROBES, device=scenario_indices.device)[:, None]
        return scenario_indices % PROBES != probe

    def misfit(self, paths: Tensor, rows: Tensor, days: Tensor | slice = slice(None)) -> Tensor:
        """The negative log likelihood of a value with its noise scale profiled out, summed over members."""
        curves, weights = (part[rows][:, days] for part in (self.targets.curves, self.targets.weights))
        errors = (paths - curves) * (weights / self.spread)
        by_scenario = (errors.square() + HUBER_WIDTH**2).sqrt().mean(2)
        context = self.context_of(rows)[..., None]
        by_output = ((by_scenario * context).sum(1) + 1e-6) / (context.sum(1) + 1e-6)
        return by_output.log().mean(1).sum()

    def weigh(self, embedded: Embedded, rows: Tensor) -> None:
        """Members vote equally on each output, but for one that failed to fit even its training set."""
        errors = (self.paths(embedded, self.predicting) - self.targets.curves[rows]) * self.targets.weights[
            rows
        ]
        misfit = errors.abs().mean((1, 2), keepdim=True) + 1e-9
        votes = (1.25 * misfit.amin(0) / misfit).clamp(max=1) ** 4
        self.register_buffer("votes", votes / votes.sum(0))

    def mean_path(self, embedded: Embedded) -> Tensor:
        return (self.units.floored(self.paths(embedded, self.predicting)) * self.votes).sum(0)

    def doubts(self, embedded: Embedded, members: Tensor, pairs: int) -> Tensor:
        """How latent draws move each member's even curves: (member, 2 x pairs, scenario, day, output)."""
        drawn = self.units.even(self.drawn_paths(embedded, members, pairs))
        return drawn - self.units.even(self.paths(embedded, members))[:, None]

    def typical_log_error(self, predicted: Tensor, rows: Tensor) -> Tensor:
        """(output,), for predictions of the scenarios `rows`."""
        errors = ((predicted - self.targets.curves[rows]) * self.targets.weights[rows]).abs().mean(1)
        return (errors + 1e-3 * errors.mean(0) + 1e-12).log().mean(0)
