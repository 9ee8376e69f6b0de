"""The ensemble of dynamics decoders, which needs no covariates and no initial state."""

import math

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.nn.dynamics import DynamicsDecoder
from inp_lightning.nn.graph_embedding import GraphEmbedding
from inp_lightning.surrogates.dynamics.ensemble import PROBES, Embedded, Ensemble
from inp_lightning.surrogates.dynamics.latent import SMALLEST_ERROR, posterior_root
from inp_lightning.surrogates.inputs import Inputs

LONGEST_ROLLOUT = 64


class Members(Ensemble):
    latent_roots: Tensor
    step_errors: Tensor

    def __init__(
        self, problem: Problem, count: int, width: int, features: int, graph_width: int, recurrent: bool
    ) -> None:
        super().__init__(problem, count)
        covariates, graph = len(problem.covariates), problem.graph
        self.embedding = GraphEmbedding(graph, covariates, graph_width, recurrent) if covariates else None
        self.recurrent = recurrent
        self.attention = nn.Parameter(torch.zeros(covariates, 1)) if covariates else None
        drive = (2 + recurrent) * covariates + graph_width if covariates else 0
        sizes = (problem.space.feature_count, drive, len(problem.days), len(problem.outputs))
        self.decoder = DynamicsDecoder(count + PROBES, *sizes, width, features)

    def fit_decoder_scales(self, inputs: Inputs, curves: Tensor) -> Tensor:
        states = self.decoder.states_along(self.start(inputs), curves)
        self.decoder.fit_scales(states, curves, self.units.non_negative, inputs.initial_state is not None)
        return states

    def drive(self, covariates: Tensor) -> Tensor:
        assert self.embedding is not None and self.attention is not None
        standard, pooled = self.standardised(covariates), self.pooled(covariates)
        # The action may lie in a few nodes, so nodes also count by a learnt product of first-day covariates.
        logits = (self.first_logs(covariates) @ self.attention)[..., 0]
        shares = (logits if self.node_share is None else logits + self.node_share.log()).softmax(-1)
        attended = torch.einsum("sn,sdnc->sdc", shares, standard)
        parts = [pooled, self.embedding(standard), attended - pooled]
        if self.recurrent:
            # The decoder predicts changes, and these follow from changes in the covariates.
            parts.append(3 * attended.diff(dim=1, prepend=attended[:, :1]))
        return torch.cat([part.float() for part in parts], dim=-1)

    def loss(self, rows: Tensor, rolled: bool, prior: float) -> Tensor:
        targets = self.targets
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
        # One day's error is mostly noise, so against it the full penalty would shrink every weight to nothing.
        prior *= 1 if rolled else 0.1
        return self.misfit(paths, rows, days.flatten()) + prior * self.decoder.penalty()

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

    def infer_latents(self, embedded: Embedded, rows: Tensor) -> None:
        targets = self.targets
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

    def drawn_paths(self, embedded: Embedded, members: Tensor, pairs: int) -> Tensor:
        roots = self.latent_roots[members]
        latent = (roots @ torch.randn(*roots.shape[:-1], pairs, device=roots.device)).permute(0, 3, 1, 2)
        latent = torch.cat([latent, -latent], dim=1).flatten(0, 1)
        paths = self.paths(embedded, members.repeat_interleave(2 * pairs), latent)
        return paths.unflatten(0, (len(members), -1))
