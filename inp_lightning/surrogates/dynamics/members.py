"""The decoder's members with their inputs and training set: all of the dynamics path, in scaled units."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.nn.dynamics import DynamicsDecoder
from inp_lightning.nn.graph_embedding import GraphEmbedding
from inp_lightning.surrogates.dynamics.latent import SMALLEST_ERROR, posterior_root
from inp_lightning.surrogates.dynamics.units import OutputUnits
from inp_lightning.surrogates.inputs import Inputs

PROBES = 3
DRAW_PAIRS = 8
LONGEST_ROLLOUT = 64
HUBER_WIDTH = 0.015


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


class Members(nn.Module):
    """The first `count` members see every scenario and predict. Each of the probes after them has a third of
    the scenarios as its target set and never trains on it, which measures the error on new scenarios.
    """

    usual_start: Tensor
    spread: Tensor
    covariate_centre: Tensor
    covariate_size: Tensor
    node_share: Tensor | None
    votes: Tensor
    latent_roots: Tensor
    step_errors: Tensor

    def __init__(
        self, problem: Problem, count: int, width: int, features: int, graph_width: int, recurrent: bool
    ) -> None:
        super().__init__()
        self.predicting = slice(0, count)
        self.count = count
        self.units = OutputUnits()
        covariates, graph = len(problem.covariates), problem.graph
        self.embedding = GraphEmbedding(graph, covariates, graph_width, recurrent) if covariates else None
        share = torch.tensor(graph.node_weight / graph.node_weight.sum()).float() if graph else None
        self.register_buffer("node_share", share, persistent=False)
        self.recurrent = recurrent
        self.attention = nn.Parameter(torch.zeros(covariates, 1)) if covariates else None
        drive = (2 + recurrent) * covariates + graph_width if covariates else 0
        sizes = (problem.space.feature_count, drive, len(problem.days), len(problem.outputs))
        self.decoder = DynamicsDecoder(count + PROBES, *sizes, width, features)

    def fit_scales(self, inputs: Inputs, outputs: Tensor, means: Tensor, seen: Tensor) -> Targets:
        self.units.fit(outputs, means)
        curves = self.units.scaled(means)
        self.register_buffer("usual_start", curves[:, 0].mean(0))
        if inputs.covariates is not None:
            size, centre = torch.std_mean(inputs.covariates, dim=(0, 1, 2), correction=0)
            self.register_buffer("covariate_centre", centre)
            self.register_buffer("covariate_size", torch.where(size > 1e-6 * centre.abs(), size, 1.0))
        self.register_buffer("votes", curves.new_full((self.count, 1, 1, curves.shape[-1]), 1 / self.count))
        start = self.start(inputs)
        states = self.decoder.states_along(start, curves)
        self.decoder.fit_scales(states, curves, self.units.non_negative, inputs.initial_state is not None)
        weights = self.units.error_weight(curves) * seen
        spread = ((curves - start[:, None]) * weights).square().mean((0, 1)).sqrt()
        self.register_buffer("spread", spread + 1e-6)
        return Targets(inputs, curves, weights, states)

    def start(self, inputs: Inputs) -> Tensor:
        if inputs.initial_state is None:
            return self.usual_start.expand(len(inputs), -1)
        return self.units.scaled(inputs.initial_state)

    def pooled(self, covariates: Tensor) -> Tensor:
        """Standardised (scenario, day, covariate) means over the nodes."""
        means = covariates.mean(2) if self.node_share is None else self.node_share @ covariates
        return (means - self.covariate_centre) / self.covariate_size

    def embed(self, inputs: Inputs) -> Embedded:
        drive = None if inputs.covariates is None else self._drive(inputs.covariates)
        return Embedded(2 * inputs.features - 1, drive, self.start(inputs))

    def _drive(self, covariates: Tensor) -> Tensor:
        """What (scenario, day, node, covariate) inputs say about each day, as (scenario, day, drive)."""
        assert self.embedding is not None and self.attention is not None
        standard, pooled = (covariates - self.covariate_centre) / self.covariate_size, self.pooled(covariates)
        # The action may lie in a few nodes, so nodes also count by a learnt product of first-day covariates.
        logits = ((covariates[:, 0].abs() + 1e-6 * self.covariate_size).log() @ self.attention)[..., 0]
        shares = (logits if self.node_share is None else logits + self.node_share.log()).softmax(-1)
        attended = torch.einsum("sn,sdnc->sdc", shares, standard)
        parts = [pooled, self.embedding(standard), attended - pooled]
        if self.recurrent:
            # The decoder predicts changes, and these follow from changes in the covariates.
            parts.append(3 * attended.diff(dim=1, prepend=attended[:, :1]))
        return torch.cat([part.float() for part in parts], dim=-1)

    def kernel_points(self, inputs: Inputs) -> Tensor:
        points = [inputs.features]
        if inputs.covariates is not None:
            points.append(self.pooled(inputs.covariates).mean(1) / 4)
        if inputs.initial_state is not None:
            points.append(self.units.even(self.start(inputs)) / self.decoder.outputs**0.5)
        return torch.cat(points, dim=-1)

    def even_start(self, embedded: Embedded) -> Tensor:
        """The kernel path models change from here, so that a known initial state is not relearnt."""
        return self.units.even(embedded.start)[:, None]

    def context_of(self, scenario_indices: Tensor) -> Tensor:
        """(member, scenario): whether the member may learn from the scenario."""
        probe = torch.arange(-self.count, PROBES, device=scenario_indices.device)[:, None]
        return scenario_indices % PROBES != probe

    def misfit(self, targets: Targets, rows: Tensor, rolled: bool) -> Tensor:
        """The negative log likelihood of a value with its noise scale profiled out, summed over members.

        Each day starts from the true state or, when `rolled`, from the member's own predictions.
        """
        embedded = self.embed(targets.inputs[rows])
        horizon = targets.curves.shape[1]
        segments = math.ceil(horizon / LONGEST_ROLLOUT) if rolled else horizon
        length = math.ceil(horizon / segments)
        starts = torch.linspace(0, horizon - length, segments, device=rows.device).round().long()
        days = starts[:, None] + torch.arange(length, device=rows.device)
        # Rounding errors compound along a rollout, so mixed precision stops at the graph embedding.
        with torch.autocast(rows.device.type, enabled=False):
            everyone = slice(None)
            schedule = self.decoder.schedule_of(embedded.static, embedded.drive, everyone)
            paths = self.decoder.roll_segments(
                self.decoder.rule(everyone), schedule, targets.states[rows], days
            )
        curves, weights = (part[rows][:, days.flatten()] for part in (targets.curves, targets.weights))
        errors = (paths - curves) * (weights / self.spread)
        by_scenario = (errors.square() + HUBER_WIDTH**2).sqrt().mean(2)
        context = self.context_of(rows)[..., None]
        by_output = ((by_scenario * context).sum(1) + 1e-6) / (context.sum(1) + 1e-6)
        return by_output.log().mean(1).sum()

    def paths(
        self,
        embedded: Embedded,
        members: slice | Tensor,
        latent: Tensor | None = None,
        nudges: Tensor | None = None,
    ) -> Tensor:
        """Rollouts (member, scenario, day, output), with (member, output, weight) added to the last layer."""
        offset = None if latent is None else self.decoder.as_last_layer(latent)
        schedule = self.decoder.schedule_of(embedded.static, embedded.drive, members)
        return self.decoder.roll_from_start(
            self.decoder.rule(members, offset), schedule, embedded.start, nudges
        )

    def design(self, member: int, embedded: Embedded, states: Tensor) -> Tensor:
        schedule = self.decoder.schedule_of(embedded.static, embedded.drive, slice(member, member + 1))
        return self.decoder.design(member, schedule[0], states)

    def weigh(self, embedded: Embedded, targets: Targets, rows: Tensor) -> None:
        """Members vote equally on each output, but for one that failed to fit even its training set."""
        errors = (self.paths(embedded, self.predicting) - targets.curves[rows]) * targets.weights[rows]
        misfit = errors.abs().mean((1, 2), keepdim=True) + 1e-9
        votes = (1.25 * misfit.amin(0) / misfit).clamp(max=1) ** 4
        self.register_buffer("votes", votes / votes.sum(0))

    def infer_latents(self, embedded: Embedded, targets: Targets, rows: Tensor) -> None:
        """Each member's posterior given its context among the scenarios `rows`, which `embedded` holds."""
        curves, weights, states = targets.curves[rows], targets.weights[rows], targets.states[rows]
        days = torch.arange(curves.shape[1], device=rows.device)[:, None]
        roots, step_errors = [], []
        for member, context in enumerate(self.context_of(rows)):
            one = slice(member, member + 1)
            schedule = self.decoder.schedule_of(embedded.static, embedded.drive, one)
            steps = self.decoder.roll_segments(self.decoder.rule(one), schedule, states, days)[0]
            known = weights * context[:, None, None]
            variance = ((steps - curves) * known).square().sum((0, 1)) / (known > 0).sum((0, 1)).clamp(min=1)
            step_errors.append(variance.sqrt() + SMALLEST_ERROR * self.decoder.step_size + 1e-9)
            design = (
                self.design(member, embedded, states) * (known / step_errors[-1]).permute(2, 0, 1)[..., None]
            )
            roots.append(
                posterior_root(design.flatten(1, 2), self.decoder.last[member].square().mean() + 1e-4)
            )
        self.register_buffer("latent_roots", torch.stack(roots))
        self.register_buffer("step_errors", torch.stack(step_errors))

    def doubts(self, embedded: Embedded, members: Tensor, pairs: int) -> Tensor:
        """How latent draws move each member's even curves: (member, 2 x pairs, scenario, day, output)."""
        roots = self.latent_roots[members]
        latent = (roots @ torch.randn(*roots.shape[:-1], pairs, device=roots.device)).permute(0, 3, 1, 2)
        latent = torch.cat([latent, -latent], dim=1).flatten(0, 1)
        even = self.units.even(self.paths(embedded, members.repeat_interleave(2 * pairs), latent))
        even = even.unflatten(0, (len(members), -1))
        return even - self.units.even(self.paths(embedded, members))[:, None]
