"""The Gaussian process's covariance, and the priors on its hyperparameters."""

import math
import warnings

import torch
from torch import Tensor, nn

with warnings.catch_warnings():
    warnings.filterwarnings(
        "ignore", module="torch.jit"
    )  # it uses parts of torch.jit that torch has deprecated
    from gpytorch.constraints import Positive
    from gpytorch.kernels import MaternKernel, ScaleKernel

JITTER = 1e-6


class BandKernel(nn.Module):
    """For each band, a Matern kernel with a length per input, a linear trend and a nugget."""

    def __init__(self, band_count: int, width: int, parameter_count: int, smoothness: float) -> None:
        super().__init__()
        bands = torch.Size([band_count])
        matern = MaternKernel(
            smoothness,
            ard_num_dims=width,
            batch_shape=bands,
            lengthscale_constraint=Positive(torch.exp, torch.log),
        )
        self.matern = ScaleKernel(
            matern, batch_shape=bands, outputscale_constraint=Positive(torch.exp, torch.log)
        )
        self.log_trend = nn.Parameter(torch.zeros(bands))
        self.log_nugget = nn.Parameter(torch.zeros(bands))
        self.log_stretch = nn.Parameter(torch.zeros(parameter_count))
        self.width = width
        self.double().reset()

    def _priors(self) -> list[tuple[Tensor, float, float]]:
        """The mean and deviation of each logarithm. Lengths grow as the root of the number of inputs."""
        return [
            (self.matern.base_kernel.raw_lengthscale, math.log(self.width) / 2, 1.0),
            (self.matern.raw_outputscale, 0.0, 1.5),
            (self.log_trend, -2.0, 2.0),
            (self.log_nugget, -6.0, 2.5),
            (self.log_stretch, 0.0, 0.6),
        ]

    def reset(self) -> None:
        for logarithm, mean, _ in self._priors():
            nn.init.constant_(logarithm, mean)

    def log_prior(self) -> Tensor:
        """Up to a constant."""
        scores = torch.cat([((value - mean) / size).flatten() for value, mean, size in self._priors()])
        return -scores.square().sum() / 2

    @property
    def nugget(self) -> Tensor:
        return self.log_nugget.exp() + JITTER

    @property
    def _trend(self) -> Tensor:
        return 12 * self.log_trend.exp() / self.width

    def _warp(self, points: Tensor) -> Tensor:
        """Stretch one end of each parameter's range and squeeze the other (after Snoek et al. 2014)."""
        count = len(self.log_stretch)
        unit = points[..., :count] + 0.5
        inside = unit.clamp(0, 1)
        stretched = inside * self.log_stretch.exp()
        warped = stretched / (stretched + 1 - inside) + unit - inside
        return torch.cat([warped, points[..., count:]], dim=-1)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """(band, first, second) covariances. The 1 allows for error in the subtracted mean."""
        return (
            self.matern.forward(self._warp(first), self._warp(second))
            + self._trend[:, None, None] * (first @ second.mT)
            + 1
        )

    def variance(self, points: Tensor) -> Tensor:
        return self.matern.outputscale[:, None] + self._trend[:, None] * points.square().sum(-1) + 1
