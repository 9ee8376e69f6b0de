"""The parameters of a simulator: their ranges, their priors and the constraints between them.

A scenario has four representations. *Values* are floats in the simulator's units, a category being its index.
*Unit* coordinates run from 0 to 1 over each range. *Quantiles* do too, and the prior is uniform in them: they
differ from unit coordinates only where a prior is given. *Features* are what a surrogate sees: unit
coordinates, with each category spread over one column per choice.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np

from inp_lightning.data.expressions import Expression, parse_conditions
from inp_lightning.data.priors import Prior
from inp_lightning.errors import UserError, notify

KINDS = ("continuous", "log", "integer", "categorical")
RESERVED_NAMES = ("replicate", "day", "scenario", "output", "mean", "median", "std", "q05", "q95")
SPELLINGS = (
    "a number to fix it, [low, high], {low: .., high: .., type: continuous|log|integer}, {choices: [a, b]} or "
    "{prior: normal, mean: .., sd: ..}, the last three with an optional local: true"
)
TRIAL_SCENARIOS = 2**17  # drawn to see that constraints can be met
LEAST_ALLOWED = 16  # of those
MOST_DRAWN = 2**23  # for one design
NOTABLE_LOST_MASS = 0.05  # of a prior, outside the trained range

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
    prior: Prior | None = None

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
            if "prior" in rest:
                return cls._from_prior(name, rest.pop("type", None), Prior.parse(name, rest), local)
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
            if spec not in self.choices:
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
        return replace(self, prior=prior, local=self.local or given.local)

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

    def native(self, value: float) -> NativeValue:
        """The value as the simulator receives it."""
        if self.kind == "categorical":
            return self.choices[round(value)]
        return round(value) if self.kind == "integer" else float(value)


@dataclass(frozen=True)
class ParameterSpace:
    """A simulator's parameters, with their ranges and priors. `ParameterSpace.parse` builds one.

    `constraints` are conditions such as "home + work <= 1". The prior has no weight where one is broken.
    """

    parameters: tuple[Parameter, ...]
    constraints: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.parameters:
            raise UserError("No parameters are given. Name at least one, such as {beta: [1.1, 4.0]}.")
        if len({name.lower() for name in self.names}) < len(self):
            raise UserError(f"Parameter names must differ by more than case, and these are {self.names}.")

    @classmethod
    def parse(
        cls, specs: "Mapping[str, Any] | ParameterSpace", constraints: Sequence[str] | None = None
    ) -> "ParameterSpace":
        """From each parameter's range, prior or value, and any conditions between them."""
        if isinstance(specs, ParameterSpace):
            return specs.constrained(constraints)
        if not isinstance(specs, Mapping):
            raise UserError(
                f"Parameters need ranges, such as {{beta: [1.1, 4.0]}}, and are given as {specs}."
            )
        parameters = tuple(Parameter.parse(str(name), spec) for name, spec in specs.items())
        return cls(parameters).constrained(constraints)

    def constrained(self, constraints: Sequence[str] | None) -> "ParameterSpace":
        """With these constraints too. Those that next to no scenario meets are refused."""
        added = [each.text for each in parse_conditions("constraints", constraints, self.numeric_names)]
        if not added:
            return self
        return replace(self, constraints=tuple(dict.fromkeys([*self.constraints, *added])))._checked()

    def with_priors(self, priors: Mapping[str, Any] | None, key: str = "priors") -> "ParameterSpace":
        """The same ranges and unit coordinates, under other priors for some parameters."""
        if priors is None:
            return self
        if not isinstance(priors, Mapping) or not set(priors) <= set(self.names):
            raise UserError(f"{key} is {priors!r}. Give {{name: ...}} for some of {', '.join(self.names)}.")
        changed = tuple(each.with_prior(priors[each.name]) if each.name in priors else each for each in self)
        return replace(self, parameters=changed)._checked()

    def _checked(self) -> "ParameterSpace":
        if not self.constraints:
            return self
        random, size = np.random.default_rng(0), (TRIAL_SCENARIOS // 32, len(self))
        met, together = np.zeros(len(self.constraints), int), 0
        for _ in range(32):
            holds = self._holds(self.from_quantiles(random.random(size)))
            met, together = met + holds.sum(1), together + holds.all(0).sum()
            if together >= LEAST_ALLOWED:
                return self
        culprits = [text for text, count in zip(self.constraints, met, strict=True) if count < LEAST_ALLOWED]
        named = f"the constraint {culprits[0]!r}" if culprits else f"all of {list(self.constraints)} at once"
        is_equality = any("==" in text for text in culprits[:1])
        raise UserError(
            f"{'Hardly any' if together else 'No'} scenario meets {named} ({together} of {TRIAL_SCENARIOS:,} "
            "drawn from the ranges and priors). "
            + (
                "For an equality, leave one parameter out and work it out in the simulator."
                if is_equality
                else "Loosen the constraints, or move the ranges."
            )
        )

    def _holds(self, values: np.ndarray) -> np.ndarray:
        """(constraint, ...) for (..., parameter) values."""
        named = self.by_name(values)
        conditions = _conditions(self.constraints, tuple(self.numeric_names))
        return np.array([each.holds(named) for each in conditions], bool).reshape(-1, *values.shape[:-1])

    def allows(self, values: np.ndarray) -> np.ndarray:
        """For (..., parameter) values, whether each scenario meets all constraints."""
        if not (self.constraints and values.size):
            return np.ones(values.shape[:-1], bool)
        return np.asarray(self._holds(values).all(0))

    def broken_constraint(self, row: np.ndarray) -> str | None:
        holds = self._holds(row[None])[:, 0] if self.constraints else np.ones(0)
        return next((text for text, met in zip(self.constraints, holds, strict=True) if not met), None)

    @property
    def numeric_names(self) -> list[str]:
        """The parameters that an expression may use."""
        return [each.name for each in self if not any(isinstance(choice, str) for choice in each.choices)]

    def by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The numbers that the simulator receives for (..., parameter) values."""
        numeric = self.numeric_names
        return {
            each.name: np.array(each.choices, float)[column.round().astype(int)] if each.choices else column
            for each, column in zip(self, np.moveaxis(values, -1, 0), strict=True)
            if each.name in numeric
        }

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

    def to_quantiles(self, values: np.ndarray) -> np.ndarray:
        return np.stack([p.to_quantiles(values[..., index]) for index, p in enumerate(self)], axis=-1)

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        return np.stack([p.from_quantiles(quantiles[..., index]) for index, p in enumerate(self)], axis=-1)

    def design(self, count: int, seed: int) -> np.ndarray:
        """`count` (scenario, parameter) values spread as the prior is, from a scrambled Sobol sequence."""
        from scipy.stats import qmc  # slow to import, and simulator workers never need it

        sobol = qmc.Sobol(len(self), rng=seed)
        values = self.from_quantiles(sobol.random_base2(max(count - 1, 0).bit_length()))
        return self._topped_up(values, count, sobol.random)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """`count` independent (scenario, parameter) draws from the prior."""
        values = self.from_quantiles(random.random((count, len(self))))
        return self._topped_up(values, count, lambda size: random.random((size, len(self))))

    def _topped_up(self, values: np.ndarray, count: int, draw: Callable[[int], np.ndarray]) -> np.ndarray:
        """The first `count` allowed scenarios, of `values` and then of the quantiles that `draw` gives."""
        kept, drawn = values[self.allows(values)], len(values)
        while len(kept) < count and drawn < MOST_DRAWN:
            more = self.from_quantiles(draw(min(drawn, TRIAL_SCENARIOS)))
            kept, drawn = np.concatenate([kept, more[self.allows(more)]]), drawn + len(more)
        # Under very tight constraints, a large design repeats its scenarios.
        return np.resize(kept, (count, len(self)))

    def from_names(self, given: Any, partial: bool = False) -> np.ndarray:
        """(scenario, parameter) values from a mapping or DataFrame of what the simulator would receive.

        Each entry is one value or a column. A fixed parameter may be left out and, if `partial`, any: it is then NaN.
        """
        try:
            named = {each.name: each.native(each.bounds[0]) for each in self if each.is_fixed}
            named |= {name: given[name] for name in given}
            if not (set(named) == set(self.names) or (partial and set(named) < set(self.names))):
                raise ValueError(f"they name {list(given)}")
            columns = [
                each.from_native(named[each.name]) if each.name in named else [np.nan] for each in self
            ]
            lengths = {
                each.name: len(column) for each, column in zip(self, columns, strict=True) if len(column) != 1
            }
            if len(set(lengths.values())) > 1:
                raise ValueError(
                    f"lists are paired row by row and not crossed, but their lengths are {lengths}"
                )
            values = np.stack(np.broadcast_arrays(*columns), axis=-1)
            if values.ndim != 2 or not values.size:
                raise ValueError(f"they have shape {values.shape}")
            return values
        except (TypeError, ValueError) as error:
            raise UserError(f"Cannot read the scenarios: {error}. Give values for {self.names}.") from error

    def native(self, row: np.ndarray) -> dict[str, Any]:
        return {parameter.name: parameter.native(value) for parameter, value in zip(self, row, strict=True)}

    def native_columns(self, values: np.ndarray) -> dict[str, list[Any]]:
        return {p.name: [p.native(value) for value in values[:, index]] for index, p in enumerate(self)}

    def to_json(self) -> list[dict[str, Any]]:
        """An entry for each parameter, and then one for each constraint."""
        entries = [{**asdict(parameter), "choices": list(parameter.choices)} for parameter in self]
        # Checkpoints hold a digest of this, so a parameter without a prior must have no key for one.
        entries = [{key: value for key, value in each.items() if value is not None} for each in entries]
        return entries + [{"constraint": text} for text in self.constraints]

    @classmethod
    def from_json(cls, content: Sequence[dict[str, Any]]) -> "ParameterSpace":
        parameters = []
        for entry in (each for each in content if "constraint" not in each):
            prior = entry.get("prior")
            prior = prior and Prior(**{**prior, "arguments": tuple(prior["arguments"])})
            parameters.append(Parameter(**{**entry, "choices": tuple(entry["choices"]), "prior": prior}))
        return cls(tuple(parameters), tuple(each["constraint"] for each in content if "constraint" in each))


@lru_cache(64)
def _conditions(texts: tuple[str, ...], names: tuple[str, ...]) -> tuple[Expression, ...]:
    return parse_conditions("constraints", texts, names)
