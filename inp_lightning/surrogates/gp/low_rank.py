"""A Gaussian process on the principal components of very wide curves (after Higdon et al. 2008)."""

from itertools import product

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from inp_lightning.nn.matern import matern
from inp_lightning.surrogates.gp.kernel import BandKernel

MOST_COMPONENTS = 64
MOST_TUNING_SCENARIOS = 200
FARTHEST_MOVE = 7.0  # of a logarithm from its prior, which keeps the covariance well conditioned
STARTS = tuple(product((0.0, 0.7, 1.4, 2.1), (0.0, 4.0)))  # logs of shorter lengths, and of a larger nugget
SHEAR_DEVIATION = 2.0  # over the number of inputs
SMOOTH_ODDS_DEVIATION = 3.0


class ObliqueKernel(BandKernel):
    """A response often varies along a combination of the inputs, so they are sheared first. The kernel is a
    mixture of the Matern and the squared exponential, which suits a deterministic simulator. It has one band.
    """

    def __init__(self, width: int, parameter_count: int) -> None:
        super().__init__(1, width, parameter_count, 2.5)
        self.shear = nn.Parameter(torch.zeros(width, width, dtype=torch.float64))
        self.smooth_odds = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def log_prior(self) -> Tensor:
        on_shear = (self.shear * (self.width / SHEAR_DEVIATION)).square().sum()
        return super().log_prior() - (on_shear + (self.smooth_odds / SMOOTH_ODDS_DEVIATION).square()) / 2

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        lengths = self.matern.base_kernel.lengthscale
        metric = (torch.eye(self.width).to(lengths) + self.shear) / lengths
        ours, theirs = self._warp(first) @ metric, self._warp(second) @ metric
        squares = ours.square().sum(-1)[..., None] - 2 * ours @ theirs.mT + theirs.square().sum(-1)[:, None]
        mixed = matern(squares.clamp(min=1e-20).sqrt()).lerp((-squares / 2).exp(), self.smooth_odds.sigmoid())
        return self.matern.outputscale * mixed + self._trend * (first @ second.mT) + 1


class LowRankProcess(nn.Module):
    """Maps points (scenario, column) to curves (scenario, value). Time and memory are linear in the values.

    All components share one kernel. Given their own, the later ones would often pass for noise, since their
    scores are orthogonal to the smooth ones before them.
    """

    points: Tensor
    centre: Tensor
    basis: Tensor  # (component, value)
    sizes: Tensor  # (component,), whose squares sum to 1
    coefficients: Tensor  # (scenario, component)
    root: Tensor  # (scenario, scenario)

    def __init__(self, width: int, parameter_count: int) -> None:
        super().__init__()
        self.kernel = ObliqueKernel(width, parameter_count).requires_grad_(False)

    def fit(self, points: Tensor, curves: Tensor, replicates: Tensor, steps: int) -> None:
        centre = curves.mean(0)
        centred = curves - centre
        variances, directions = (
            each.flip(-1)[..., :MOST_COMPONENTS] for each in torch.linalg.eigh(centred @ centred.T)
        )
        variances = variances.clamp(min=0) + 1e-30
        sizes = (variances / variances.sum()).sqrt()
        scores = directions * sizes * len(curves) ** 0.5
        rows = torch.randperm(len(points), device=points.device)[:MOST_TUNING_SCENARIOS]
        self._tune(points[rows], scores[rows], replicates[rows], 1 / (sizes**4).sum(), steps)
        root = self._root(points, replicates)
        fitted = {
            "points": points,
            "centre": centre.float(),
            "basis": (directions.T @ centred / (sizes[:, None] * len(curves) ** 0.5)).float(),
            "sizes": sizes,
            "coefficients": torch.cholesky_solve(scores, root),
            "root": root,
        }
        for name, value in fitted.items():
            self.register_buffer(name, value)

    def _root(self, points: Tensor, replicates: Tensor) -> Tensor:
        # Part of the nugget is no noise, and does not average out.
        noise = self.kernel.nugget / replicates.sqrt()
        return torch.linalg.cholesky(self.kernel(points, points)[0] + noise.diag())

    def _tune(self, points: Tensor, scores: Tensor, replicates: Tensor, copies: Tensor, steps: int) -> None:
        """The mode of the hyperparameters' posterior. `copies` is the effective number of components."""
        kernel = self.kernel
        for weight in kernel.parameters():
            weight.zero_()
        kernel.reset()
        weights = list(kernel.requires_grad_().parameters())

        def assign(vector: np.ndarray) -> None:
            parts = points.new_tensor(vector).split([weight.numel() for weight in weights])
            for weight, part in zip(weights, parts, strict=True):
                weight.data.copy_(part.view_as(weight))

        def loss() -> Tensor:
            """Per value, since L-BFGS-B first steps by the whole gradient, and could land where all is noise."""
            root = self._root(points, replicates)
            misfit = torch.linalg.solve_triangular(root, scores, upper=False).square().sum()
            return (misfit / 2 + root.diagonal().log().sum() - kernel.log_prior() / copies) / len(points)

        @torch.enable_grad()
        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            assign(vector)
            value = loss()
            return value.item(), parameters_to_vector(torch.autograd.grad(value, weights)).cpu().numpy()

        centre, starts = parameters_to_vector(weights).detach().cpu().numpy(), []
        for shortening, noisier in STARTS:
            assign(centre)
            kernel.matern.base_kernel.raw_lengthscale.data -= shortening
            kernel.log_nugget.data += noisier
            starts.append((loss().item(), parameters_to_vector(weights).detach().cpu().numpy()))
        start = min(starts, key=lambda each: each[0])[1]
        bounds = Bounds(centre - FARTHEST_MOVE, centre + FARTHEST_MOVE)
        options = {"maxfun": steps, "maxcor": 30, "ftol": 1e-6}
        assign(minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)
        kernel.requires_grad_(False)

    def forward(self, points: Tensor) -> Tensor:
        return self.centre + (self.kernel(points, self.points)[0] @ self.coefficients).float() @ self.basis

    def departures(self, points: Tensor, count: int) -> Tensor:
        """(scenario, count, value) posterior draws less the mean, in opposite pairs, mixed alike at every point."""
        covariance = self.kernel(self.points, points)[0]
        explained = torch.linalg.solve_triangular(self.root, covariance, upper=False).square().sum(0)
        variance = (self.kernel.variance(points)[0] - explained).clamp(min=0) + self.kernel.nugget
        mixing = torch.randn(count // 2, len(self.sizes), generator=torch.Generator().manual_seed(0))
        patterns = (torch.cat([mixing, -mixing]).to(self.sizes) * self.sizes).float() @ self.basis
        return variance.sqrt().float()[:, None, None] * patterns
