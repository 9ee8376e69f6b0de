"""What the surrogate does not know about the mean curve. All is in stabilised units."""

import math

import torch
from torch import Tensor, nn

from inp_lightning.surrogates.stack import fitted
from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.uncertainty.autoregressive import ar1_noise, autocorrelation_of
from inp_lightning.surrogates.stack.uncertainty.residuals import Residuals
from inp_lightning.surrogates.stack.uncertainty.size_network import SizeNetwork

MOST_SHAPES, SCENARIOS_PER_PASS = 48, 256
FRESH_SHARE = 0.1  # of the variance that the shapes carry
MOST_AVERAGED_OUT = 0.5  # of a single member's squared error
FREQUENCIES = (4.0, 2.0, 2.8, 5.6, 8.0)  # the first stands where no pair of scenarios can tell


class EpistemicModel(nn.Module):
    """Out-of-fold errors, less their noise, give the size. A draw is the same function at every scenario.

    Part of it mixes the members' departures from the mean, so it grows where they disagree. The rest mixes the
    shapes of out-of-fold errors, with weights that turn as the parameters move.
    """

    shapes: Tensor
    frequencies: Tensor
    autocorrelation: Tensor
    departure_scale: Tensor
    final_error: Tensor

    def __init__(self, effort: float, is_causal: bool = False) -> None:
        super().__init__()
        self.size = SizeNetwork(effort, is_causal)

    def fit(self, residuals: Residuals, noise_sizes: Tensor) -> Tensor:
        """Returns the size (scenario, day, output) at each training scenario, by the network that did not see it."""
        errors, counts, curves = residuals.errors, residuals.counts, residuals.out_of_fold
        noise = noise_sizes.square() / counts.clamp(min=1)
        self.size.fit(residuals.static, curves, errors.abs(), counts.clamp(max=1), residuals.folds, noise)
        rows = sample_rows(len(errors), MOST_SHAPES, errors.device)
        sizes = residuals.by_fold(self.size, curves)
        shapes = errors[rows] * (sizes[rows].square() + noise[rows] + 1e-30).rsqrt()
        dimension = residuals.places.shape[-1]
        shares = sizes[rows] * (sizes[rows].square() + noise[rows] + 1e-30).rsqrt()
        frequency = fitted_frequency(residuals.places[rows], residuals.folds[rows], shapes, shares)
        frequencies = torch.randn(dimension, len(rows), device=errors.device) * frequency / dimension**0.5
        self.register_buffer("shapes", shapes / (shapes.square().sum(0).sqrt() + 1e-20))
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("autocorrelation", autocorrelation_of(shapes))
        return sizes

    def compare_with_members(
        self, residuals: Residuals, static: Tensor, curves: Tensor, departures: Tensor, gap_ratio: float
    ) -> None:
        """Make the members' disagreement as large as the errors, on average over some reference scenarios.

        Where they agree far better than leaving out a scenario suggests, the design is so small that each fold
        must extrapolate, and the final model errs far less than the folds do.
        """
        spread = departures.square().sum(0).sqrt().mean((0, 1))
        self.register_buffer("departure_scale", self.size(static, curves).mean((0, 1)) / (spread + 1e-9))
        gap = (residuals.out_of_fold - residuals.in_sample).abs().mean((0, 1))
        share = (
            fitted.FINAL_ERROR
            * gap_ratio**fitted.GAP_POWER
            * (spread / (fitted.USUAL_DISAGREEMENT * gap + 1e-9)).clamp(max=1)
        )
        self.register_buffer("final_error", share)

    def allow_for_averaging(self, weight: Tensor) -> None:
        """Where components of this (output,) `weight` are judged by one member and predict by the mean of all,
        the members' variance is no part of the final error (Krogh and Vedelsby 1995).
        """
        removed = (weight / (self.departure_scale.square() + 1e-30)).clamp(max=MOST_AVERAGED_OUT)
        self.final_error = self.final_error * (1 - removed).sqrt()

    def deviation(self, static: Tensor, curves: Tensor, departures: Tensor) -> Tensor:
        """That of `draw`, as (scenario, day, output)."""
        disagreement = departures.square().sum(0) * self.departure_scale.square()
        return (
            self.final_error
            * self.size(static, curves).square().lerp(disagreement, fitted.DISAGREEMENT_SHARE).sqrt()
        )

    def draw(self, static: Tensor, places: Tensor, curves: Tensor, departures: Tensor, count: int) -> Tensor:
        """Errors (scenario, count, day, output), given (member, scenario, day, output) `departures`."""
        mixing = _in_pairs(torch.randn(-(-count // 2), len(departures), device=curves.device), count)
        by_members = torch.einsum("nm,msdo->sndo", mixing, departures * self.departure_scale)
        rest = (1 - fitted.DISAGREEMENT_SHARE) ** 0.5 * self.draw_errors(static, places, curves, count)
        return self.final_error * (fitted.DISAGREEMENT_SHARE**0.5 * by_members + rest)

    def draw_errors(
        self, static: Tensor, places: Tensor, curves: Tensor, count: int, fold: int | None = None
    ) -> Tensor:
        """Errors (scenario, count, day, output) like a fold model's."""
        half = -(-count // 2)
        weights = torch.randn(2, half, len(self.shapes), device=curves.device)
        turned = torch.cat([self._turned(part, weights) for part in places.split(SCENARIOS_PER_PASS)])
        fresh = _in_pairs(ar1_noise((half, *curves.shape[1:]), self.autocorrelation), count)
        mixed = math.sqrt(1 - FRESH_SHARE) * _in_pairs(turned, count, dim=1)
        return (mixed + math.sqrt(FRESH_SHARE) * fresh) * self.size(static, curves, fold)[:, None]

    def _turned(self, places: Tensor, weights: Tensor) -> Tensor:
        """The shapes, mixed by (cosine and sine, draw, shape) `weights` that turn with the places."""
        phases = places @ self.frequencies
        if places.shape[1] == 1:
            return torch.tensordot(weights[0] * phases.cos() + weights[1] * phases.sin(), self.shapes, dims=1)
        waves, shapes = torch.cat([phases.cos(), phases.sin()], dim=-1), self.shapes.repeat(2, 1, 1)
        weights = torch.cat([*weights], dim=-1)
        # The shapes join the smaller factor first.
        if len(places) < len(weights):
            return torch.einsum("nk,sdko->sndo", weights, waves[..., None] * shapes.transpose(0, 1))
        return torch.einsum("sdk,nkdo->sndo", waves, weights[..., None, None] * shapes)


def fitted_frequency(places: Tensor, folds: Tensor, errors: Tensor, shares: Tensor) -> float:
    """The f at which the surrogate's errors at a mean squared distance d correlate by exp(-f^2 d / 2).

    It is fitted to the products of standardised (scenario, day, output) `errors` within a fold, where one model made
    both. Only a share of each, in deviations, is not noise.
    """
    errors = errors / (errors.square().mean().sqrt() + 1e-20)
    is_pair = (folds == folds[:, None]).triu(1)
    seen, possible = (
        torch.einsum("ado,bdo->abd", each, each)[is_pair] for each in (errors * shares, shares.square())
    )
    distances = (places - places[:, None])[is_pair].square().mean(-1)
    correlations = (-(errors.new_tensor(FREQUENCIES)[:, None, None] ** 2) * distances / 2).exp()
    return FREQUENCIES[int((correlations * (correlations * possible - 2 * seen)).sum((1, 2)).argmin())]


def _in_pairs(half: Tensor, count: int, dim: int = 0) -> Tensor:
    """Each draw and its opposite, which keeps the median of a few draws on the mean."""
    return torch.stack([half, -half], dim=dim + 1).flatten(dim, dim + 1).narrow(dim, 0, count)
