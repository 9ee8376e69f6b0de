"""Version 1's predictions: one ensemble of dynamics, blended with a Gaussian process. Buffers keep its names."""

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.nn.time_grid import TimeGrid
from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import Settings
from inp_lightning.surrogates.stack.components.ensemble import Embedded
from inp_lightning.surrogates.stack.components.fluxes.component import Fluxes
from inp_lightning.surrogates.stack.components.observed_state.component import ObservedState
from inp_lightning.surrogates.stack.folds import NO_FOLD
from inp_lightning.surrogates.stack.gain.information import decoder_gain
from inp_lightning.surrogates.stack.uncertainty.autoregressive import ar1_noise, progress_through
from inp_lightning.surrogates.stack.version_1.kernel import SharedKernel
from inp_lightning.surrogates.stack.version_1.noise import Noise

FOLDS = [0, 1, 2]
DRAW_PAIRS = 8


class Version1(nn.Module):
    dynamics_share: Tensor
    doubt_scale: Tensor
    kernel_persistence: Tensor
    replicates_seen: Tensor
    leading: Tensor

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__()
        count, days = settings.members, len(problem.days)
        self.members = ObservedState(
            problem, settings, [NO_FOLD] * count + FOLDS, TimeGrid(range(days), days)
        )
        self.flows = None
        if Fluxes.suits(problem, settings):
            self.flows = Fluxes(problem, settings, [NO_FOLD] * 2 * count + FOLDS, self.members.grid)
        self.kernel, self.noise = SharedKernel(), Noise()

    @property
    def selected(self) -> ObservedState | Fluxes:
        return self.flows if self.flows is not None and self.leading else self.members

    @property
    def predicting(self) -> slice:
        return slice(0, len(self.selected.held_out) - len(FOLDS))

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return self.selected.units.unscaled(self._scaled_mean(inputs, self.selected.embed(inputs)))

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        units, (centre, curves) = self.selected.units, self._draw_curves(inputs, count)
        shapes, died_out = self.noise.borrow(
            progress_through(centre), self.kernel.distances(self._points(inputs)), count
        )
        size = self.noise.size(2 * inputs.features - 1, centre)[:, None]
        runs = units.decode(curves + shapes * size).masked_fill(died_out, 0)
        return torch.where(units.whole, runs.round(), runs)

    def draw_given_latent(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        centre, curves = self._draw_curves(inputs, count)
        return self.selected.units.moments(curves, self.noise.size(2 * inputs.features - 1, centre)[:, None])

    def gain(self, candidates: Inputs, replicates: int, is_weighted: bool) -> BatchGain:
        return decoder_gain(self.selected, candidates, replicates / float(self.replicates_seen), is_weighted)

    def component_weights(self) -> dict[str, np.ndarray]:
        return {}

    def _points(self, inputs: Inputs) -> Tensor:
        selected, points = self.selected, [inputs.features]
        if inputs.covariates is not None:
            points.append(selected.pooled(inputs.covariates).mean(1) / 4)
        if inputs.initial_state is not None:
            points.append(selected.units.encode(inputs.initial_state) / inputs.initial_state.shape[1] ** 0.5)
        return torch.cat(points, dim=-1)

    def _scaled_mean(self, inputs: Inputs, embedded: Embedded) -> Tensor:
        selected, units = self.selected, self.selected.units
        dynamics = (
            units.floored(selected.paths(embedded, self.predicting)) * selected.get_buffer("votes")
        ).sum(0)
        change = self.kernel.mean(self._points(inputs)).view_as(dynamics)
        return units.from_stabilised(units.stabilised(embedded.start)[:, None] + change).lerp(
            dynamics, self.dynamics_share
        )

    def _draw_curves(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        """The stabilised mean (scenario, day, output), and `count` epistemic draws of it."""
        embedded, stabilised = self.selected.embed(inputs), self.selected.units.stabilised
        centre = stabilised(self._scaled_mean(inputs, embedded))
        pairs = min(-(-count // (2 * self.predicting.stop)), DRAW_PAIRS)
        moves = (
            stabilised(self._drawn_paths(embedded, pairs))
            - stabilised(self.selected.paths(embedded, self.predicting))[:, None]
        )
        moves = moves.transpose(0, 1).flatten(0, 1)
        if count > len(moves):
            moves = moves - moves.median(0).values  # keeps the predicted median on the members' mean
        moves = moves[torch.randperm(max(count, len(moves)))[:count] % len(moves)].transpose(0, 1)
        unknown = self.kernel.unknown_share(self._points(inputs))[:, None, None, None]
        size = (unknown * self.kernel.signal.view_as(centre[0]).to(centre)).sqrt()
        by_kernel = size * ar1_noise(moves.shape, self.kernel_persistence)
        return centre, centre[:, None] + by_kernel.lerp(self.doubt_scale * moves, self.dynamics_share)

    def _drawn_paths(self, embedded: Embedded, pairs: int) -> Tensor:
        """Rollouts (member, 2 x pairs, scenario, day, output) under latent draws and their opposites."""
        selected = self.selected
        roots = selected.latent_roots[self.predicting]
        latents = roots @ torch.randn(*roots.shape[:-1], pairs, device=roots.device)
        latents = torch.cat([latents, -latents], dim=-1)
        if isinstance(selected, Fluxes):
            return torch.stack(
                [selected.moved_paths(member, embedded, own) for member, own in enumerate(latents)]
            )
        members = torch.arange(len(roots), device=roots.device).repeat_interleave(2 * pairs)
        return selected.paths(embedded, members, latents.movedim(-1, 1).flatten(0, 1)).unflatten(
            0, (len(roots), -1)
        )
