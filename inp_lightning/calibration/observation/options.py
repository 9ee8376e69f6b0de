"""The keywords that describe observations, typed so that an editor offers them."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict


class ReportOptions(TypedDict, total=False):
    """Those of `read_observed`, then those of `ObservationModel`."""

    start_date: str | datetime.date | None
    columns: Mapping[str, str] | None
    cumulative: bool | Mapping[str, bool] | None
    cumulative_outputs: Sequence[str] | None
    period_days: float | Mapping[str, float] | None
    period_dated: str | None
    step_days: float | None
    weeks: str | None

    infections_per_case: float | Mapping[str, float]
    reported_share: Any
    reporting_delay: Any
    weekday_effect: float | Sequence[float] | None
    count_noise: float | None
    reporting_noise: float | None
    drift: float | None
    trend_kept: float
