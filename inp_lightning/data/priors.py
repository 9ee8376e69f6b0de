"""What is believed of a parameter before any data, as one of SciPy's distributions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from inp_lightning.errors import UserError

TAIL = 1e-4  # the chance that is cut from an end that is not given, since a surrogate needs a finite range
LEAST_MASS = 1e-9
EDGE = 1e-12  # of a quantile, so that a step is finite
RANDOM_WALK = "randomwalk"


@dataclass(frozen=True)
class Family:
    """`build` takes `scipy.stats` and the `arguments`."""

    arguments: tuple[str, ...]
    build: Callable[..., Any]


FAMILIES = {
    "normal": Family(("mean", "sd"), lambda stats, mean, sd: stats.norm(mean, sd)),
    "lognormal": Family(("median", "sigma"), lambda stats, median, sigma: stats.lognorm(sigma, scale=median)),
    "beta": Family(("a", "b"), lambda stats, a, b: stats.beta(a, b)),
    "gamma": Family(("shape", "scale"), lambda stats, shape, scale: stats.gamma(shape, scale=scale)),
    "uniform": Family(("low", "high"), lambda stats, low, high: stats.uniform(low, high - low)),
    "loguniform": Family(("low", "high"), lambda stats, low, high: stats.loguniform(low, high)),
}


@dataclass(frozen=True)
class Prior:
    """A distribution that is truncated to `low` and `high`. Where they are equal, it is that one value."""

    family: str
    arguments: tuple[float, ...]
    low: float
    high: float

    @classmethod
    def parse(cls, name: str, spec: Mapping[str, Any]) -> "Prior":
        """From a mapping such as `{prior: normal, mean: 2, sd: 0.3, low: 0}`."""
        family = family_of(spec)
        if family == RANDOM_WALK:
            raise UserError(
                f"Parameter {name!r} is one value, and a random walk needs several. Give it to a whole schedule."
            )
        if family not in FAMILIES:
            raise UserError(
                f"Parameter {name!r} has the prior {spec['prior']!r}. Use one of {', '.join(FAMILIES)}, "
                "or random_walk for a schedule."
            )
        keys = FAMILIES[family].arguments
        given = {key: value for key, value in spec.items() if key != "prior" and value is not None}
        if set(given) - {"low", "high"} != set(keys) - {"low", "high"} or not set(keys) <= set(given):
            raise UserError(
                f"Parameter {name!r} has a {family} prior with {', '.join(map(str, given)) or 'nothing'}. "
                f"Give {' and '.join(keys)}{'' if 'low' in keys else ', and optionally low and high'}."
            )
        numbers = {key: _number(name, key, value, family) for key, value in given.items()}
        low, high = numbers.get("low", -math.inf), numbers.get("high", math.inf)
        if low >= high:
            raise UserError(f"Parameter {name!r} has low {low:g} and high {high:g}. Give a low below high.")
        prior = cls(family, tuple(numbers[key] for key in keys), low, high)
        if not prior.mass_between(low, high) > LEAST_MASS:
            raise UserError(
                f"Parameter {name!r} has a {family} prior with no weight from {low:g} to {high:g}. "
                "Move the prior, or widen low and high."
            )
        if "low" in keys:
            return prior
        least, most = prior._distribution.support()
        first, last = prior.from_quantiles(np.array([TAIL, 1 - TAIL]))
        return replace(
            prior, low=low if low > least else _rounded(first), high=high if high < most else _rounded(last)
        )

    @classmethod
    def flat(cls, low: float, high: float, in_logarithm: bool = False) -> "Prior":
        return cls("loguniform" if in_logarithm else "uniform", (low, high), low, high)

    @property
    def _distribution(self) -> Any:
        return _frozen(self.family, self.arguments)

    def mass_between(self, low: float, high: float) -> float:
        """The chance of a range before truncation."""
        return float(self._distribution.cdf(high) - self._distribution.cdf(low))

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        if self.low == self.high:
            return np.full(np.shape(quantiles), self.low)
        below, above = self._distribution.cdf([self.low, self.high])
        return self._distribution.ppf(below + quantiles * (above - below)).clip(self.low, self.high)

    def to_quantiles(self, values: np.ndarray) -> np.ndarray:
        if self.low == self.high:
            return np.full(np.shape(values), 0.5)
        below, above = self._distribution.cdf([self.low, self.high])
        return (self._distribution.cdf(values) - below) / (above - below)

    def __str__(self) -> str:
        if self.low == self.high:
            return f"fixed at {self.low:g}"
        pairs = zip(FAMILIES[self.family].arguments, self.arguments, strict=True)
        shape = ", ".join(f"{key} {value:g}" for key, value in pairs if key not in ("low", "high"))
        return f"{self.family}{f' ({shape})' if shape else ''} from {self.low:.3g} to {self.high:.3g}"


@dataclass(frozen=True)
class RandomWalk:
    """Each value of a schedule is normal around the one before, and truncated to its range.

    `sd` is that of one step: in the parameter's units or, if it is log-scaled, in its logarithm.
    """

    sd: float

    @classmethod
    def taken_from(cls, name: str, spec: dict[str, Any]) -> "RandomWalk | None":
        """Remove `prior: random_walk, sd: ..` from `spec`, if it has them."""
        if family_of(spec) != RANDOM_WALK:
            return None
        if "sd" not in spec:
            raise UserError(
                f"Parameter {name!r} has a random walk with no sd. Give the size of a usual step."
            )
        del spec["prior"]
        return cls(_number(name, "sd", spec.pop("sd"), RANDOM_WALK))

    def _step(
        self, before: np.ndarray, low: float, high: float, in_logarithm: bool
    ) -> tuple[np.ndarray, ...]:
        """The centre of a step, and its chances of ending below `low` and below `high`."""
        from scipy.special import ndtr

        scale = np.log if in_logarithm else np.asarray
        centre = scale(np.clip(before, low, high))
        return centre, *(ndtr((scale(end) - centre) / self.sd) for end in (low, high))

    def from_quantiles(
        self, quantiles: np.ndarray, before: np.ndarray, low: float, high: float, in_logarithm: bool
    ) -> np.ndarray:
        from scipy.special import ndtri

        centre, below, above = self._step(before, low, high, in_logarithm)
        reached = centre + self.sd * ndtri(np.clip(below + quantiles * (above - below), EDGE, 1 - EDGE))
        return np.clip(np.exp(reached) if in_logarithm else reached, low, high)

    def to_quantiles(
        self, values: np.ndarray, before: np.ndarray, low: float, high: float, in_logarithm: bool
    ) -> np.ndarray:
        from scipy.special import ndtr

        if low == high:
            return np.full(np.shape(values), 0.5)
        centre, below, above = self._step(before, low, high, in_logarithm)
        step = (np.log(values) if in_logarithm else values) - centre
        return np.asarray((ndtr(step / self.sd) - below) / (above - below))

    def __str__(self) -> str:
        return f"a random walk with steps of sd {self.sd:g}"


def family_of(spec: Mapping[str, Any]) -> str:
    return str(spec.get("prior")).lower().replace("-", "").replace("_", "").replace(" ", "")


@lru_cache(256)
def _frozen(family: str, arguments: tuple[float, ...]) -> Any:
    from scipy import stats  # slow to import, and simulator workers never need it

    return FAMILIES[family].build(stats, *arguments)


def _number(name: str, key: str, value: Any, family: str) -> float:
    is_bound = key in ("low", "high")
    must_be_positive = family == "loguniform" or not (is_bound or key == "mean")
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    may_be_infinite = is_bound and key not in FAMILIES[family].arguments
    if (
        math.isnan(number)
        or (math.isinf(number) and not may_be_infinite)
        or (must_be_positive and number <= 0)
    ):
        raise UserError(
            f"Parameter {name!r} has {key} {value!r}. Give a number{' above 0' if must_be_positive else ''}."
        )
    return number


def _rounded(bound: float) -> float:
    """Bounds identify a run store, so the last digits of another SciPy must not count as a change."""
    return float(f"{bound:.10g}")
