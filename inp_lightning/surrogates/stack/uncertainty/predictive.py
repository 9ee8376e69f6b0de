"""From the stack's mean curve to the distribution of a new run."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from inp_lightning.surrogates.stack import fitted
from inp_lightning.surrogates.stack.folds import sample_rows, splits
from inp_lightning.surrogates.stack.uncertainty.epistemic import EpistemicModel
from inp_lightning.surrogates.stack.uncertainty.intervals import (
    ACTIVE_SHARE,
    needed_factors,
    shared_width,
    tally,
    width_factors,
)
from inp_lightning.surrogates.stack.uncertainty.noise import NoiseModel
from inp_lightning.surrogates.stack.uncertainty.residuals import Residuals
from inp_lightning.surrogates.units import OutputUnits

CALIBRATION_DRAWS, MOST_CALIBRATION_DRAWS = 61, 401
VALUES_PER_PASS = 2_000_000
FEW_VALUES, MOST_VALUES = 200_000, 60_000_000
FEWEST_SCENARIOS = 32


class Blend(NamedTuple):
    """Stabilised mean `curves` (scenario, day, output), and `departures` from them, by member, whose squares sum
    to the members' variance.
    """

    static: Tensor
    places: Tensor
    curves: Tensor
    departures: Tensor


class Predictive(nn.Module):
    """run = mean + simulator noise + epistemic error, each times its width, on the stabilised scale."""

    widths: Tensor
    """(noise and then epistemic error, output)."""
    fold_widths: Tensor

    def __init__(self, effort: float, is_causal: bool = False) -> None:
        super().__init__()
        self.units = OutputUnits()
        self.noise = NoiseModel(effort, is_causal)
        self.epistemic = EpistemicModel(effort, is_causal)

    def fit(self, residuals: Residuals, reference: Blend, gap_ratio: float) -> None:
        noise_sizes = self.noise.fit(residuals, self.units)
        error_sizes = self.epistemic.fit(residuals, noise_sizes)
        self.epistemic.compare_with_members(
            residuals, reference.static, reference.curves, reference.departures, gap_ratio
        )
        curves = residuals.out_of_fold
        levels = self.units.decode(curves).abs()
        is_active = levels >= ACTIVE_SHARE * levels.mean((0, 1))
        draws = min(max(FEW_VALUES // curves.numel(), CALIBRATION_DRAWS), MOST_CALIBRATION_DRAWS)
        most = max(MOST_VALUES // (draws * curves[0].numel()), FEWEST_SCENARIOS)
        tallies, folds = [], []
        for rows, _, drawn in self._fold_draws(
            residuals, sample_rows(len(curves), most, curves.device), draws
        ):
            tallies.append(
                tally(needed_factors(residuals.runs[rows] - curves[rows, None], *drawn), is_active[rows])
            )
            folds.append(residuals.folds[rows])
        widths = width_factors(torch.cat(tallies), torch.cat(folds), curves.shape[1])
        self.register_buffer("fold_widths", widths[:-1].clone())
        variances = (sizes.square() * is_active for sizes in (noise_sizes, error_sizes))
        noise, error = (variance.sum((0, 1)) for variance in variances)
        self.register_buffer("widths", shared_width(widths[-1], noise, error))

    def out_of_fold(self, residuals: Residuals, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Those `rows` in some order, and runs of them drawn by parts that were all fitted without their fold."""
        parts = [
            (part, self._runs(residuals.out_of_fold[part], self.fold_widths[fold] * deviations, died_out))
            for part, fold, (deviations, died_out) in self._fold_draws(residuals, rows, count)
        ]
        return torch.cat([part for part, _ in parts]), torch.cat([runs for _, runs in parts])

    def draw_runs(self, blend: Blend, count: int) -> Tensor:
        noise, died_out = self.noise.draw(blend.static, blend.curves, count)
        errors = self.widths[1] * self.epistemic.draw(*blend, count)
        return self._runs(blend.curves, self.widths[0] * noise + errors, died_out)

    def draw_with_and_without_error(self, blend: Blend, count: int, share: float) -> tuple[Tensor, Tensor]:
        """Runs with a `share` of the epistemic error, and the same runs as they would be if the mean were exact."""
        noise, died_out = self.noise.draw(blend.static, blend.curves, count)
        noise, errors = self.widths[0] * noise, share * self.widths[1] * self.epistemic.draw(*blend, count)
        return self._runs(blend.curves, noise + errors, died_out), self._runs(blend.curves, noise, died_out)

    def deviations(self, blend: Blend) -> tuple[Tensor, Tensor]:
        """The stabilised (scenario, day, output) sizes of the noise and of the epistemic error."""
        noise = self.noise.size(blend.static, blend.curves)
        error = self.epistemic.deviation(blend.static, blend.curves, blend.departures)
        return self.widths[0] * noise, self.widths[1] * error

    def draw_given_latent(self, blend: Blend, count: int) -> tuple[Tensor, Tensor]:
        curves = blend.curves[:, None] + fitted.EXPECTED_RUN_SHARE * self.widths[1] * self.epistemic.draw(
            *blend, count
        )
        return self.units.moments(
            curves, (self.widths[0] * self.noise.size(blend.static, blend.curves))[:, None]
        )

    def _runs(self, curves: Tensor, deviations: Tensor, died_out: Tensor) -> Tensor:
        runs, whole = self.units.decode(curves[:, None] + deviations), self.units.whole
        runs = runs.masked_fill(died_out, 0) if died_out.any() else runs
        return runs.round() if whole.all() else torch.where(whole, runs.round(), runs)

    def _fold_draws(
        self, residuals: Residuals, rows: Tensor, count: int
    ) -> Iterator[tuple[Tensor, int, tuple[Tensor, Tensor]]]:
        size = max(VALUES_PER_PASS // (count * residuals.out_of_fold[0].numel()), 1)
        for fold, held in splits(residuals.folds[rows]):
            for part in rows[held].split(size):
                static, curves = residuals.static[part], residuals.out_of_fold[part]
                noise, died_out = self.noise.draw(static, curves, count, fold)
                errors = self.epistemic.draw_errors(static, residuals.places[part], curves, count, fold)
                yield part, fold, (noise + errors, died_out)
