"""What to forecast, and how to label it. See docs/forecasts.md."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from inp_lightning.data.observed.options import as_date, is_number
from inp_lightning.errors import UserError
from inp_lightning.options import require_whole

FLUSIGHT_QUANTILES = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
MOST_SAMPLES = 10_000
FURTHEST_HORIZON = 120

Populations: TypeAlias = str | Path | pd.DataFrame | Mapping[str, float]


@dataclass(frozen=True)
class ForecastOptions:
    """What a hub's file holds.

    Args:
        horizons: The periods after the reference date. 0 ends on it. The default is [0, 1, 2, 3].
        horizon_days: The days in a period, such as 7 for weekly sums of daily counts. The default is the file's own.
        output: The simulator's output, where several are observed.
        target: The hub's name for it. The default is the output's.
        model_id: The team and the model, which end each file's name.
        quantiles: Their levels. The default is FluSight's 23.
        samples: Trajectories for each region, beside the quantiles.
        populations: A file with each region's population, if the observations have none.
        infections_per_case: Simulated counts per reported one.
        priors: {parameter: a prior, a narrower range or a value}, in place of those of training.
        constraints: Further conditions between the parameters.
        seed: Decides the scenarios that are weighed, and the trajectories.
    """

    horizons: Sequence[int] | None = None
    horizon_days: int | None = None
    output: str | None = None
    target: str | None = None
    model_id: str = "inp-lightning"
    quantiles: Sequence[float] | None = None
    samples: int = 0
    populations: Populations | None = None
    infections_per_case: float = 1
    priors: Mapping[str, Any] | None = None
    constraints: Sequence[str] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_whole("samples", self.samples, 0, MOST_SAMPLES)
        require_whole("seed", self.seed, 0)
        if self.horizon_days is not None:
            require_whole("horizon_days", self.horizon_days, 1)
        wanted = f"whole numbers up to {FURTHEST_HORIZON}, such as [0,1,2,3]"
        _require_numbers(
            "horizons", self.horizons, lambda h: h % 1 == 0 and abs(h) <= FURTHEST_HORIZON, wanted
        )
        wanted = "levels between 0 and 1, such as [0.025,0.5,0.975]"
        _require_numbers("quantiles", self.quantiles, lambda level: 0 < level < 1, wanted)
        if not (isinstance(self.model_id, str) and re.fullmatch(r"[\w+]+-[\w+]+", self.model_id, re.ASCII)):
            raise UserError(
                f"model_id is {self.model_id!r}. Give the team and the model with one hyphen between them, in "
                "letters, digits and _, such as team-model."
            )
        if not (self.target is None or (isinstance(self.target, str) and self.target.strip())):
            raise UserError(
                f"target is {self.target!r}. Give the hub's name for it, such as 'wk inc flu hosp'."
            )
        if not (is_number(self.infections_per_case) and self.infections_per_case > 0):
            raise UserError(f"infections_per_case is {self.infections_per_case!r}. Give a number above 0.")

    @property
    def levels(self) -> np.ndarray:
        return np.unique(
            np.round(_listed(FLUSIGHT_QUANTILES if self.quantiles is None else self.quantiles), 12)
        )

    @property
    def leads(self) -> np.ndarray:
        """The horizons, in order."""
        return np.unique(_listed(range(4) if self.horizons is None else self.horizons)).astype(int)


class ForecastKeywords(TypedDict, total=False):
    """The fields of `ForecastOptions` as keywords."""

    horizons: Sequence[int] | None
    horizon_days: int | None
    output: str | None
    target: str | None
    model_id: str
    quantiles: Sequence[float] | None
    samples: int
    populations: Populations | None
    infections_per_case: float
    priors: Mapping[str, Any] | None
    constraints: Sequence[str] | None
    seed: int


def reference_dates(given: Any) -> list[datetime.date]:
    """One date or several, in order."""
    dates = {as_date(str(each), "reference_date") for each in _listed(given)}
    if not dates:
        raise UserError("reference_date is empty. Give a date such as 2025-01-11, or a list of them.")
    return sorted(filter(None, dates))


def _listed(given: Any) -> list[Any]:
    return list(given) if pd.api.types.is_list_like(given) else [given]


def _require_numbers(key: str, given: Any, holds: Callable[[Any], bool], wanted: str) -> None:
    if given is not None and not (_listed(given) and all(is_number(x) and holds(x) for x in _listed(given))):
        raise UserError(f"{key} is {given!r}. Give {wanted}.")
