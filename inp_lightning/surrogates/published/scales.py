"""Between a simulator's units and the standardised ones that the published neural processes work in."""

import torch
from torch import Tensor, nn

from inp_lightning.surrogates.units import never_negative, rooted, unrooted

# Three-point Gauss-Hermite quadrature: exact for the mean and variance of a squared Gaussian.
QUADRATURE = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))


def _root_mean_square(values: Tensor) -> Tensor:
    """For each output, over all values that are not NaN."""
    return values.flatten(0, -2).square().nanmean(0).sqrt().nan_to_num()


class OutputScale(nn.Module):
    """Outputs never seen below zero are counts: they go under a square root, and come back non-negative.

    The root evens out counting noise. An output that never varies comes back as its one value.
    """

    is_count: Tensor
    offset: Tensor
    centre: Tensor
    spread: Tensor
    usual_start: Tensor
    step_size: Tensor

    def __init__(self, output_count: int) -> None:
        super().__init__()
        self.register_buffer("is_count", torch.zeros(output_count, dtype=torch.bool))
        for name in ("offset", "centre", "spread", "usual_start", "step_size"):
            self.register_buffer(name, torch.ones(output_count))

    def fit(self, outputs: Tensor, initial_state: Tensor | None) -> None:
        """From runs (scenario, replicate, day, output), and initial states (scenario, output) if known."""
        varies = outputs.nan_to_num(torch.inf).amin((0, 1, 2)) < outputs.nan_to_num(-torch.inf).amax(
            (0, 1, 2)
        )
        self.is_count.copy_(varies & never_negative(outputs))
        # The offset keeps the root's slope finite at zero.
        self.offset.copy_(1e-6 * _root_mean_square(outputs.double()) + torch.finfo(torch.float32).tiny)
        warped = rooted(outputs, self.is_count, self.offset).double()
        self.centre.copy_(warped.flatten(0, -2).nanmean(0).nan_to_num())
        self.spread.copy_(_root_mean_square(warped - self.centre) * varies)
        runs = self.standardise(outputs)
        self.usual_start.copy_(runs[:, :, 0].flatten(0, 1).nanmean(0).nan_to_num())
        start = self.start(initial_state, len(runs))[:, None, None].expand_as(runs[:, :, :1])
        steps = _root_mean_square(runs.diff(dim=2, prepend=start))
        self.step_size.copy_(torch.where(steps > 0, steps, 1 / runs.shape[2]))

    def standardise(self, values: Tensor) -> Tensor:
        warped = rooted(values, self.is_count, self.offset)
        return (warped - self.centre) / torch.where(self.spread > 0, self.spread, torch.inf)

    def start(self, initial_state: Tensor | None, scenario_count: int) -> Tensor:
        """The standardised (scenario, output) that a rollout begins from."""
        if initial_state is None:
            return self.usual_start.expand(scenario_count, -1)
        return self.standardise(initial_state)

    def restore(self, standardised: Tensor) -> Tensor:
        return unrooted(self.centre + self.spread * standardised, self.is_count, self.offset)

    def moments(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation, in the simulator's units, of a standardised Gaussian."""
        middle = self.restore(mean)
        gaps = [(self.restore(mean + node * deviation) - middle, weight) for node, weight in QUADRATURE]
        shift = torch.stack([weight * gap for gap, weight in gaps]).sum(0)
        variance = torch.stack([weight * (gap - shift).square() for gap, weight in gaps]).sum(0)
        return middle + shift, variance.sqrt()


class CovariateScale(nn.Module):
    """Standardises each covariate over scenarios, days and nodes."""

    centre: Tensor
    spread: Tensor

    def __init__(self, covariate_count: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(covariate_count))
        self.register_buffer("spread", torch.ones(covariate_count))

    def fit(self, covariates: Tensor) -> None:
        spread, centre = torch.std_mean(covariates, dim=(0, 1, 2), correction=0)
        self.centre.copy_(centre)
        self.spread.copy_(torch.where(spread > 1e-6 * centre.abs(), spread, centre.abs().clamp(min=1)))

    def forward(self, covariates: Tensor) -> Tensor:
        return (covariates - self.centre) / self.spread
