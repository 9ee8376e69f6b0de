"""The ensemble of observed-state decoders, which wins where the outputs show most of the system."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.nn.graph.embedding import GraphEmbedding
from inp_lightning.nn.members import clip_by_member
from inp_lightning.nn.time_grid import TimeGrid
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import CrossValidated, Settings
from inp_lightning.surrogates.stack.components.ensemble import EVERYONE, Embedded, Ensemble, member_folds
from inp_lightning.surrogates.stack.components.fluxes.component import Fluxes
from inp_lightning.surrogates.stack.components.observed_state.decoder import (
    CLOCK_SPARSITY,
    ObservedStateDecoder,
    Rule,
)
from inp_lightning.surrogates.stack.latent import (
    SMALLEST_ERROR,
    SMALLEST_PRIOR,
    by_deviation,
    leading_directions,
    posterior_root,
)

FEWEST_DAYS, MOST_OUTPUTS = 3, 48
LONGEST_ROLLOUT = 64
TEACHER_FORCED_SHARE = 0.5
# One day's error is mostly noise, so against it the full penalty would shrink every weight to nothing.
TEACHER_FORCED_PRIOR = 0.1
CHANGE_SCALE, INPUT_TOTAL_SCALE = 3, 3
FIRST = slice(0, 1)
RANK, RANK_FOR_MANY_OUTPUTS, MANY_OUTPUTS = 32, 16, 8
MOST_ROWS = 2048


class ObservedState(Ensemble):
    """The latent is the decoder's last layer. Only the members that see every scenario predict.

    They share a graph embedding and an attention over the nodes. Those learn from every scenario, so the fold
    members go without them.
    """

    label = "dynamics in the outputs"
    is_causal = True

    latent_roots: Tensor
    step_errors: Tensor
    first_inputs: Tensor

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        held_out: Sequence[int] | None = None,
        grid: TimeGrid | None = None,
    ) -> None:
        self.count, self.recurrent = settings.members, settings.recurrent
        super().__init__(
            problem, settings, held_out or member_folds(self.count, 1), grid or TimeGrid(problem.days)
        )
        self.predicting = slice(0, self.count)
        covariates, width = len(problem.covariates), settings.graph_width
        self.has_initial_state = problem.has_initial_state
        # A step through a graph is costly, and where the fluxes suit they usually win.
        self.is_costly = problem.graph is not None and Fluxes.suits(problem, settings)
        self.embedding = (
            GraphEmbedding(problem.graph, covariates, width, self.recurrent) if covariates else None
        )
        self.attention = nn.Parameter(torch.zeros(covariates, 1)) if covariates else None
        exogenous = ((2 + self.recurrent) * covariates + width if covariates else 0) + 2 * settings.inputs
        sizes = (problem.space.feature_count, exogenous, self.grid.steps, len(problem.outputs))
        self.decoder = ObservedStateDecoder(len(self.held_out), *sizes, settings.width, settings.features)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        return len(problem.days) >= FEWEST_DAYS and len(problem.outputs) <= MOST_OUTPUTS

    def clip_gradients(self) -> None:
        clip_by_member(self.decoder.parameters())
        if self.embedding is not None and self.attention is not None:
            shared = [
                weight for weight in (*self.embedding.parameters(), self.attention) if weight.grad is not None
            ]
            nn.utils.clip_grad_norm_(shared, 1.0)
            for weight in shared:
                cast(Tensor, weight.grad).nan_to_num_(0, 0, 0)

    def fit_decoder_scales(self) -> None:
        curves, timed = self.targets.curves, self.targets.inputs.timed
        if timed is not None:
            self.register_buffer("first_inputs", timed[:, 0].mean(0))
        self.states = self.decoder.states_along(self.start(self.targets.inputs), curves)
        self.decoder.fit_scales(self.states, curves, self.units.non_negative, self.has_initial_state)

    def exogenous(self, covariates: Tensor) -> Tensor:
        """(scenario, step, full members' and then fold members', input)."""
        assert self.embedding is not None and self.attention is not None
        standard, pooled = self.standardised(covariates), self.pooled(covariates)
        # The action may lie in a few nodes, so nodes also count by a learnt product of first-day covariates.
        logits = (self.first_logs(covariates) @ self.attention)[..., 0]
        shares = (logits if self.node_share is None else logits + self.node_share.log()).softmax(-1)
        learnt = self.embedding(standard), torch.einsum("sn,sdnc->sdc", shares, standard)
        versions = []
        for embedding, attended in (learnt, (torch.zeros_like(learnt[0]), pooled)):
            parts = [pooled, embedding, attended - pooled]
            if self.recurrent:
                # The decoder predicts changes, and these follow from changes in the covariates.
                parts.append(CHANGE_SCALE * attended.diff(dim=1, prepend=attended[:, :1]))
            versions.append(torch.cat(parts, dim=-1))
        return torch.stack(versions, dim=2)

    def rule(self, embedded: Embedded, members: slice | Tensor, latent: Tensor | None = None) -> Rule:
        exogenous = embedded.exogenous
        if exogenous is not None:
            is_fold_member = torch.arange(len(self.held_out), device=exogenous.device)[members] >= self.count
            exogenous = exogenous.permute(2, 0, 1, 3)[is_fold_member.long()]
        if embedded.timed is not None:
            # This decoder has no hidden state in which to add up an input, as vaccination needs.
            totals = (embedded.timed - self.first_inputs).cumsum(1) * (
                INPUT_TOTAL_SCALE / embedded.timed.shape[1]
            )
            timed = self.grid.causally_onto_steps(torch.cat([embedded.timed, totals], dim=-1))
            timed = timed.expand(len(self.decoder.last[members]), -1, -1, -1)
            exogenous = timed if exogenous is None else torch.cat([exogenous, timed], dim=-1)
        return self.decoder.rule(embedded.static, exogenous, members, latent)

    def loss(self, rows: Tensor, progress: float) -> Tensor:
        """Each day starts from the true state at first, and later from the member's own predictions."""
        steps, is_rolled = self.grid.steps, progress > TEACHER_FORCED_SHARE
        length = math.ceil(steps / math.ceil(steps / LONGEST_ROLLOUT)) if is_rolled else 1
        rule = self.rule(self.embed(self.targets.inputs[rows]), EVERYONE)
        rollout = self.decoder.rollout(rule, self.states[rows, ::length], length)
        prior = self.prior * (1 if is_rolled else TEACHER_FORCED_PRIOR)
        return rollout.misfit(self.likelihood(rows)) + prior * self._penalty()

    def _penalty(self) -> Tensor:
        """An input's total, like the calendar, goes unused unless the data call for it."""
        if not self.input_count:
            return self.decoder.penalty()
        on_totals = cast(Tensor, self.decoder.from_exogenous)[:, -self.input_count :].norm(dim=-1).sum()
        return self.decoder.penalty() + CLOCK_SPARSITY * on_totals

    def paths(self, embedded: Embedded, members: slice | Tensor, latent: Tensor | None = None) -> Tensor:
        start = self.decoder.first_state(embedded.start)[:, None]
        return self.decoder.roll(self.rule(embedded, members, latent), start, self.grid.steps)

    def design(self, embedded: Embedded, path: Tensor) -> Tensor:
        """How each day of the first member's path depends on its latent: (output, scenario, step, weight)."""
        return self.decoder.design(
            self.rule(embedded, FIRST), self.decoder.states_along(embedded.start, path)
        )

    def information(self, reference: Inputs) -> "ObservedStateInformation":
        return ObservedStateInformation(self, reference)

    def finish(self) -> CrossValidated:
        self._infer_latent(self.closed_form_rows())
        return super().finish()

    def _infer_latent(self, rows: Tensor) -> None:
        """The first member's posterior."""
        curves, embedded = self.targets.curves[rows], self.embed(self.targets.inputs[rows])
        weights = self.units.error_weight(curves) * self.targets.evidence[rows]
        steps = self.decoder.roll(self.rule(embedded, FIRST), self.states[rows], 1)[0]
        variance = ((steps - curves) * weights).square().sum((0, 1)) / (weights > 0).sum((0, 1)).clamp(min=1)
        errors = variance.sqrt() + SMALLEST_ERROR * self.decoder.step_size + 1e-9
        design = self.design(embedded, curves) * (weights / errors).permute(2, 0, 1)[..., None]
        root = posterior_root(design.flatten(1, 2), self.decoder.last[0].square().mean() + SMALLEST_PRIOR)
        self.register_buffer("latent_roots", root[None])
        self.register_buffer("step_errors", errors[None])


class ObservedStateInformation:
    """What a scenario says about the observed-state decoder's latent, along its predicted path.

    One block for each output, of the directions that the candidates say most about.
    """

    def __init__(self, component: ObservedState, reference: Inputs) -> None:
        self.component = component
        root, decoder, embedded = component.latent_roots[0], component.decoder, component.embed(reference)
        start = decoder.first_state(embedded.start)[None, :, None]
        with torch.enable_grad():
            added = root.new_zeros(len(reference), decoder.days, len(root), requires_grad=True)
            path = decoder.roll_stepwise(component.rule(embedded, FIRST), start, decoder.days, added)[0]
            # One random projection per scenario gives J' J in expectation, for a single backward pass.
            (adjoint,) = torch.autograd.grad((path * torch.randn_like(path).sign()).sum(), added)
        path = path.detach()
        design = component.design(embedded, path)
        rows = self._observed(design, path).flatten(1, 2)
        stride = max(rows.shape[1] // MOST_ROWS, 1) | 1
        rank = RANK if len(root) <= MANY_OUTPUTS else RANK_FOR_MANY_OUTPUTS
        self.basis = root @ leading_directions(rows[:, ::stride] @ root, rank)
        effects = by_deviation((adjoint.permute(2, 0, 1)[:, :, None] @ design)[:, :, 0] @ self.basis)
        self.weights = effects.mT @ effects

    def _observed(self, design: Tensor, path: Tensor) -> Tensor:
        weight = self.component.units.error_weight(path) / self.component.step_errors[0]
        return design * weight.permute(2, 0, 1)[..., None]

    def precisions(self, inputs: Inputs) -> Tensor:
        embedded = self.component.embed(inputs)
        path = self.component.paths(embedded, FIRST)[0]
        design = self.component.design(embedded, path)
        projected = (design.flatten(1, 2) @ self.basis).unflatten(1, design.shape[1:3])
        rows = self._observed(projected, path).transpose(0, 1)
        return rows.mT @ rows
