"""A finished calibration: its draws, its tables, and what must be said about it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.calibration.checks.diagnostics import (
    LARGEST_REPORTING_NOISE,
    LEAST_FIT_CHANCE,
    Verdict,
    describe_parameter,
)
from inp_lightning.calibration.inference.sampler import Convergence
from inp_lightning.calibration.inference_data import to_arviz
from inp_lightning.calibration.notebook import calibration_html, calibration_line
from inp_lightning.calibration.observation.errors import ErrorSizes
from inp_lightning.calibration.observation.model import ObservationModel
from inp_lightning.calibration.observation.observations import daily_values, understood
from inp_lightning.calibration.waves.results import RunCheck, Wave
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.observed.quantities import Course, Name
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.observed.times import dates_of
from inp_lightning.data.reading.output_columns import with_place_columns
from inp_lightning.data.runs import Problem
from inp_lightning.errors import notify
from inp_lightning.surrogates.prediction import Prediction

PRIOR_DRAWS = 1024
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


@dataclass(frozen=True, eq=False)
class RegionFit:
    """`runs` (draw, day, output) are daily values as the region would report them.

    `is_ahead` (day, output) marks what follows the last fitted observation. `sizes` are those of the observation
    model, and `weekday_factors` is (output, 7).
    """

    runs: np.ndarray
    is_ahead: np.ndarray
    reporting_noise: float
    sizes: ErrorSizes
    weekday_factors: np.ndarray
    verdict: Verdict

    @property
    def fit_chance(self) -> float:
        return self.verdict.chance


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of a calibration: its `posterior`, `summary`, `forecast` and `findings`.

    `values` is (draw, region, parameter), and its last `reporting_parameters` parameters are inferred reporting
    shares and delays. `convergence` is None for methods that give no posterior. `waves` and `check` are set by a
    calibration in waves.
    """

    problem: Problem
    observed: Observed
    method: str
    values: np.ndarray
    region_fits: tuple[RegionFit, ...]
    convergence: Convergence | None
    remarks: tuple[str, ...] = ()
    observation_model: ObservationModel = field(default_factory=ObservationModel)
    reporting_parameters: int = 0
    waves: tuple[Wave, ...] = ()
    check: RunCheck | None = None

    def announced(self) -> "Calibration":
        """Warn of each finding."""
        for finding in self.findings:
            notify(finding)
        return self

    def to_arviz(self) -> Any:
        """The posterior for ArviZ, with the sampler's islands as chains."""
        return to_arviz(self.posterior)

    @property
    def reporting(self) -> pd.DataFrame:
        """A row per region and observed output: the observation model's sizes, and any weekday factors."""
        days = WEEKDAYS if self.observed.start_date else [f"day_{day}" for day in range(7)]
        rows = [
            {"region": region, "output": self.problem.outputs[output], "reporting_noise": fit.reporting_noise}
            | fit.sizes._asdict()
            | (dict(zip(days, fit.weekday_factors[output], strict=True)) if fit.sizes.weekday_effect else {})
            for region, fit, values in zip(self.regions, self.region_fits, self.observed.values, strict=True)
            for output in np.flatnonzero(~np.isnan(values).all(0))
        ]
        return with_place_columns(pd.DataFrame(rows), self.problem) if rows else pd.DataFrame()

    def __repr__(self) -> str:
        return f"<{calibration_line(self.method, self.values, self.fits)}>"

    def _repr_html_(self) -> str:
        line = calibration_line(self.method, self.values, self.fits)
        return calibration_html(line, [*self.findings, *self.understood], self.summary)

    @property
    def understood(self) -> list[str]:
        return understood(self.problem, self.observed)

    @property
    def regions(self) -> tuple[str, ...]:
        return self.observed.regions

    @property
    def posterior(self) -> pd.DataFrame:
        """A row per draw. With several regions, the rows that share a `draw` are one joint draw."""
        frames = [
            pd.DataFrame(self.problem.space.native_columns(draws)) for draws in self.values.swapaxes(0, 1)
        ]
        if len(frames) > 1 and "draw" not in self.problem.space.names:
            frames = [frame.assign(draw=frame.index) for frame in frames]
        return self._by_region(frames)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per parameter, and per region where the regions' draws differ. A global row has no region."""
        rows, space = [], self.problem.space
        priors = space.design(PRIOR_DRAWS, seed=0).T
        for parameter, prior, draws in zip(space, priors, self.values.transpose(2, 1, 0), strict=True):
            names = ("",) if (draws == draws[0]).all() else self.regions
            rows += [
                {"region": name, **describe_parameter(parameter, draws[at], prior)}
                for at, name in enumerate(names)
            ]
        return pd.DataFrame(rows)

    @property
    def prediction(self) -> Prediction:
        """Daily reports on every day of the horizon, with regions in the place of scenarios."""
        return Prediction(np.stack([fit.runs for fit in self.region_fits]))

    @property
    def forecast(self) -> pd.DataFrame:
        """`prediction` beside the observations, a row per region, day and output."""
        problem, prediction = self.problem, self.prediction
        labels = {"day": np.repeat(problem.days, len(problem.outputs))}
        if self.observed.start_date:
            dates = dates_of(self.observed.start_date, labels["day"] * self.observed.unit_days)
            labels["date"] = dates.strftime("%Y-%m-%d")
        labels["output"] = np.tile(problem.outputs, len(problem.days))
        columns = {
            "period": np.where([fit.is_ahead for fit in self.region_fits], "forecast", "fit"),
            "observed": daily_values(self.observed),
            "mean": prediction.mean,
            "median": prediction.median,
            "q05": prediction.quantile(0.05),
            "q95": prediction.quantile(0.95),
        }
        return self._by_region(
            [
                with_place_columns(
                    pd.DataFrame(labels | {name: column[region].ravel() for name, column in columns.items()}),
                    problem,
                )
                for region in range(len(self.regions))
            ]
        )

    def _by_region(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        if len(frames) > 1:
            for name, frame in zip(self.regions, frames, strict=True):
                frame.insert(0, "region", name)
        return pd.concat(frames, ignore_index=True)

    @property
    def unfitted_regions(self) -> list[str]:
        return self._unfitted(drifting=False)

    def _unfitted(self, drifting: bool) -> list[str]:
        return [
            name
            for name, fit in zip(self.regions, self.region_fits, strict=True)
            if (fit.verdict.drifting_chance if drifting else fit.fit_chance)
            < LEAST_FIT_CHANCE / len(self.regions)
            or fit.reporting_noise > LARGEST_REPORTING_NOISE
            or fit.verdict.beyond
        ]

    @property
    def fits(self) -> bool:
        return not self.unfitted_regions

    @property
    def findings(self) -> list[str]:
        """Reasons for caution about this calibration, the most serious first."""
        found = []
        if unfitted := self.unfitted_regions:
            where = f" of {len(unfitted)} of {len(self.regions)} regions ({listed(unfitted)})"
            advice = (
                ". The draws are only the least bad, so trust neither them nor the forecast. Check the units, the "
                "population and the first day, or widen the parameters' ranges and train again."
                if self._unfitted(drifting=True)
                else " without a drift. Some fit once a drift is allowed, so trust the draws only if a slow drift is "
                "all that the simulator gets wrong."
            )
            found.append(
                f"No parameters fit the observations{where if len(self.regions) > 1 else ''}{advice}"
                + self._totals_hint()
                + self._regions_hint(unfitted)
            )
        found += self._value_findings()
        drift = max(fit.sizes.drift for fit in self.region_fits)
        if drift and self.observation_model.drift is None:
            found.append(
                f"The observations drift away from the simulator, by about {drift:.0%} in a week. The draws and the "
                "forecast allow for that, but it suggests that the simulator misses part of the trend. Set drift=0 to "
                "fit without a drift."
            )
        found += self.remarks
        if self.convergence is None:
            found.append(
                f"The draws of method={self.method} are not a posterior: their spread is not a credible interval."
            )
        elif not self.convergence.converged:
            found.append(
                f"The sampler did not converge (R-hat {self.convergence.r_hat:.2f}, autocorrelation "
                f"{self.convergence.memory:.2f}). Raise draws, or fit fewer regions at once."
            )
        if names := self._named(self.summary["at_edge"]):
            found.append(f"At the edge of the range, so the best value may lie outside it: {names}.")
        if names := self._named(~self.summary["identified"]):
            found.append(
                f"The data cannot identify {names}: the draws are nearly as wide as the prior, and the forecast "
                "averages over them. Fix any that is yours to choose, such as a future policy, through priors."
            )
        return found

    def _value_findings(self) -> list[str]:
        def where(flags: list[Any]) -> str:
            names = [name for name, flag in zip(self.regions, flags, strict=True) if flag]
            return f" in {listed(names)}" if len(self.regions) > 1 else ""

        found, beyond = [], [fit.verdict.beyond for fit in self.region_fits]
        if outputs := list(dict.fromkeys(name for names in beyond for name in names)):
            found.append(
                f"No run comes near some of the observed {listed(outputs)}{where(beyond)}. Check the units: for "
                "percentages of a share set percent=true, and for codes that stand for a gap, missing_values."
            )
        shortfalls = [fit.verdict.short_steps for fit in self.region_fits]
        if steps := max(shortfalls):
            days = steps * float(np.diff(self.problem.days)[-1]) * self.observed.unit_days
            found.append(
                f"The values of the last {days:g} days{where(shortfalls)} fall short of what the others lead one to "
                f"expect, and pull the fit down. If reports are still coming in, set incomplete_days={days:g}, or "
                "give their shares in completeness."
            )
        return found

    def _regions_hint(self, unfitted: list[str]) -> str:
        others = [name for name in self.regions if name not in unfitted]
        shared = [each.name for each in self.problem.space if not (each.local or each.is_known)]
        hint = (
            f" The draws fit {listed(others)}, so the regions may disagree on what they share ({listed(shared)}): "
            "name in local what may differ."
        )
        return hint if others and shared else ""

    def _totals_hint(self) -> str:
        observed = self.observed
        rising = [
            name
            for at, name in enumerate(self.problem.outputs)
            if not (observed.cumulative[at] or Name.of(name).says_total)
            and Course.of([each[~np.isnan(each)] for each in observed.values[..., at]]).only_rises
        ]
        hint = f" The observed {listed(rising)} hardly ever falls: if it is a running total, set cumulative=true."
        return hint if rising else ""

    def _named(self, flagged: pd.Series) -> str:
        counts = flagged.groupby(self.summary["parameter"], sort=False).agg(["sum", "size"])
        return ", ".join(
            f"{name} (in {count} of {total} regions)" if total > 1 else str(name)
            for name, count, total in counts.itertuples()
            if count
        )
