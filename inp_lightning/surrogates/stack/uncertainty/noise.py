"""Simulator noise, apart from what the surrogate does not know. All is in stabilised units."""

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.uncertainty.autoregressive import autocorrelation_of, progress_through
from inp_lightning.surrogates.stack.uncertainty.residual_bootstrap import ResidualBootstrap
from inp_lightning.surrogates.stack.uncertainty.residuals import Residuals
from inp_lightning.surrogates.stack.uncertainty.size_network import SizeNetwork
from inp_lightning.surrogates.units import OutputUnits

SIZEABLE_COUNT, SIZEABLE_SHARE = 5.0, 0.05  # a run that is 0 where its curve is this high has died out
MOST_DONOR_VALUES, FEWEST_DONORS = 4_000_000, 16
NETWORK_WORTH = 40  # in runs
PERIODS = 4
DONOR_RUNS, MOST_DONOR_RUNS = 30, 200
FEWEST_FOR_SKEW = 20  # the skew of fewer runs is mostly chance, and would pull the median off the curve


class NoiseModel(nn.Module):
    """A network gives the noise's size, and `ResidualBootstrap` its shape.

    Noise that `is_causal` chooses its donors by the parameters alone and lines them up by the day, since a whole
    curve would tell of later inputs.
    """

    folds: Tensor
    traits: Tensor
    trait_size: Tensor

    def __init__(self, effort: float, is_causal: bool = False) -> None:
        super().__init__()
        self.size = SizeNetwork(effort, is_causal)
        self.donors = ResidualBootstrap()
        self.is_causal = is_causal

    def fit(self, residuals: Residuals, units: OutputUnits) -> Tensor:
        """Returns the size (scenario, day, output) at each training scenario, by the network that did not see it."""
        deviations, is_replicated = residuals.deviations(), residuals.is_replicated
        curves = torch.where(is_replicated, residuals.in_sample, residuals.out_of_fold)
        counts = torch.where(is_replicated, (residuals.counts - 1).clamp(min=0), residuals.counts)
        self.size.fit(residuals.static, curves, deviations.abs().nanmean(1), counts, residuals.folds)
        sizes = residuals.by_fold(self.size, curves)

        rows = sample_rows(
            len(curves), max(MOST_DONOR_VALUES // deviations[0].numel(), FEWEST_DONORS), curves.device
        )
        runs, deviations, curves = residuals.runs[rows], deviations[rows], curves[rows]
        # Where the network is far too low, the runs correct it, or their shapes would be huge elsewhere.
        squares = deviations.square().nansum(1, keepdim=True)
        seen = deviations.isfinite().sum(1, keepdim=True)
        variances = (NETWORK_WORTH * sizes[rows, None].square() + squares) / (NETWORK_WORTH + seen)
        shapes = deviations / (variances.sqrt() + 1e-20)
        is_sizeable = units.decode(curves) > torch.where(
            units.whole, SIZEABLE_COUNT, SIZEABLE_SHARE * units.size
        )
        is_zero = runs <= units.encode(torch.zeros_like(units.size))
        kept = {
            "shapes": torch.where(squares > 0, shapes, torch.nan),
            "died_out": is_zero & is_sizeable[:, None] & units.non_negative,
            "has_run": ~deviations.isnan().flatten(2).all(-1),
            "progress": self._progress(curves),
            "autocorrelation": autocorrelation_of(shapes),
        }
        for name, value in kept.items():
            self.donors.register_buffer(name, value)
        blocks = self._traits(residuals.static[rows], curves, sizes[rows])
        spreads = [block.var(0, correction=0).sum().sqrt().expand(block.shape[1]) for block in blocks]
        self.register_buffer("traits", torch.cat(blocks, dim=1))
        self.register_buffer("trait_size", torch.cat(spreads) + 1e-9)
        self.register_buffer("folds", residuals.folds[rows])
        return sizes

    def draw(
        self, static: Tensor, curves: Tensor, count: int, fold: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Deviations (scenario, count, day, output), and where each draw has died out. A `fold` lends nothing."""
        sizes = self.size(static, curves, fold)
        traits = torch.cat(self._traits(static, curves, sizes), dim=1)
        progress = self._progress(curves)
        rows = None
        if self.is_causal and count > 1 and fold is None:
            # Scenarios that differ only in their inputs share their luck, so even their samples agree until those part.
            distinct, inverse = np.unique(traits.detach().cpu().numpy(), axis=0, return_inverse=True)
            traits, rows = (
                torch.tensor(distinct).to(traits),
                torch.tensor(inverse.ravel(), device=traits.device),
            )
            progress = progress[: len(traits)]
        distances = torch.cdist(traits / self.trait_size, self.traits / self.trait_size)
        if fold is not None:
            distances[:, self.folds == fold] = torch.inf
        runs = min(max(self.donors.has_run.numel() // 4, DONOR_RUNS), MOST_DONOR_RUNS)
        shapes, died_out = self.donors.borrow(progress, distances, count, runs)
        if fold is None and self.donors.has_run.sum() < FEWEST_FOR_SKEW:
            shapes[:, 1::2] = -shapes[:, :-1:2]
        if rows is not None:
            shapes, died_out = shapes[rows], died_out[rows]
        return shapes * sizes[:, None], died_out

    def _progress(self, curves: Tensor) -> Tensor:
        return progress_through(torch.zeros_like(curves) if self.is_causal else curves)

    def _traits(self, static: Tensor, curves: Tensor, sizes: Tensor) -> list[Tensor]:
        """Scenarios have like noise where their parameters, their curves and the size of their noise are alike."""
        if self.is_causal:
            return [static]
        periods = curves.tensor_split(min(PERIODS, curves.shape[1]), dim=1)
        return [
            static,
            torch.cat([period.mean(1) for period in periods], dim=1),
            (sizes.mean(1) + 1e-9).log(),
        ]
