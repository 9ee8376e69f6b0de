"""The parameters of a simulator and their ranges.

A scenario has three spellings. *Values* are floats in the simulator's units, a category being its index.
*Unit* coordinates lie in [0, 1], one per parameter, and the prior is uniform in them. *Features* are what a
surrogate sees: unit coordinates, with each category spread over one column per choice.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from inp_lightning.errors import UserError

KINDS = ("continuous", "log", "integer", "categorical")
RESERVED_NAMES = ("replicate", "day", "scenario", "output", "mean", "median", "std", "q05", "q95")
SPELLINGS = (
    "a number to fix it, [low, high], {low: .., high: .., type: continuous|log|integer} or {choices: [a, b]}, "
    "the last two with an optional local: true"
)

NativeValue = float | int | str | bool


@dataclass(frozen=True)
class Parameter:
    """`local` marks a parameter that may differ between regions in a joint calibration."""

    name: str
    low: float = 0.0
    high: float = 1.0
    kind: str = "continuous"
    choices: tuple[NativeValue, ...] = ()
    local: bool = False

    def __post_init__(self) -> None:
        if fault := self._fault():
            raise UserError(f"Parameter {self.name!r} {fault}.")

    def _fault(self) -> str | None:
        if self.name.lower() in RESERVED_NAMES:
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
                return cls(name, float(low), float(high))
            rest = dict(spec)
            local = bool(rest.pop("local", False))
            if "choices" in rest and rest.pop("type", "categorical") == "categorical":
                parameter = cls(name, kind="categorical", choices=tuple(rest.pop("choices")), local=local)
            else:
                low, high = float(rest.pop("low")), float(rest.pop("high"))
                parameter = cls(name, low, high, rest.pop("type", "continuous"), local=local)
            if rest:
                raise KeyError(rest)
            return parameter
        except UserError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise UserError(f"Parameter {name!r} is given as {spec}. Write {SPELLINGS}.") from error

    @property
    def is_discrete(self) -> bool:
        return self.kind in ("integer", "categorical")

    @property
    def is_fixed(self) -> bool:
        return self.bounds[0] == self.bounds[1]

    @property
    def bounds(self) -> tuple[float, float]:
        return (0, len(self.choices) - 1) if self.kind == "categorical" else (self.low, self.high)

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

    def native(self, value: float) -> NativeValue:
        """The value as the simulator receives it."""
        if self.kind == "categorical":
            return self.choices[round(value)]
        return round(value) if self.kind == "integer" else float(value)


@dataclass(frozen=True)
class ParameterSpace:
    parameters: tuple[Parameter, ...]

    def __post_init__(self) -> None:
        if not self.parameters:
            raise UserError("No parameters are given. Name at least one, such as {beta: [1.1, 4.0]}.")
        if len({name.lower() for name in self.names}) < len(self):
            raise UserError(f"Parameter names must differ by more than case, and these are {self.names}.")

    @classmethod
    def parse(cls, specs: "Mapping[str, Any] | ParameterSpace") -> "ParameterSpace":
        if isinstance(specs, ParameterSpace):
            return specs
        if not isinstance(specs, Mapping):
            raise UserError(
                f"Parameters need ranges, such as {{beta: [1.1, 4.0]}}, and are given as {specs}."
            )
        return cls(tuple(Parameter.parse(str(name), spec) for name, spec in specs.items()))

    def __len__(self) -> int:
        return len(self.parameters)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self]

    @property
    def feature_owners(self) -> list[int]:
        """For each feature column, the index of its parameter."""
        return [index for index, parameter in enumerate(self) for _ in parameter.choices or [None]]

    @property
    def feature_count(self) -> int:
        return len(self.feature_owners)

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        return np.stack([p.to_unit(values[..., index]) for index, p in enumerate(self)], axis=-1)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.stack([p.from_unit(unit[..., index]) for index, p in enumerate(self)], axis=-1)

    def design(self, count: int, seed: int) -> np.ndarray:
        """The first `count` points of a scrambled Sobol sequence, as (scenario, parameter) values."""
        from scipy.stats import qmc  # slow to import, and simulator workers never need it

        sobol = qmc.Sobol(len(self), rng=seed)
        return self.from_unit(sobol.random_base2(max(count - 1, 0).bit_length())[:count])

    def native(self, row: np.ndarray) -> dict[str, Any]:
        return {parameter.name: parameter.native(value) for parameter, value in zip(self, row, strict=True)}

    def native_columns(self, values: np.ndarray) -> dict[str, list[Any]]:
        return {p.name: [p.native(value) for value in values[:, index]] for index, p in enumerate(self)}

    def to_json(self) -> list[dict[str, Any]]:
        return [{**asdict(parameter), "choices": list(parameter.choices)} for parameter in self]

    @classmethod
    def from_json(cls, content: Sequence[dict[str, Any]]) -> "ParameterSpace":
        return cls(tuple(Parameter(**{**entry, "choices": tuple(entry["choices"])}) for entry in content))
