"""The settings of the observation model, which turns simulated events into reports. See docs/surveillance.md."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.observed.options import is_number
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.places import field_of
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import Parameter
from inp_lightning.errors import UserError

USUAL_PRIORS = {"reported_share": [0.01, 1.0], "reporting_delay": [0.0, 14.0]}
PRIOR_KEYS = {"prior", "low", "high", "shares"}

Part = float | Parameter | tuple[float, ...]
"""A given number, a parameter to infer, or the given shares of a delay."""


@dataclass(frozen=True)
class ObservationModel:
    """How simulated events become reports.

    `weekday_effect`, `count_noise`, `reporting_noise` and `drift` are inferred where None, and left out where 0.

    Args:
        reported_share: The share of events that is reported: a number, "infer", a range or a prior. Also by output.
        reporting_delay: The mean days from an event to its report, likewise. Or `{"shares": [...]}`, for the
            events that are reported 0, 1, ... steps late.
        weekday_effect: The standard deviation of the weekdays' log factors, or the seven factors from Monday on.
        count_noise: A reported count's variance, as a multiple of its mean: 1 is Poisson.
        reporting_noise: A report's error as a share of its level, which overdisperses counts.
        drift: The standard deviation, after a week, of a random walk in the log ratio of reports to the simulator.
        trend_kept: The share of the simulator's coming rise or fall that the forecast follows. Where
            this and `drift` are None, the forecast of real reports is tempered as far as the data call for.
    """

    reported_share: Any = None
    reporting_delay: Any = None
    weekday_effect: float | Sequence[float] | None = None
    count_noise: float | None = None
    reporting_noise: float | None = None
    drift: float | None = None
    trend_kept: float | None = None

    def __post_init__(self) -> None:
        sizes = {
            "count_noise": "a multiple such as 1",
            "reporting_noise": "a share such as 0.1",
            "drift": "a share such as 0.1",
        }
        for key, wanted in sizes.items():
            if not _is_size(getattr(self, key)):
                raise UserError(
                    f"{key} is {getattr(self, key)!r}. Give {wanted}, 0 for none, or null to infer it."
                )
        weekdays = self.weekday_effect
        if not (_is_size(weekdays) or (_are_shares(weekdays) and len(weekdays) == 7)):  # type: ignore[arg-type]
            raise UserError(
                f"weekday_effect is {weekdays!r}. Give seven factors from Monday on, the standard deviation of "
                "their logarithms such as 0.2, 0 for none, or null to infer it."
            )
        if not (self.trend_kept is None or (is_number(self.trend_kept) and 0 <= self.trend_kept <= 1)):
            raise UserError(
                f"trend_kept is {self.trend_kept!r}. Give a share from 0 to 1, or null to learn it."
            )

    @property
    def weekday_size(self) -> float | None:
        """What is left to infer of the weekdays' factors."""
        return 0.0 if isinstance(self.weekday_effect, Sequence) else self.weekday_effect

    def weekday_factors(self, problem: Problem, observed: Observed) -> np.ndarray | None:
        """The given factor of each day."""
        if not isinstance(self.weekday_effect, Sequence):
            return None
        if observed.start_date is None or (days := weekdays(problem, observed)) is None:
            raise UserError(
                "weekday_effect gives factors from Monday on, so it needs daily steps and start_date."
            )
        return (np.array(self.weekday_effect) / np.mean(self.weekday_effect))[days]

    def parts(self, key: str, problem: Problem, observed: Observed) -> dict[int, Part]:
        """`reported_share` or `reporting_delay`, for each observed output's index."""
        given, seen = getattr(self, key), np.flatnonzero(~np.isnan(observed.values).all((0, 1))).tolist()
        if given is None or given is False:
            return {}
        known, fields = problem.totalled.outputs, {index: field_of(problem.outputs[index]) for index in seen}
        if not isinstance(given, Mapping) or PRIOR_KEYS & set(given) - set(known):
            given = dict.fromkeys(fields.values(), given)
        if unknown := [name for name in given if name not in known]:
            raise UserError(f"{key} names {unknown[0]!r}, which is not among {listed(known)}.")
        # All places of a field share one part.
        distinct = set(fields.values())
        parts = {
            name: _part(key, key if len(distinct) == 1 else f"{key}_{name}", given[name])
            for name in given
            if name in distinct
        }
        return {index: parts[name] for index, name in fields.items() if name in parts}


def weekdays(problem: Problem, observed: Observed) -> np.ndarray | None:
    """Each day's place in the week: 0 is Monday, or without dates day 0. None unless the steps are days."""
    days = np.array(problem.days, dtype=float) * observed.unit_days
    if len(days) < 2 or (days % 1).any() or (np.diff(days) != 1).any():
        return None
    first = datetime.date.fromisoformat(observed.start_date).weekday() if observed.start_date else 0
    return (days.astype(int) + first) % 7


def _is_size(value: Any) -> bool:
    return value is None or value is False or (is_number(value) and value >= 0)


def _are_shares(values: Any) -> bool:
    return (
        isinstance(values, list | tuple)
        and all(is_number(each) and each >= 0 for each in values)
        and any(values)
    )


def _part(key: str, name: str, spec: Any) -> Part:
    is_delay = key == "reporting_delay"
    if is_delay and isinstance(spec, Mapping) and list(spec) == ["shares"] and _are_shares(spec["shares"]):
        return tuple(np.array(spec["shares"]) / sum(spec["shares"]))
    if is_number(spec) and (spec >= 0 if is_delay else 0 < spec <= 1):
        return float(spec)
    spec = USUAL_PRIORS[key] if spec is True or spec == "infer" else spec
    if isinstance(spec, Mapping) and "prior" in spec:
        spec = {"low": 0, **({} if is_delay else {"high": 1}), **spec}
    if (isinstance(spec, Mapping) and "shares" not in spec) or (
        isinstance(spec, list | tuple) and len(spec) == 2
    ):
        parameter = Parameter.parse(name, spec)
        if not parameter.is_discrete and parameter.low >= 0 and (is_delay or parameter.high <= 1):
            return parameter
    wanted = "the mean in days, {shares: [...]} by steps late" if is_delay else "a share above 0 and up to 1"
    raise UserError(f"{key} is {spec!r}. Give {wanted}, or to infer it a range, a prior or the word infer.")
