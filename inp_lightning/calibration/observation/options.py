"""The keywords that describe observations, typed so that an editor offers them."""

from collections.abc import Mapping, Sequence
from typing import Any

from inp_lightning.data.observed.options import ObservedKeywords


class ReportOptions(ObservedKeywords, total=False):
    """Those of `ObservedOptions`, then those of `ObservationModel`."""

    infections_per_case: float | Mapping[str, float]
    reported_share: Any
    reporting_delay: Any
    weekday_effect: float | Sequence[float] | None
    count_noise: float | None
    reporting_noise: float | None
    drift: float | None
    trend_kept: float | None
