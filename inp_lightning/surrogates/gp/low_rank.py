"""Gaussian processes on a few principal components of very wide curves (after Higdon et al. 2008)."""

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from inp_lightning.surrogates.gp.kernel import BandKernel

MOST_COMPONENTS = 64
BAND_STARTS = (0, 2, 6)
SCENARIOS_PER_BAND = 8
MOST_TUNING_SCENARIOS = 200
FARTHEST_MOVE = 7.0  # of a logarithm from its prior, which keeps the covariance well conditioned
SHEAR_DEVIATION = 1.0
SMOOTH_ODDS_DEVIATION = 3.0


class ObliqueKernel(BandKernel):
    """A response often varies along a combination of the inputs, so each band shears them first. Its kernel is
    a mixture of the Matern and the squared exponential, which suits a deterministic simulator.
    """

    def __init__(self, width: int, parameter_count: int) -> None:
        super().__init__(len(BAND_STARTS), width, parameter_count, 2.5)
        self.shear = nn.Parameter(torch.zeros(len(BAND_STARTS), width, width, dtype=torch.float64))
        self.smooth_odds = nn.Parameter(torch.zeros(len(BAND_STARTS), 1, 1, dtype=torch.float64))

    def log_prior(self) -> Tensor:
        shear, odds = (
            self.shear * self.width / (2 * SHEAR_DEVIATION),
            self.smooth_odds / SMOOTH_ODDS_DEVIATION,
        )
        return super().log_prior() - (shear.square().sum() + odds.square().sum()) / 2

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        lengths = self.matern.base_kernel.lengthscale
        metric = (torch.eye(self.width).to(lengths) + self.shear) / lengths
        ours, theirs = self._warp(first) @ metric, self._warp(second) @ metric
        squares = ours.square().sum(-1)[..., None] - 2 * ours @ theirs.mT + theirs.square().sum(-1)[:, None]
        scaled = (5 * squares.clamp(min=1e-20)).sqrt()
        matern = (1 + scaled + squares * (5 / 3)) * (-scaled).exp()
        mixed = matern.lerp((-squares / 2).exp(), self.smooth_odds.sigmoid())
        return (
            self.matern.outputscale[:, None, None] * mixed
            + self._trend[:, None, None] * (first @ second.mT)
            + 1
        )


class LowRankProcess(nn.Module):
    """Maps points (scenario, column) to curves (scenario, value). Time and memory are linear in the values.

    The components of a band share a kernel, and a band counts as the effective number of its components.
    """

    points: Tensor
    centre: Tensor
    basis: Tensor  # (component, value)
    in_band: Tensor  # (band, component), 0 or 1
    sizes: Tensor  # (component,), over that of its band
    coefficients: Tensor  # (band, scenario, component)
    root: Tensor  # (band, scenario, scenario)

    def __init__(self, width: int, parameter_count: int) -> None:
        super().__init__()
        self.kernel = ObliqueKernel(width, parameter_count).requires_grad_(False)

    def fit(self, points: Tensor, curves: Tensor, replicates: Tensor, steps: int) -> None:
        centre = curves.mean(0)
        centred = curves - centre
        variances, directions = (
            each.flip(-1)[..., :MOST_COMPONENTS] for each in torch.linalg.eigh(centred @ centred.T)
        )
        variances = variances.clamp(min=0) / len(curves) + 1e-30
        starts = torch.tensor(BAND_STARTS[: max(len(curves) // SCENARIOS_PER_BAND, 1)])
        band = torch.bucketize(torch.arange(len(variances)), starts, right=True).to(points.device) - 1
        in_band = nn.functional.one_hot(band, len(BAND_STARTS)).T.to(points)
        sizes = (variances / (in_band @ variances)[band]).sqrt()
        scores = in_band[:, None] * directions * sizes * len(curves) ** 0.5
        copies = torch.where(in_band.any(1), 1 / (in_band @ sizes**4 + 1e-30), 0.0)
        self._tune(points, scores, replicates, copies, steps)
        root = self._root(points, replicates)
        fitted = {
            "points": points,
            "centre": centre.float(),
            "basis": (directions.T @ centred / (sizes[:, None] * len(curves) ** 0.5)).float(),
            "in_band": in_band,
            "sizes": sizes,
            "coefficients": torch.cholesky_solve(scores, root),
            "root": root.float(),
        }
        for name, value in fitted.items():
            self.register_buffer(name, value)

    def _root(self, points: Tensor, replicates: Tensor) -> Tensor:
        noise = (
            self.kernel.nugget[:, None] / replicates.sqrt()
        )  # part of it is no noise, and does not average out
        return torch.linalg.cholesky(self.kernel(points, points) + noise.diag_embed())

    def _tune(self, points: Tensor, scores: Tensor, replicates: Tensor, copies: Tensor, steps: int) -> None:
        """The mode of the hyperparameters' posterior."""
        kernel, rows = self.kernel, torch.randperm(len(points), device=points.device)[:MOST_TUNING_SCENARIOS]
        for weight in kernel.parameters():
            weight.zero_()
        kernel.reset()
        weights = list(kernel.requires_grad_().parameters())

        @torch.enable_grad()
        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            vector_to_parameters(points.new_tensor(vector), weights)
            root = self._root(points[rows], replicates[rows])
            misfit = torch.linalg.solve_triangular(root, scores[:, rows], upper=False).square().sum((1, 2))
            complexity = root.diagonal(dim1=1, dim2=2).log().sum(1)
            loss = (copies @ (misfit / 2 + complexity) - kernel.log_prior()) / len(rows)
            return loss.item(), parameters_to_vector(torch.autograd.grad(loss, weights)).cpu().numpy()

        start = parameters_to_vector(weights).detach().cpu().numpy()
        bounds = Bounds(start - FARTHEST_MOVE, start + FARTHEST_MOVE)
        options = {"maxfun": steps, "maxcor": 30, "ftol": 1e-6}
        best = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        for weight, part in zip(
            weights, points.new_tensor(best).split([each.numel() for each in weights]), strict=True
        ):
            weight.data = part.view_as(weight).clone()
        kernel.requires_grad_(False)

    def forward(self, points: Tensor) -> Tensor:
        scores = (self.kernel(points, self.points) @ self.coefficients).sum(0)
        return self.centre + scores.float() @ self.basis

    def departures(self, points: Tensor, count: int) -> Tensor:
        """(scenario, count, value) posterior draws less the mean, in opposite pairs, mixed alike at every point."""
        covariance = self.kernel(self.points, points)
        explained = torch.linalg.solve_triangular(self.root.double(), covariance, upper=False).square().sum(1)
        variance = (self.kernel.variance(points) - explained).clamp(min=0) + self.kernel.nugget[:, None]
        mixing = torch.randn(count // 2, len(self.sizes), generator=torch.Generator().manual_seed(0))
        deviations = variance.sqrt().T @ self.in_band * self.sizes
        return (torch.cat([mixing, -mixing]).to(self.basis) * deviations[:, None].float()) @ self.basis
