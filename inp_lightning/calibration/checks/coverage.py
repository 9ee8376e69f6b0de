"""Whether a surrogate's posteriors hold the truth as often as they claim (simulation-based calibration).

Each truth is one run of the real simulator, observed as the user's data are. Its rank among the draws of its own
posterior is uniform if the posterior is right.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from inp_lightning.calibration.inference.fitting import FitSettings, Fitting
from inp_lightning.calibration.observation.observations import DETAILS
from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.base import Surrogate

DRAWS = 400
FEWEST_TRUTHS = 5
LEVELS = (0.5, 0.9)
SURPRISE = 0.025  # significance level in each direction, shared among the parameters


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """The result of a coverage check: its `summary` and `verdict`.

    `ranks` (truth, parameter) are the shares of draws below the truth. `source` says where the truths came from.
    """

    space: ParameterSpace
    truths: np.ndarray
    medians: np.ndarray
    ranks: np.ndarray
    source: str

    def __repr__(self) -> str:
        return f"<Coverage: {self.verdict}>"

    @property
    def summary(self) -> pd.DataFrame:
        """A row per parameter: how often its intervals held the truth, and whether that is within chance."""
        free = [index for index in range(len(self.space)) if np.ptp(self.truths[:, index]) > 0]
        held = {level: (np.abs(self.ranks[:, free] - 0.5) <= level / 2).sum(0) for level in LEVELS}
        count, tail = len(self.ranks), SURPRISE / max(len(free), 1)
        is_narrow = scipy.stats.binom.cdf(held[0.9], count, 0.9) < tail
        is_wide = scipy.stats.binom.sf(held[0.5] - 1, count, 0.5) < tail
        return pd.DataFrame(
            {
                "parameter": [self.space.names[index] for index in free],
                **{f"coverage_{100 * level:.0f}": each / count for level, each in held.items()},
                "verdict": np.select([is_narrow, is_wide], ["too narrow", "too wide"], "as claimed"),
            }
        )

    @property
    def holds(self) -> bool:
        return not (self.summary["verdict"] == "too narrow").any()

    @property
    def verdict(self) -> str:
        summary, count = self.summary, len(self.ranks)
        low, high = summary["coverage_90"].min(), summary["coverage_90"].max()
        found = f"90% intervals held {low:.0%}{f' to {high:.0%}' if high > low else ''} of {count} truths"
        if self.holds:
            least = scipy.stats.binom.ppf(SURPRISE, count, 0.9) / count
            return f"{found}. With this many truths, {least:.0%} or more is within chance."
        narrow = ", ".join(summary.loc[summary["verdict"] == "too narrow", "parameter"])
        return f"{found}, and are too narrow for {narrow}. Train on more runs, or calibrate in waves."


def draw_truths(space: ParameterSpace, count: int, regions: int, seed: int) -> np.ndarray:
    """(truth, region, parameter) values from the prior. A truth's regions share its global parameters."""
    random, is_local = np.random.default_rng(derive_seed(seed, "truths")), [each.local for each in space]
    kept: list[np.ndarray] = []
    while len(kept) < count:
        first, *others = space.sample(regions, random)
        rows = np.array([first, *(np.where(is_local, each, first) for each in others)])
        # A region whose own values break a constraint takes the first one's.
        kept.append(np.where(space.allows(rows)[:, None], rows, first))
    return np.array(kept)


def observed_like(pattern: Observed | None, problem: Problem, runs: np.ndarray) -> Observed:
    """(region, day, output) runs with the gaps, sums and totals of `pattern`, but exact and complete.

    Without a pattern, all is observed.
    """
    if pattern is None:
        return Observed(tuple(map(str, range(len(runs)))), runs, (False,) * len(problem.outputs))
    runs = np.where(np.isin(problem.outputs, pattern.rises), np.diff(runs, axis=1, prepend=0), runs)
    values, ends = runs, np.arange(1, runs.shape[1] + 1)[:, None]
    if pattern.spans is not None or any(pattern.cumulative):
        spans = np.where(pattern.cumulative, ends, 1 if pattern.spans is None else pattern.spans)
        totals = np.pad(runs.cumsum(1), ((0, 0), (1, 0), (0, 0)))
        sums = totals[:, 1:] - np.take_along_axis(totals, np.broadcast_to(ends - spans, runs.shape), axis=1)
        values = np.where(spans == 1, runs, sums)
    plain: dict[str, Any] = dict.fromkeys((*DETAILS, "population"))
    return replace(pattern, values=np.where(np.isnan(pattern.values), np.nan, values), **plain)


def ranked_truths(
    surrogate: Surrogate,
    record: TrainingRecord,
    settings: FitSettings,
    pattern: Observed | None,
    truths: np.ndarray,
    runs: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For (truth, region, ...) values and runs, the first region's posterior medians and the truth's ranks."""
    for index, (truth, run) in enumerate(zip(truths, runs, strict=True)):
        own = replace(settings, seed=derive_seed(settings.seed, "truth", index), infections_per_case=1.0)
        observed = observed_like(pattern, surrogate.problem, run)
        fitting = Fitting(surrogate, observed, own, record.runs, record.failure_region)
        draws = fitting.target.posterior(DRAWS)[0][:, 0, : truth.shape[1]]
        # Whole numbers tie with the truth, which then takes a random place among its equals.
        ties = np.random.default_rng(own.seed).random(truth.shape[1]) * (draws == truth[0]).mean(0)
        yield np.median(draws, axis=0), (draws < truth[0]).mean(0) + ties
