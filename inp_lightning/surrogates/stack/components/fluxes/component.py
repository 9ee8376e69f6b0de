"""The ensemble of flux decoders, for simulators with covariates and a known initial state.

The latent is the fluxes' factors and feedback, linearised, with the linear map integrated out. A day is then
a linear observation of it, as in `latent.py`, but all outputs observe the same latent.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.nn.members import reciprocal
from inp_lightning.nn.time_grid import TimeGrid
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import CrossValidated, Settings
from inp_lightning.surrogates.stack.components.ensemble import EVERYONE, Embedded, Ensemble, member_folds
from inp_lightning.surrogates.stack.components.fluxes.decoder import FACTORS, Drivers, FluxDecoder
from inp_lightning.surrogates.stack.components.fluxes.node_shares import NodeShares
from inp_lightning.surrogates.stack.latent import (
    SMALLEST_ERROR,
    SMALLEST_PRIOR,
    by_deviation,
    covariance_root,
    leading_directions,
)

MOST_WEIGHTS_PER_FLUX = 150  # the latent's cost grows with the cube of this
MEMBERS_WITH_LATENT = 3
RIDGE = 3e-5
PRIOR_SHARE, SHARES_RIDGE = 0.1, 0.1  # of model.weight_penalty
STATIC_SCALE = 0.05  # parameters often act through the covariates, and would then only fit noise
LEAST_SQUARES_SHARE = 0.5
LEAST_SQUARES_RATE, ROLLOUT_RATE, WARM_UP_SHARE = 0.35, 0.1, 0.05
LATER_ROUND_LENGTH = 1.2
RANK = 48
DAY_STRIDE = 4  # for finding the directions only


@dataclass(frozen=True)
class Regression:
    """Each member's ridge regression of one day's changes on its regressors, over the days of its context."""

    regressors: Tensor
    solution: Tensor
    variances: Tensor


class Fluxes(Ensemble):
    """`absorbed` is the part of the latent's effect on the fluxes that a refitted linear map would undo."""

    label = "fluxes between the outputs"

    latent_roots: Tensor
    absorbed: Tensor
    weight_scale: Tensor

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        held_out: Sequence[int] | None = None,
        grid: TimeGrid | None = None,
    ) -> None:
        super().__init__(
            problem, settings, held_out or member_folds(settings.members, 1), grid or TimeGrid(problem.days)
        )
        covariates, members = len(problem.covariates), len(self.held_out)
        self.shares = NodeShares(members, problem.graph, covariates)
        exogenous = covariates + problem.space.feature_count
        self.decoder = FluxDecoder(members, exogenous, len(problem.outputs), settings.fluxes)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        weights = len(problem.outputs) + FACTORS * (len(problem.covariates) + problem.space.feature_count)
        has_inputs = bool(problem.covariates) and problem.has_initial_state
        return settings.fluxes > 0 and has_inputs and weights <= MOST_WEIGHTS_PER_FLUX

    def round_length(self, scenarios: int) -> float:
        return max(super().round_length(scenarios), LATER_ROUND_LENGTH)

    def rate_factor(self, progress: float) -> float:
        """Least squares converges before the rollouts begin. These then only refine, from a gentle start."""
        if progress <= LEAST_SQUARES_SHARE:
            return LEAST_SQUARES_RATE * min(1.0, 2.01 - 2 * progress / LEAST_SQUARES_SHARE)
        return ROLLOUT_RATE * min(1.0, (progress - LEAST_SQUARES_SHARE) / WARM_UP_SHARE)

    def fit_decoder_scales(self) -> None:
        curves = self.targets.curves
        self.states = states_along(self.start(self.targets.inputs), curves)
        self.decoder.fit_scales(self.states, curves, self.units.non_negative)
        level = self.units.error_weight(curves).median(-1).values
        self.register_buffer("weight_scale", level.square().mean().rsqrt())
        self.ridge = RIDGE / len(curves)
        # A day counts by the share of its outputs that were seen.
        self.row_weights = self.day_weights(curves) * self.targets.evidence.mean(-1)
        if self.is_trained:
            self._loosen()

    @torch.no_grad()
    def _loosen(self) -> None:
        """Go halfway back to a fresh start, or what was fitted to the first few scenarios would linger."""
        for weight in self.parameters():
            weight.mul_(0.5)
        self.decoder.start_gate.zero_()

    def exogenous(self, covariates: Tensor) -> Tensor:
        """(scenario, day, member, ...): the covariates where the action is, then how concentrated it is."""
        return self.shares.pool(self.first_logs(covariates), self.standardised(covariates), self.node_share)

    def _course(self, embedded: Embedded, members: slice) -> Drivers:
        assert embedded.exogenous is not None
        by_member = embedded.exogenous[:, :, members].permute(2, 0, 1, 3)
        static = STATIC_SCALE * embedded.static[:, None].expand(*by_member.shape[:3], -1)
        return Drivers(torch.cat([by_member[..., :-1], static], dim=-1), by_member[..., -1:], embedded.start)

    def day_weights(self, curves: Tensor) -> Tensor:
        """(scenario, day). All outputs share a day's weight, so that one regression serves them all."""
        return self.units.error_weight(curves).median(-1).values * self.weight_scale

    def _context_weights(self, rows: Tensor) -> Tensor:
        """(member, scenario x day, 1)."""
        return (self.row_weights[rows] * self.targets.context[:, rows, None]).flatten(1)[..., None]

    def _solve(self, regressors: Tensor, targets: Tensor) -> Tensor:
        """Ridge regression, with rows scaled so that their squares sum to a mean."""
        precise = regressors.double()
        products = precise.mT @ precise
        products.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(self.ridge)
        return torch.linalg.solve(products, precise.mT @ targets.double()).to(targets)

    def _regress(self, embedded: Embedded, rows: Tensor) -> Regression:
        states, weights = self.states[rows], self._context_weights(rows)
        weights = weights * _days_seen(weights).rsqrt()
        regressors = self.decoder.regressors(self._course(embedded, EVERYONE), states, EVERYONE) * weights
        changes = (self.targets.curves[rows] - states) * reciprocal(self.decoder.step_size)
        changes = changes.flatten(0, 1) * weights
        solution = self._solve(regressors.detach(), changes)  # at the optimum, no gradient passes through it
        variances = (regressors @ solution - changes).square().sum(1) + self.ridge * solution.square().sum(1)
        return Regression(regressors, solution, variances + SMALLEST_ERROR**2)

    @torch.no_grad()
    def settle(self) -> None:
        """Fix the linear map by least squares on all the runs, as the point from which rollouts correct it."""
        if self.decoder.whitening.any():
            return
        rows = self.closed_form_rows()
        fit = self._regress(self.embed(self.targets.inputs[rows]), rows)
        self.decoder.linear = fit.solution
        precise = fit.regressors.double()
        self.decoder.whitening = covariance_root(precise.mT @ precise, self.ridge).float()
        self.decoder.step_errors = fit.variances.sqrt()[:, None]

    def loss(self, rows: Tensor, progress: float) -> Tensor:
        is_rolled = progress > LEAST_SQUARES_SHARE
        if is_rolled:
            self.settle()
        embedded = self.embed(self.targets.inputs[rows])
        if is_rolled:
            misfit = self.decoder.rollout(self._course(embedded, EVERYONE), EVERYONE).misfit(
                self.likelihood(rows)
            )
        else:
            fit = self._regress(embedded, rows)
            self.decoder.linear = fit.solution  # for a validation before it settles
            misfit = fit.variances.log().mean(1).sum() / 2
        on_shares = SHARES_RIDGE * sum(weight.square().sum() for weight in self.shares.parameters())
        return misfit + PRIOR_SHARE * self.prior * (self.decoder.penalty() + on_shares)

    def information(self, reference: Inputs) -> "FluxInformation":
        return FluxInformation(self, reference)

    def finish(self) -> CrossValidated:
        self.settle()  # the round's best weights may come from before the rollouts
        self._infer_latents(self.closed_form_rows())
        return super().finish()

    def paths(self, embedded: Embedded, members: slice) -> Tensor:
        return self.decoder.roll(self._course(embedded, members), members)

    def _regressors_and_design(
        self, member: int, embedded: Embedded, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        one = slice(member, member + 1)
        course = self._course(embedded, one)
        return self.decoder.regressors(course, states, one)[0], self.decoder.design(member, course, states)

    def into_outputs(self, member: int) -> Tensor:
        """(flux, output): the change that a unit of each flux makes, in units of the usual change."""
        return self.decoder.mixing(slice(member, member + 1))[0, -self.decoder.fluxes :]

    def flux_precision(self, member: int) -> Tensor:
        """(flux, flux): how sharply a day's outputs measure that day's fluxes."""
        visible = self.into_outputs(member) / self.decoder.step_errors[member]
        return visible @ visible.T

    def _infer_latents(self, rows: Tensor) -> None:
        embedded, roots, absorbed = self.embed(self.targets.inputs[rows]), [], []
        for member, weights in enumerate(self._context_weights(rows)[:MEMBERS_WITH_LATENT]):
            regressors, design = self._regressors_and_design(member, embedded, self.states[rows])
            shared = torch.kron(self.flux_precision(member), design.new_ones(2 * design.shape[-1:]))
            regressors, design = regressors * weights, design.flatten(1) * weights
            to_mean = _days_seen(weights).rsqrt()
            absorbed.append(self._solve(regressors * to_mean, design * to_mean))
            left = design - regressors @ absorbed[-1]
            prior_variance = self.decoder.factors[member].square().mean() + SMALLEST_PRIOR
            roots.append(covariance_root(left.T @ left * shared, 1 / prior_variance).to(design))
        self.register_buffer("latent_roots", torch.stack(roots))
        self.register_buffer("absorbed", torch.stack(absorbed))

    def design(self, member: int, embedded: Embedded, path: Tensor) -> Tensor:
        """How the fluxes along a path depend on the latent, once the linear map has made up for what it can.

        It is (scenario, day, flux, weight).
        """
        regressors, design = self._regressors_and_design(member, embedded, states_along(embedded.start, path))
        return (design - (regressors @ self.absorbed[member]).view_as(design)).unflatten(0, path.shape[:2])

    def moved_paths(self, member: int, embedded: Embedded, latents: Tensor) -> Tensor:
        """Rollouts (draw, scenario, day, output) under (flux x weight, draw) changes to the latent."""
        one = slice(member, member + 1)
        design = self.design(member, embedded, self.paths(embedded, one)[0])
        fluxes = torch.einsum("sdfw,fwr->rsdf", design, latents.unflatten(0, design.shape[2:]))
        perturbations = fluxes @ (self.into_outputs(member) * self.decoder.step_size)
        return self.decoder.roll(self._course(embedded, one), one, perturbations)


def _days_seen(weights: Tensor) -> Tensor:
    return (weights > 0).sum(-2, keepdim=True).clamp(min=1)


def states_along(start: Tensor, curves: Tensor) -> Tensor:
    return torch.cat([start[:, None], curves[:, :-1]], dim=1)


class FluxInformation:
    """What a scenario says about the flux decoder's latent, along its predicted path.

    One block for each of the first few members, since each has its own idea of what the fluxes are.
    """

    def __init__(self, fluxes: Fluxes, reference: Inputs) -> None:
        self.fluxes, embedded = fluxes, fluxes.embed(reference)
        self.bases, weights = [], []
        for member, root in enumerate(fluxes.latent_roots[:MEMBERS_WITH_LATENT]):
            path = fluxes.paths(embedded, slice(member, member + 1))[0]
            rows = self._observed(member, embedded, root, every=DAY_STRIDE).flatten(0, 1)
            self.bases.append(root @ leading_directions(rows[None], RANK)[0])
            effects = by_deviation((fluxes.moved_paths(member, embedded, self.bases[-1]) - path).flatten(2))
            weights.append(effects.flatten(1) @ effects.flatten(1).T)
        self.weights = torch.stack(weights)

    def _observed(self, member: int, embedded: Embedded, basis: Tensor, every: int = 1) -> Tensor:
        """(scenario, day x flux, direction): observations of the latent, each with noise of deviation 1."""
        path = self.fluxes.paths(embedded, slice(member, member + 1))[0]
        design = self.fluxes.design(member, embedded, path) * self.fluxes.day_weights(path)[..., None, None]
        moves = torch.einsum("sdfw,fwr->sdfr", design[:, ::every], basis.unflatten(0, design.shape[2:]))
        values, vectors = torch.linalg.eigh(self.fluxes.flux_precision(member))
        return ((vectors * values.clamp(min=0).sqrt()).T @ moves).flatten(1, 2)

    def precisions(self, inputs: Inputs) -> Tensor:
        embedded = self.fluxes.embed(inputs)
        rows = torch.stack(
            [self._observed(member, embedded, basis) for member, basis in enumerate(self.bases)], 1
        )
        return rows.mT @ rows
