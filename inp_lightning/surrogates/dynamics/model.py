"""The default NP. docs/methods.md gives the design and how it differs from the paper's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError
from inp_lightning.nn.soap import SOAP
from inp_lightning.surrogates.base import Schedule, Surrogate, require_positive
from inp_lightning.surrogates.dynamics.cross_validation import cross_validate, dynamics_share
from inp_lightning.surrogates.dynamics.ensemble import (
    DRAW_PAIRS,
    TEACHER_FORCED_SHARE,
    Embedded,
    Ensemble,
    spread_evenly,
)
from inp_lightning.surrogates.dynamics.information import (
    REFERENCE_COUNT,
    DynamicsInformation,
    Information,
    KernelInformation,
)
from inp_lightning.surrogates.dynamics.kernel_path import KernelPath
from inp_lightning.surrogates.dynamics.latent import doubt_factor
from inp_lightning.surrogates.dynamics.members import Members
from inp_lightning.surrogates.dynamics.noise import NoiseModel, persistence_of, wandering
from inp_lightning.surrogates.dynamics.units import OutputUnits, replicate_means
from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.linear_gain import LinearGaussianGain


class NP(Surrogate):
    """A neural process that decodes dynamics. Covariates enter through a diffusion convolution."""

    default_schedule = Schedule(
        epochs=3,
        steps_per_epoch=100,
        patience=3,
        batch_scenarios=16,
        learning_rate=0.03,
        final_rate_fraction=0.01,
    )
    gain_kind = "latent"
    recurrent: ClassVar[bool] = False

    dynamics_share: Tensor
    doubt_scale: Tensor
    kernel_persistence: Tensor
    replicates_seen: Tensor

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
    ) -> None:
        sizes = {"members": members, "width": width, "features": features, "graph_width": graph_width}
        require_positive(**sizes, weight_penalty=weight_penalty)
        if members < 2:
            raise UserError(f"model.members is {members}. Give at least 2, so that they can disagree.")
        if gain_weighting not in ("predictions", "none"):
            raise UserError(f"model.gain_weighting is {gain_weighting!r}. Choose predictions or none.")
        super().__init__(
            problem, schedule, **sizes, weight_penalty=weight_penalty, gain_weighting=gain_weighting
        )
        self.warm_schedule = self.schedule
        self.has_tiny_steps = problem.graph is None
        self.members = Members(problem, members, width, features, graph_width, self.recurrent)
        self.kernel = KernelPath()
        self.noise = NoiseModel(problem.space.feature_count, len(problem.outputs))

    @property
    def leader(self) -> Ensemble:
        """The ensemble that predicts."""
        return self.members

    @property
    def learners(self) -> list[Ensemble]:
        """The ensembles that train in this round."""
        return [self.members]

    @property
    def units(self) -> OutputUnits:
        return self.leader.units

    @property
    def progress(self) -> float:
        return self.round_step / (self.schedule.epochs * self.schedule.steps_per_epoch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return SOAP(self.members.parameters(), lr=self.schedule.learning_rate)

    def _round_length(self, scenarios: int) -> float:
        """A factor on the schedule. A start from nothing trains longer, the more so the more there is to learn."""
        return 1 if len(self.trained_values) else min(max(scenarios / 16, 2), 12)

    def begin_round(self, runs: Runs) -> None:
        steps = round(self.warm_schedule.steps_per_epoch * self._round_length(len(runs)))
        self.schedule = replace(self.warm_schedule, steps_per_epoch=steps)
        super().begin_round(runs)

    def condition(self, runs: Runs) -> None:
        means, counts = replicate_means(runs.outputs)
        self.outputs, self.means, self.counts = (
            torch.tensor(array, dtype=torch.float32, device=self.device)
            for array in (runs.outputs, means, counts)
        )
        inputs = self.inputs(runs.scenarios)
        for ensemble in self.learners:
            ensemble.condition(inputs, self.outputs, self.means, self.counts > 0)

    def loss(self, scenario_indices: Tensor) -> Tensor:
        rolled = self.progress > TEACHER_FORCED_SHARE
        prior = self.settings["weight_penalty"] / len(self.means)
        losses = [ensemble.loss(scenario_indices, rolled, prior) for ensemble in self.learners]
        return torch.stack(losses).sum()

    def validation_error(self, runs: Runs) -> float:
        # The kernel path is fitted when the round ends, so until then the dynamics are judged alone.
        errors = []
        for ensemble in self.learners:
            with self.predicting():
                chunks = self.in_chunks(runs.scenarios, 8)
                parts = [ensemble.mean_path(ensemble.embed(chunk)) for chunk in chunks]
            curves = ensemble.units.unscaled(torch.cat(parts)).cpu().numpy()
            errors.append(float(np.nanmean(np.abs(curves[:, None] - runs.outputs))))
        return min(errors)

    def _blend(self, dynamics: Tensor, kernel_even: Tensor) -> Tensor:
        return torch.lerp(self.units.from_even(kernel_even), dynamics, self.dynamics_share)

    def _scaled_mean(self, inputs: Inputs, embedded: Embedded) -> Tensor:
        dynamics = self.leader.mean_path(embedded)
        change = self.kernel.mean(self.leader.kernel_points(inputs)).view_as(dynamics)
        return self._blend(dynamics, self.leader.even_start(embedded) + change)

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return self.units.unscaled(self._scaled_mean(inputs, self.leader.embed(inputs)))

    def end_round(self) -> None:
        with self.predicting(seed=len(self.means)):
            targets, rows = self.leader.targets, self.leader.closed_form_rows()
            inputs, counts = targets.inputs[rows], self.counts[rows]
            embedded = self.leader.embed(inputs)
            even = self.units.even(targets.curves[rows])
            deviations = self.units.even(self.units.scaled(self.outputs[rows])) - even[:, None]
            deviations *= torch.where(counts > 1, counts / (counts - 1), torch.nan).sqrt()[:, None]
            mean_noise = deviations.square().nanmean(1) / counts
            # Without replicates, the kernel path finds the noise itself, starting from a tenth of the spread.
            column_noise = mean_noise.nanmean(0)
            column_noise = torch.where(column_noise.isnan(), even.var(0, correction=0) / 10, column_noise)
            change = even - self.leader.even_start(embedded)
            self.kernel.fit(self.leader.kernel_points(inputs), change.flatten(1), column_noise.flatten())
            self.leader.weigh(embedded, rows)
            self.leader.infer_latents(embedded, rows)
            unseen = cross_validate(self.leader, self.kernel, embedded, rows)
            between = targets.inputs[rows[: self.leader.pass_size]]
            share = dynamics_share(self.leader, self.kernel, unseen, between)
            self.keep("dynamics_share", share)
            self.keep("kernel_persistence", persistence_of(even - unseen.kernel_even))
            errors = even - self.units.even(self._blend(unseen.dynamics, unseen.kernel_even))

            has_replicates = (counts > 1).any(0).any(0)
            deviations[:, 0] = torch.where(has_replicates | (counts == 0), deviations[:, 0], errors)
            means = self.means[rows][:, None]
            sizeable = means > torch.where(self.units.whole, 5.0, 0.05 * self.units.size)
            died_out = (self.outputs[rows] == 0) & sizeable & self.units.non_negative
            fitted = self.units.even(self._scaled_mean(inputs, embedded))
            self.noise.fit(embedded.static, fitted, deviations, died_out)
            noise = self.noise.size(embedded.static, fitted).square() / counts.clamp(min=1)
            lively = (targets.curves[rows] > 0.01) | ~self.units.non_negative
            doubt, rest = (
                share.square() * unseen.dynamics_doubt,
                noise + (1 - share).square() * unseen.kernel_doubt,
            )
            self.keep("doubt_scale", doubt_factor(errors, doubt, rest, lively & (counts > 0)))
            self.keep("replicates_seen", counts.amax((1, 2)).mean())

    def _doubtful_curves(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        """The even mean (scenario, day, output), and `count` draws of what it might truly be."""
        embedded = self.leader.embed(inputs)
        centre = self.units.even(self._scaled_mean(inputs, embedded))
        members = torch.arange(self.leader.count, device=self.device)
        pairs = min(-(-count // (2 * len(members))), DRAW_PAIRS)
        moves = self.leader.doubts(embedded, members, pairs).transpose(0, 1).flatten(0, 1)
        if count > len(moves):
            moves = moves - moves.median(0).values  # keeps the predicted median on the members' mean
        moves = moves[torch.randperm(max(count, len(moves)))[:count] % len(moves)].transpose(0, 1)
        unknown = self.kernel.unknown_share(self.leader.kernel_points(inputs))[:, None, None, None]
        kernel_size = (unknown * self.kernel.signal.view_as(centre[0]).to(centre)).sqrt()
        kernel_moves = kernel_size * wandering(moves.shape, self.kernel_persistence)
        return centre, centre[:, None] + torch.lerp(
            kernel_moves, self.doubt_scale * moves, self.dynamics_share
        )

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        centre, curves = self._doubtful_curves(inputs, count)
        points = self.leader.kernel_points(inputs).double()
        distances = torch.cdist(points / self.kernel.lengths, self.kernel.points / self.kernel.lengths)
        deviations, died_out = self.noise.draw(2 * inputs.features - 1, centre, distances, count)
        runs = self.units.unscaled(self.units.from_even(curves + deviations)).masked_fill(died_out, 0)
        return torch.where(self.units.whole, runs.round(), runs)

    def draw_given_latent(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        centre, curves = self._doubtful_curves(inputs, count)
        size = self.noise.size(2 * inputs.features - 1, centre)[:, None]
        mean, above = (self.units.unscaled(self.units.from_even(even)) for even in (curves, curves + size))
        return mean, (above - mean).maximum(size * size * self.units.size).clamp(min=1e-6 * self.units.size)

    def _information(self, reference: Inputs, replicate_ratio: float) -> Information:
        return DynamicsInformation(self.members, reference, replicate_ratio)

    def gain(self, candidates: Inputs, replicates: int) -> BatchGain:
        reference = candidates[
            spread_evenly(len(candidates), min(REFERENCE_COUNT, self.leader.pass_size), self.device)
        ]
        dynamics = self._information(reference, replicates / float(self.replicates_seen))
        points = self.leader.kernel_points(candidates)
        kernel_reference = points[spread_evenly(len(points), 2 * REFERENCE_COUNT, self.device)]
        kernel = KernelInformation(self.kernel, kernel_reference, dynamics.stakes.shape[-1])
        share = (self.dynamics_share * self.units.size).sum() / self.units.size.sum()

        def precisions_at(inputs: Inputs) -> Tensor:
            size = self.leader.pass_size
            parts = [
                dynamics.precisions(inputs[start : start + size]) for start in range(0, len(inputs), size)
            ]
            return torch.cat([torch.cat(parts), kernel.precisions(self.leader.kernel_points(inputs))], dim=1)

        stakes = None
        if self.settings["gain_weighting"] == "predictions":
            stakes = torch.cat(
                [share * _of_unit_trace(dynamics.stakes), (1 - share) * _of_unit_trace(kernel.stakes)]
            )
        return LinearGaussianGain(precisions_at(candidates), stakes, precisions_at)


def _of_unit_trace(blocks: Tensor) -> Tensor:
    return blocks / (blocks.diagonal(dim1=-2, dim2=-1).sum() + 1e-30)
