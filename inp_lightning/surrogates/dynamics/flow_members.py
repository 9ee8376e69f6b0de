"""The ensemble of flow decoders, for simulators with covariates and a known initial state.

The latent is the flows' factors and feedback, linearised, with the linear map integrated out. A day is then
a linear observation of it, as in `latent.py`, but all outputs observe the same latent.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.nn.dynamics import reciprocal
from inp_lightning.nn.flows import Course, FlowDecoder
from inp_lightning.nn.node_shares import NodeShares, concentration
from inp_lightning.surrogates.dynamics.ensemble import PROBES, Embedded, Ensemble
from inp_lightning.surrogates.dynamics.latent import SMALLEST_ERROR, covariance_root
from inp_lightning.surrogates.inputs import Inputs

RIDGE = 3e-5
PRIOR_SHARE = 0.1  # of model.weight_penalty
STATIC_LOUDNESS = 0.05  # parameters often act through the covariates, and would then only fit noise
EVERYONE = slice(None)


@dataclass(frozen=True)
class Regression:
    """Each member's ridge regression of one day's changes on its regressors, over the days of its context."""

    regressors: Tensor
    solution: Tensor
    variances: Tensor


class FlowMembers(Ensemble):
    """`absorbed` is the part of the latent's effect on the flows that a refitted linear map would undo."""

    latent_roots: Tensor
    absorbed: Tensor
    weight_scale: Tensor

    def __init__(self, problem: Problem, count: int, flows: int) -> None:
        super().__init__(problem, count)
        covariates = len(problem.covariates)
        self.shares = NodeShares(count + PROBES, problem.graph, covariates)
        drive = covariates + problem.space.feature_count
        self.decoder = FlowDecoder(count + PROBES, drive, len(problem.outputs), flows)

    def fit_decoder_scales(self, inputs: Inputs, curves: Tensor) -> Tensor:
        states = states_along(self.start(inputs), curves)
        self.decoder.fit_scales(states, curves, self.units.non_negative)
        level = self.units.error_weight(curves).median(-1).values
        self.register_buffer("weight_scale", level.square().mean().rsqrt())
        self.ridge = RIDGE / len(curves)
        return states

    @torch.no_grad()
    def loosen(self) -> None:
        """Go halfway back to a fresh start, or what was fitted to the first few scenarios would linger."""
        for weight in self.parameters():
            weight.mul_(0.5)
        self.decoder.start_gate.zero_()

    def drive(self, covariates: Tensor) -> Tensor:
        """(scenario, day, member, ...): the covariates where the action is, then how concentrated it is."""
        standard = self.standardised(covariates)
        shares = self.shares(self.first_logs(covariates), standard)
        return torch.cat([shares @ standard, concentration(shares, self.node_share)], dim=-1)

    def _course(self, embedded: Embedded, members: slice | Tensor) -> Course:
        assert embedded.drive is not None
        by_member = embedded.drive[:, :, members].permute(2, 0, 1, 3)
        static = STATIC_LOUDNESS * embedded.static[:, None].expand(*by_member.shape[:3], -1)
        return Course(torch.cat([by_member[..., :-1], static], dim=-1), by_member[..., -1:], embedded.start)

    def day_weights(self, curves: Tensor) -> Tensor:
        """(scenario, day). All outputs share a day's weight, so that one regression serves them all."""
        return self.units.error_weight(curves).median(-1).values * self.weight_scale

    def _context_weights(self, rows: Tensor) -> Tensor:
        """(member, scenario x day, 1). A day counts by the share of its outputs that were seen."""
        seen = (self.targets.weights[rows] > 0).float().mean(-1)
        weights = self.day_weights(self.targets.curves[rows]) * seen * self.context_of(rows)[..., None]
        return weights.flatten(1)[..., None]

    def _solve(self, regressors: Tensor, targets: Tensor) -> Tensor:
        """Ridge regression, with rows scaled so that their squares sum to a mean."""
        precise = regressors.double()
        products = precise.mT @ precise
        products.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(self.ridge)
        return torch.linalg.solve(products, precise.mT @ targets.double()).to(targets)

    def _regress(self, embedded: Embedded, rows: Tensor) -> Regression:
        states, weights = self.targets.states[rows], self._context_weights(rows)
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

    def loss(self, rows: Tensor, rolled: bool, prior: float) -> Tensor:
        # Least squares and rollouts both need full precision.
        with torch.autocast(rows.device.type, enabled=False):
            if rolled:
                self.settle()
            embedded = self.embed(self.targets.inputs[rows])
            if rolled:
                misfit = self.misfit(self.paths(embedded, EVERYONE), rows)
            else:
                fit = self._regress(embedded, rows)
                self.decoder.linear = fit.solution  # for a validation before it settles
                misfit = fit.variances.log().mean(1).sum() / 2
        on_shares = sum(weight.square().sum() for weight in self.shares.parameters()) / 10
        return misfit + PRIOR_SHARE * prior * (self.decoder.penalty() + on_shares)

    def paths(self, embedded: Embedded, members: slice | Tensor) -> Tensor:
        return self.decoder.roll(self._course(embedded, members), members)

    def _regressors_and_design(
        self, member: int, embedded: Embedded, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        one = slice(member, member + 1)
        course = self._course(embedded, one)
        return self.decoder.regressors(course, states, one)[0], self.decoder.design(member, course, states)

    def into_outputs(self, member: int) -> Tensor:
        """(flow, output): the change that a unit of each flow makes, in units of the usual change."""
        return self.decoder.mixing(slice(member, member + 1))[0, -self.decoder.flows :]

    def flow_precision(self, member: int) -> Tensor:
        """(flow, flow): how sharply a day's outputs measure that day's flows."""
        visible = self.into_outputs(member) / self.decoder.step_errors[member]
        return visible @ visible.T

    def infer_latents(self, embedded: Embedded, rows: Tensor) -> None:
        roots, absorbed = [], []
        for member, weights in enumerate(self._context_weights(rows)):
            regressors, design = self._regressors_and_design(member, embedded, self.targets.states[rows])
            shared = torch.kron(self.flow_precision(member), design.new_ones(2 * design.shape[-1:]))
            regressors, design = regressors * weights, design.flatten(1) * weights
            to_mean = _days_seen(weights).rsqrt()
            absorbed.append(self._solve(regressors * to_mean, design * to_mean))
            left = design - regressors @ absorbed[-1]
            prior_variance = self.decoder.factors[member].square().mean() + 1e-4
            roots.append(covariance_root(left.T @ left * shared, 1 / prior_variance).to(design))
        self.register_buffer("latent_roots", torch.stack(roots))
        self.register_buffer("absorbed", torch.stack(absorbed))

    def design(self, member: int, embedded: Embedded, path: Tensor) -> Tensor:
        """How the flows along a path depend on the latent, once the linear map has made up for what it can.

        It is (scenario, day, flow, weight).
        """
        regressors, design = self._regressors_and_design(member, embedded, states_along(embedded.start, path))
        return (design - (regressors @ self.absorbed[member]).view_as(design)).unflatten(0, path.shape[:2])

    def moved_paths(self, member: int, embedded: Embedded, latents: Tensor) -> Tensor:
        """Rollouts (draw, scenario, day, output) under (flow x weight, draw) changes to the latent."""
        one = slice(member, member + 1)
        design = self.design(member, embedded, self.paths(embedded, one)[0])
        flows = torch.einsum("sdfw,fwr->rsdf", design, latents.unflatten(0, design.shape[2:]))
        nudges = flows @ (self.into_outputs(member) * self.decoder.step_size)
        return self.decoder.roll(self._course(embedded, one), one, nudges)

    def drawn_paths(self, embedded: Embedded, members: Tensor, pairs: int) -> Tensor:
        roots = self.latent_roots[members]
        latents = roots @ torch.randn(*roots.shape[:-1], pairs, device=roots.device)
        return torch.stack(
            [
                self.moved_paths(member, embedded, torch.cat([drawn, -drawn], dim=1))
                for member, drawn in zip(members.tolist(), latents, strict=True)
            ]
        )


def _days_seen(weights: Tensor) -> Tensor:
    return (weights > 0).sum(-2, keepdim=True).clamp(min=1)


def states_along(start: Tensor, curves: Tensor) -> Tensor:
    return torch.cat([start[:, None], curves[:, :-1]], dim=1)
