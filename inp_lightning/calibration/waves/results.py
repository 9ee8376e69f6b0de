"""What each wave ruled out, and the check of the final fit on real runs."""

from dataclasses import dataclass

import numpy as np

from inp_lightning.calibration.waves.non_implausible import NonImplausibleRegion

LEAST_COVERAGE = 0.7
LARGEST_MISS = 1.25  # times the predicted one, unless that is within chance
SURPRISE = 0.01  # significance level


@dataclass(frozen=True, eq=False)
class Wave:
    """The simulated (run, parameter) `values`, and the region that is left, with its share of the prior."""

    number: int
    values: np.ndarray
    non_implausible: NonImplausibleRegion
    prior_left: float
    uses_others: bool | None = None
    """Whether other sources' runs lowered its emulator's error. None where there are none."""
    cheap_runs: int = 0
    """Its runs at lower fidelities, which are not among the `values`."""

    @property
    def share_left(self) -> str:
        return f"{100 * self.prior_left:.3g}%" if self.prior_left >= 1e-4 else "under 0.01%"

    def __str__(self) -> str:
        others = {None: "", True: " The other sources helped.", False: " The other sources did not help."}
        cheap = f" and {self.cheap_runs} cheaper ones" if self.cheap_runs else ""
        line = f"Wave {self.number}: {len(self.values)} runs{cheap} leave {self.share_left} of the prior."
        return line + others[self.uses_others]


@dataclass(frozen=True, eq=False)
class RunCheck:
    """Real `runs` (run, day, output) at posterior draws, in the units of the reports of their `regions`.

    `coverage` is the share of their fitted values within the emulator's 90% intervals. `miss` is their mean absolute
    distance from the observations over that of the emulator's runs, and `chance` that of a miss so large.
    """

    runs: np.ndarray
    regions: np.ndarray
    failed: int
    coverage: float = np.nan
    miss: float = np.nan
    chance: float = 1.0

    @property
    def agrees(self) -> bool:
        return len(self.runs) > 0 and not (self.miss > LARGEST_MISS and self.chance < SURPRISE)

    @property
    def findings(self) -> list[str]:
        found = [f"{self.failed} of the runs at posterior draws failed."] if self.failed else []
        if len(self.runs) and not self.agrees:
            found.append(
                f"Real runs at the posterior's draws miss the observations by {self.miss:.2g} times what the "
                "emulator predicts, so do not trust the draws. Spend more runs."
            )
        elif self.coverage < LEAST_COVERAGE:
            found.append(
                f"Only {self.coverage:.0%} of the real runs' values lie in the emulator's 90% intervals, so the "
                "posterior may be too narrow. Spend more runs."
            )
        return found

    def __str__(self) -> str:
        if not len(self.runs):
            return "Every run at the posterior's draws failed."
        return (
            f"{len(self.runs)} real runs at posterior draws lie {self.miss:.2f} times as far from the observations "
            f"as predicted, and {self.coverage:.0%} of their values are in the emulator's 90% intervals."
        )
