"""What cross-validation leaves unexplained, split into simulator noise and the surrogate's own error."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from inp_lightning.surrogates.stack.folds import splits

LEAST_NOISE_SHARE = 0.01
POOLING_DAYS = 10  # with this many days, a scenario's own share of noise and all scenarios' count alike
VALUES_PER_PASS = 200_000


@dataclass(frozen=True)
class Residuals:
    """`runs` is (scenario, replicate, day, output) and the curves are (scenario, day, output), all stabilised."""

    static: Tensor
    places: Tensor
    """(scenario, day or 1, column): errors are alike where these are."""
    folds: Tensor
    runs: Tensor
    means: Tensor
    """Of the replicates, taken before stabilising, as the components' targets are."""
    out_of_fold: Tensor
    in_sample: Tensor

    @property
    def counts(self) -> Tensor:
        return self.runs.isfinite().sum(1).to(self.runs)

    @property
    def errors(self) -> Tensor:
        """The out-of-fold error of the replicates' mean, and 0 at gaps."""
        return (self.means - self.out_of_fold) * (self.counts > 0)

    @property
    def is_replicated(self) -> Tensor:
        """(scenario, 1, output)."""
        return self.counts.amax(1, keepdim=True) > 1

    def deviations(self) -> Tensor:
        """Each run's noise (scenario, replicate, day, output), NaN where unknown.

        A replicate's is its departure from their mean. A lone run's is a share of its out-of-fold error: for a
        linear smoother, the product of the in-sample and out-of-fold errors has the noise's variance as its mean.
        """
        counts, means, errors = self.counts, self.means, self.errors
        unbiased = torch.where(counts > 1, counts / (counts - 1), torch.nan).sqrt()
        products, squares = (errors * (means - self.in_sample)).sum(1), errors.square().sum(1)
        own = (products / (squares + 1e-30)).clamp(LEAST_NOISE_SHARE, 1)
        share = own.lerp(own.mean(0), POOLING_DAYS / (POOLING_DAYS + errors.shape[1]))
        alone = (self.runs - self.out_of_fold[:, None]) * share.sqrt()[:, None, None]
        return torch.where(
            self.is_replicated[:, None], (self.runs - means[:, None]) * unbiased[:, None], alone
        )

    def by_fold(self, function: Callable[[Tensor, Tensor, int], Tensor], curves: Tensor) -> Tensor:
        """`function(static, curves, fold)` of every scenario, in its own fold."""
        result = torch.empty_like(curves)
        for fold, held in splits(self.folds):
            for rows in held.nonzero()[:, 0].split(max(VALUES_PER_PASS // curves[0].numel(), 1)):
                result[rows] = function(self.static[rows], curves[rows], fold)
        return result
