"""The shape of simulator noise, borrowed from real runs of nearby scenarios.

Skew, two humps and the ties between days and outputs so carry over with no assumed distribution.
"""

import torch
from torch import Tensor, nn

from inp_lightning.surrogates.stack.uncertainty.autoregressive import ar1_noise

DONOR_RUNS, FEWEST_NEIGHBOURS = 60, 3
FRESH_SHARE = 0.25  # of the deviation, so that draws are not limited to copies of the donors


class ResidualBootstrap(nn.Module):
    """`shapes` (scenario, replicate, day, output) are standardised deviations, NaN where unknown."""

    shapes: Tensor
    died_out: Tensor
    has_run: Tensor
    progress: Tensor
    autocorrelation: Tensor

    def borrow(
        self, progress: Tensor, distances: Tensor, count: int, runs: int = DONOR_RUNS
    ) -> tuple[Tensor, Tensor]:
        """Standard deviates (scenario, count, day, output), and where each draw has died out.

        They come from about `runs` runs at the smallest finite (scenario, donor) `distances`, aligned in time.
        """
        runs_each = max(int(self.has_run.sum(1).float().mean()), 1)
        usable = max(int(distances.isfinite().sum(1).min()), 1)
        neighbours = min(max(runs // runs_each, FEWEST_NEIGHBOURS), usable)
        nearest = distances.topk(neighbours, largest=False).indices
        closeness = torch.linspace(1, 1 / neighbours, neighbours, device=progress.device)[:, None]
        chances = (closeness * self.has_run[nearest]).flatten(1) + 1e-12
        picks = torch.multinomial(chances, count, replacement=True)
        neighbour, replicate = picks // self.has_run.shape[1], picks % self.has_run.shape[1]

        boundaries = (self.progress[:, 1:] + self.progress[:, :-1]) / 2
        aligned = torch.searchsorted(
            boundaries[nearest], progress[:, None].expand(-1, neighbours, -1).contiguous()
        )
        rows = torch.arange(len(progress), device=progress.device)[:, None]
        donor = (nearest[rows, neighbour][..., None], replicate[..., None], aligned[rows, neighbour])
        borrowed = self.shapes[donor]
        fresh = ar1_noise(borrowed.shape, self.autocorrelation)
        mixed = (1 - FRESH_SHARE**2) ** 0.5 * borrowed + FRESH_SHARE * fresh
        return torch.where(borrowed.isnan(), fresh, mixed), self.died_out[donor]
