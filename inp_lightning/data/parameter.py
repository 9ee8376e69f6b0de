"""One parameter: its range, its prior, and how users write it. A schedule or a vector is several of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from inp_lightning.data.priors import Prior, RandomWalk, family_of
from inp_lightning.errors import UserError, notify

KINDS = ("continuous", "log", "integer", "categorical")
RESERVED_NAMES = ("replicate", "day", "scenario", "output", "mean", "median", "std", "q05", "q95")
SPELLINGS = (
    "a number to fix it, [low, high], {low: .., high: .., type: continuous|log|integer}, {choices: [a, b]} or "
    "{prior: normal, mean: .., sd: ..}, the last three with an optional local: true, and with changes: [days] "
    "for a schedule or shape: 3 for a vector"
)
NOTABLE_LOST_MASS = 0.05  # of a prior, outside the trained range
LONGEST_GROUP = 1000  # values of a schedule or a vector

NativeValue = float | int | str | bool


@dataclass(frozen=True)
class Parameter:
    """`local` marks a parameter that may differ between regions in a joint calibration.

    A value of a schedule or a vector has its name as `group`, and a schedule's holds from `day` on. Under a
    `walk`, its prior is a step from the value before it. `was` is its value in runs that were made without it.
    """

    name: str
    low: float = 0.0
    high: float = 1.0
    kind: str = "continuous"
    choices: tuple[NativeValue, ...] = ()
    local: bool = False
    prior: Prior | None = None
    group: str | None = None
    day: float | None = None
    walk: RandomWalk | None = None
    was: NativeValue | None = None

    def __post_init__(self) -> None:
        if fault := self._fault():
            raise UserError(f"Parameter {self.group or self.name!r} {fault}.")
        if self.was is not None and math.isnan(self.value_of(self.was)):
            raise UserError(
                f"Parameter {self.group or self.name!r} has was={self.was!r}, which is no {self.kind} value that it "
                "could take. Give the value that it had in the runs so far, and list that among any choices."
            )

    def _fault(self) -> str | None:
        if (self.group or self.name).lower() in RESERVED_NAMES:
            return "has the name of a column of the output files. Rename it"
        if self.kind not in KINDS:
            return f"has type {self.kind!r}. Use one of {', '.join(KINDS)}"
        if self.kind == "categorical":
            distinct = self.choices and len(set(self.choices)) == len(self.choices)
            return None if distinct else f"needs distinct choices, and has {list(self.choices)}"
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low <= self.high):
            return f"has the range [{self.low}, {self.high}]. Give finite bounds, the lower one first"
        if self.kind == "log" and self.low <= 0:
            return f"is log-scaled but starts at {self.low}. Give a lower bound above 0"
        if self.kind == "integer" and (self.low % 1 or self.high % 1):
            return f"is an integer but has the range [{self.low}, {self.high}]. Give whole bounds"
        return None

    @classmethod
    def parse(cls, name: str, spec: Any) -> "Parameter":
        try:
            if isinstance(spec, bool | np.bool_):
                return cls(name, kind="categorical", choices=(bool(spec),))
            if isinstance(spec, Real):
                return cls(
                    name, float(spec), float(spec), "integer" if isinstance(spec, Integral) else "continuous"
                )
            if not isinstance(spec, Mapping):
                low, high = [spec] if isinstance(spec, str) else spec
                return cls._from_range(name, low, high)
            rest = dict(spec)
            if (was := rest.pop("was", None)) is not None:
                return replace(cls.parse(name, rest), was=was.item() if isinstance(was, np.generic) else was)
            local = bool(rest.pop("local", False))
            if "prior" in rest:
                return cls._from_prior(name, rest.pop("type", None), Prior.parse(name, rest), local)
            if "choices" in rest and rest.pop("type", "categorical") == "categorical":
                parameter = cls(name, kind="categorical", choices=tuple(rest.pop("choices")), local=local)
            else:
                ends = rest.pop("low"), rest.pop("high")
                parameter = replace(cls._from_range(name, *ends, rest.pop("type", "continuous")), local=local)
            if rest:
                raise KeyError(rest)
            return parameter
        except UserError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise UserError(f"Parameter {name!r} is given as {spec}. Write {SPELLINGS}.") from error

    @classmethod
    def _from_range(cls, name: str, low: Any, high: Any, kind: str = "continuous") -> "Parameter":
        switches = [isinstance(end, bool | np.bool_) for end in (low, high)]
        if all(switches):  # as numbers, all values but 0 would be true
            return cls(name, kind="categorical", choices=tuple(dict.fromkeys([bool(low), bool(high)])))
        if any(switches):
            raise ValueError("a switch beside a number")
        return cls(name, float(low), float(high), kind)

    @classmethod
    def parse_all(cls, name: str, spec: Any) -> tuple["Parameter", ...]:
        """The one parameter that `spec` describes, or each value of its schedule or vector."""
        if not isinstance(spec, Mapping):
            return (cls.parse(name, spec),)
        rest = dict(spec)
        changes = rest.pop("changes", None)
        shape = None if family_of(rest) == "gamma" else rest.pop("shape", None)  # a gamma has its own
        if changes is None and shape is None:
            return (cls.parse(name, rest),)
        days, walk, members = _days(name, changes, shape), RandomWalk.taken_from(name, rest), []
        for index, day in enumerate(days):
            own = {key: _entry(name, key, value, index, len(days)) for key, value in rest.items()}
            label = f"{name}_{index if day is None else day:.12g}"
            members.append(replace(cls.parse(name, own), name=label, group=name, day=day))
        return walking(members, walk) if walk else tuple(members)

    @classmethod
    def _from_prior(cls, name: str, kind: str | None, prior: Prior, local: bool) -> "Parameter":
        kind = kind or ("log" if prior.family in ("lognormal", "loguniform") else "continuous")
        if kind != "integer":
            return cls(name, prior.low, prior.high, kind, local=local, prior=prior)
        whole = cls(name, float(math.ceil(prior.low)), float(math.floor(prior.high)), kind, local=local)
        return whole if prior.family == "uniform" else replace(whole, prior=whole._widened(prior))

    def _widened(self, prior: Prior) -> Prior:
        """Each whole value takes the prior's weight within half a step of it."""
        low, high = math.ceil(prior.low) - 0.499, math.floor(prior.high) + 0.499
        if prior.family == "uniform":
            return Prior.flat(low, high)
        return replace(prior, low=low, high=high)

    def with_prior(self, spec: Any) -> "Parameter":
        """The same range under another prior: a distribution, a narrower range, or one value."""
        if self.choices:
            if (
                is_list(spec)
                and len(spec) == len(self.choices)
                and all(x in list(spec) for x in self.choices)
            ):
                return replace(self, prior=None)
            if is_list(spec) or spec not in self.choices:
                raise UserError(f"{self.name} is given as {spec!r}. Give one of {list(self.choices)}.")
            return replace(self, prior=Prior.flat(self.choices.index(spec), self.choices.index(spec)))
        given = Parameter.parse(self.name, spec)
        if given.choices:
            raise UserError(f"{self.name} is given as {spec!r}. Give a number, a range or a prior.")
        is_log = given.kind == "log" or (
            self.kind == "log" and not isinstance(spec, Mapping) and given.low > 0
        )
        whole = given.prior or Prior.flat(given.low, given.high, is_log)
        low, high = max(whole.low, self.low), min(whole.high, self.high)
        is_whole = self.kind == "integer"
        if (
            low > high
            or (is_whole and math.ceil(low) > high)
            or (low == high and not (given.is_fixed or is_whole))
        ):
            raise UserError(
                f"{self.name} is given as {whole}, which has no value in the trained range [{self.low:g}, "
                f"{self.high:g}]{' of whole numbers' if is_whole else ''}. Move it, or train on a wider range."
            )
        prior = replace(whole, low=low, high=high)
        if low < high:
            lost = 1 - whole.mass_between(low, high) / whole.mass_between(whole.low, whole.high)
            if lost > NOTABLE_LOST_MASS:
                notify(
                    f"{lost:.0%} of the prior of {self.name} lies outside the trained range [{self.low:g}, "
                    f"{self.high:g}], and is cut off."
                )
            prior = self._widened(prior) if is_whole else prior
        return replace(self, prior=prior, walk=None, local=self.local or given.local)

    @property
    def is_discrete(self) -> bool:
        return self.kind in ("integer", "categorical")

    @property
    def is_fixed(self) -> bool:
        return self.bounds[0] == self.bounds[1]

    @property
    def is_known(self) -> bool:
        """Whether its range or its prior leaves one value."""
        return self.support[0] == self.support[1]

    @property
    def bounds(self) -> tuple[float, float]:
        return (0, len(self.choices) - 1) if self.kind == "categorical" else (self.low, self.high)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that its prior allows."""
        return (self.prior.low, self.prior.high) if self.prior else self.bounds

    def _span(self) -> tuple[float, float]:
        low, high = self.bounds
        if self.kind == "log":
            return math.log(low), math.log(high)
        # Half a step of margin gives each whole value an equal share of [0, 1].
        return (low - 0.5, high + 0.5) if self.is_discrete else (low, high)

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        start, stop = self._span()
        scaled = np.log(values) if self.kind == "log" else values
        return (scaled - start) / (stop - start) if stop > start else np.full_like(scaled, 0.5, dtype=float)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        start, stop = self._span()
        scaled = start + np.asarray(unit, dtype=float) * (stop - start)
        values = np.exp(scaled) if self.kind == "log" else scaled
        return np.clip(np.round(values) if self.is_discrete else values, *self.bounds) + 0.0

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        if self.prior is None:
            return self.from_unit(quantiles)
        values = self.prior.from_quantiles(np.asarray(quantiles, dtype=float))
        return np.clip(np.round(values) if self.is_discrete else values, *self.bounds) + 0.0

    def to_quantiles(self, values: np.ndarray) -> np.ndarray:
        return self.to_unit(values) if self.prior is None or self.choices else self.prior.to_quantiles(values)

    def from_native(self, given: Any) -> np.ndarray:
        """The values of one or a column of numbers or choices."""
        column = np.atleast_1d(np.asarray(given, dtype=object if self.choices else float))
        if not self.choices:
            if not np.isfinite(column).all():
                raise ValueError(f"{self.name} has a gap")
            return column
        if unknown := [value for value in column if value not in self.choices]:
            raise ValueError(f"{self.name} is {unknown[0]!r}, and its choices are {list(self.choices)}")
        return np.array([self.choices.index(value) for value in column], dtype=float)

    def value_of(self, native: object) -> float:
        """The value at which the simulator would receive this, in or out of range. NaN where there is none."""
        if self.choices:
            return float(self.choices.index(native)) if native in self.choices else math.nan
        if not isinstance(native, Real) or not math.isfinite(value := float(native)):
            return math.nan
        is_unfit = (self.kind == "log" and value <= 0) or (self.kind == "integer" and value % 1)
        return math.nan if is_unfit else value

    def native(self, value: float) -> NativeValue:
        """The value as the simulator receives it."""
        if self.kind == "categorical":
            return self.choices[round(value)]
        return round(value) if self.kind == "integer" else float(value)


def is_list(given: Any) -> bool:
    return not isinstance(given, str) if isinstance(given, Sequence) else getattr(given, "ndim", 0) > 0


def walking(members: Sequence[Parameter], walk: RandomWalk) -> tuple[Parameter, ...]:
    """The values of a schedule or a vector, each but the first a step from the one before."""
    if members[0].is_discrete:
        raise UserError(
            f"{members[0].group} is {members[0].kind}, and a random walk needs a continuous range. "
            "Give it another prior."
        )
    return members[0], *(replace(each, walk=walk) for each in members[1:])


def _days(name: str, changes: Any, shape: Any) -> Sequence[float | None]:
    """For each value of a schedule, the day from which it holds. A vector's have none."""
    if changes is None:
        size = shape[0] if is_list(shape) and len(shape) == 1 else shape
        if isinstance(size, bool) or not isinstance(size, Integral) or not 1 <= int(size) <= LONGEST_GROUP:
            raise UserError(
                f"Parameter {name!r} has shape {shape!r}. Give a whole number of values, from 1 to {LONGEST_GROUP}."
            )
        return [None] * int(size)
    if shape is not None:
        raise UserError(f"Parameter {name!r} has both changes and shape. Give a schedule for each entry.")
    days = list(islice(changes, LONGEST_GROUP + 1)) if is_list(changes) else []
    are_days = all(isinstance(day, Real) and not isinstance(day, bool) and math.isfinite(day) for day in days)
    if not (0 < len(days) <= LONGEST_GROUP and are_days and all(a < b for a, b in pairwise(days))):
        raise UserError(
            f"Parameter {name!r} has changes {str(changes)[:80]}. Give the days from which its values hold, as "
            f"up to {LONGEST_GROUP} rising numbers, such as [0, 14, 28]."
        )
    return [float(day) + 0.0 for day in days]


def _entry(name: str, key: str, value: Any, index: int, size: int) -> Any:
    """A bound or a prior's argument may be one for all values, or one for each."""
    if key == "choices" or not is_list(value):
        return value
    if len(value) != size:
        raise UserError(
            f"Parameter {name!r} has {size} values and {len(value)} of {key}. Give one, or {size}."
        )
    return value[index]
