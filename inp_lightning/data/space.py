"""The parameters of a simulator: their ranges, their priors and the constraints between them.

A scenario has four representations. *Values* are floats in the simulator's units, a category being its index.
*Unit* coordinates run from 0 to 1 over each range. *Quantiles* do too, and the prior is uniform in them: they
differ from unit coordinates only where a prior is given. *Features* are what a surrogate sees: unit
coordinates, with each category spread over one column per choice.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np

from inp_lightning.data.expressions import Expression, parse_conditions
from inp_lightning.data.parameter import NativeValue as NativeValue
from inp_lightning.data.parameter import Parameter as Parameter
from inp_lightning.data.parameter import is_list, walking
from inp_lightning.data.priors import Prior, RandomWalk
from inp_lightning.errors import UserError

TRIAL_SCENARIOS = 2**17  # drawn to see that constraints can be met
LEAST_ALLOWED = 16  # of those
MOST_DRAWN = 2**23  # for one design


@dataclass(frozen=True)
class ParameterSpace:
    """A simulator's parameters, with their ranges and priors. `ParameterSpace.parse` builds one.

    `constraints` are conditions such as "home + work <= 1". The prior has no weight where one is broken.
    Each value of a schedule or a vector is a parameter, such as `contact_14`, and the simulator receives a list.
    """

    parameters: tuple[Parameter, ...]
    constraints: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.parameters:
            raise UserError("No parameters are given. Name at least one, such as {beta: [1.1, 4.0]}.")
        names = [*self.names, *self.groups]
        if len({name.lower() for name in names}) < len(names):
            raise UserError(f"Parameter names must differ by more than case, and these are {names}.")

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
        parameters = tuple(
            each for name, spec in specs.items() for each in Parameter.parse_all(str(name), spec)
        )
        return cls(parameters).constrained(constraints)

    def constrained(self, constraints: Sequence[str] | None) -> "ParameterSpace":
        """With these constraints too. Those that next to no scenario meets are refused."""
        added = [each.text for each in self.conditions("constraints", constraints)]
        if not added:
            return self
        return replace(self, constraints=tuple(dict.fromkeys([*self.constraints, *added])))._checked()

    def with_priors(self, priors: Mapping[str, Any] | None, key: str = "priors") -> "ParameterSpace":
        """The same ranges and unit coordinates, under other priors for some parameters."""
        if priors is None:
            return self
        if not isinstance(priors, Mapping) or not set(priors) <= {*self.names, *self.groups}:
            known = ", ".join([*self.groups, *self.names])
            raise UserError(f"{key} is {priors!r}. Give {{name: ...}} for some of {known}.")
        changed = list(self)
        for group in (name for name in self.groups if name in priors):
            indices = self.groups[group]
            members = _under_prior([changed[index] for index in indices], priors[group], key)
            for index, member in zip(indices, members, strict=True):
                changed[index] = member
        changed = [each.with_prior(priors[each.name]) if each.name in priors else each for each in changed]
        return replace(self, parameters=tuple(changed))._checked()

    def conditions(self, key: str, texts: Any, outputs: Sequence[str] = ()) -> tuple[Expression, ...]:
        """Conditions on the parameters and `outputs`. Schedules and vectors are summarised as outputs are."""
        parsed = parse_conditions(key, texts, self.numeric_names, [*self._numeric_groups, *outputs])
        return tuple(self._aligned(key, each) for each in parsed)

    def quantity(self, key: str, text: Any, outputs: Sequence[str] = ()) -> Expression:
        """A number of the parameters and `outputs`, such as `sum(deaths) - 50 * mean(contact)`."""
        lists = [*self._numeric_groups, *outputs]
        return self._aligned(key, Expression.parse(key, text, self.numeric_names, lists, condition=False))

    def _aligned(self, key: str, expression: Expression) -> Expression:
        """Refuse what pairs a list's entries with the days of an output, or with a list of another length."""
        lengths = {name: len(self.groups.get(name, ())) or len(self) + 2 for name in expression.outputs}
        trial = {name: np.ones(lengths.get(name, ())) for name in (*expression.parameters, *lengths)}
        try:
            expression.sides(trial)
        except ValueError:
            raise UserError(
                f"{key} has {expression.text[:80]!r}, which pairs the values of a schedule or a vector with "
                "something of another length. Summarise each by itself, as in mean(a) * sum(b)."
            ) from None
        return expression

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
        conditions = _conditions(self.constraints, tuple(self.numeric_names), tuple(self._numeric_groups))
        return np.array([each.holds(named) for each in conditions], bool).reshape(-1, *values.shape[:-1])

    def allows(self, values: np.ndarray) -> np.ndarray:
        """For (..., parameter) values, whether each scenario meets all constraints."""
        if not (self.constraints and values.size):
            return np.ones(values.shape[:-1], bool)
        return np.asarray(self._holds(values).all(0))

    def contains(self, values: np.ndarray) -> np.ndarray:
        """For (..., parameter) values, whether each scenario lies in all ranges and meets all constraints."""
        low, high = np.array([each.bounds for each in self]).T
        is_inside = ((low <= values) & (values <= high)).all(-1)
        return is_inside & self.allows(np.where(is_inside[..., None], values, low))

    def broken_constraint(self, row: np.ndarray) -> str | None:
        holds = self._holds(row[None])[:, 0] if self.constraints else np.ones(0)
        return next((text for text, met in zip(self.constraints, holds, strict=True) if not met), None)

    @property
    def numeric_names(self) -> list[str]:
        """The parameters that an expression may use."""
        return [each.name for each in self if not any(isinstance(choice, str) for choice in each.choices)]

    @property
    def _numeric_groups(self) -> dict[str, list[str]]:
        names, numeric = self.names, self.numeric_names
        members = {group: [names[index] for index in indices] for group, indices in self.groups.items()}
        return {group: each for group, each in members.items() if each[0] in numeric}

    def by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The numbers that the simulator receives for (..., parameter) values. A list has a last axis."""
        numeric = self.numeric_names
        named = {
            each.name: np.array(each.choices, float)[column.round().astype(int)] if each.choices else column
            for each, column in zip(self, np.moveaxis(values, -1, 0), strict=True)
            if each.name in numeric
        }
        lists = self._numeric_groups.items()
        return named | {group: np.stack([named[name] for name in names], -1) for group, names in lists}

    def __len__(self) -> int:
        return len(self.parameters)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self]

    @cached_property
    def groups(self) -> dict[str, tuple[int, ...]]:
        """For each schedule and vector, the indices of its parameters."""
        groups: dict[str, tuple[int, ...]] = {}
        for index, parameter in enumerate(self):
            if parameter.group is not None:
                groups[parameter.group] = (*groups.get(parameter.group, ()), index)
        return groups

    @property
    def schedules(self) -> dict[str, tuple[tuple[float, ...], tuple[int, ...]]]:
        """For each schedule, the days from which its values hold, and the indices of their parameters."""
        return {
            name: (days, indices)
            for name, indices in self.groups.items()
            if (days := tuple(each.day for each in self if each.group == name and each.day is not None))
        }

    def expanded(self, names: Sequence[str]) -> list[str]:
        """`names`, with the parameters of each schedule or vector in place of its name."""
        return [
            member
            for name in names
            for member in [each.name for each in self if each.group == name] or [name]
        ]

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
        columns = [
            p.walk.to_quantiles(values[..., index], values[..., index - 1], *p.support, p.kind == "log")
            if p.walk
            else p.to_quantiles(values[..., index])
            for index, p in enumerate(self)
        ]
        return np.stack(columns, axis=-1)

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        columns: list[np.ndarray] = []
        for index, p in enumerate(self):
            columns.append(
                p.walk.from_quantiles(quantiles[..., index], columns[-1], *p.support, p.kind == "log")
                if p.walk
                else p.from_quantiles(quantiles[..., index])
            )
        return np.stack(columns, axis=-1)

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
        A schedule or a vector is a list, a list for each scenario, or one value throughout.
        """
        try:
            named = {each.name: each.native(each.bounds[0]) for each in self if each.is_fixed}
            for group in (name for name in given if name in self.groups):
                named |= _split(group, self.expanded([group]), given[group])
            named |= {name: given[name] for name in given if name not in self.groups}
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
        """One scenario as the simulator receives it."""
        named: dict[str, Any] = {}
        for parameter, value in zip(self, row, strict=True):
            if parameter.group is None:
                named[parameter.name] = parameter.native(value)
            else:
                named.setdefault(parameter.group, []).append(parameter.native(value))
        return named

    def native_row(self, row: np.ndarray) -> dict[str, NativeValue]:
        """One scenario as a table has it, with an entry for each value of a schedule or a vector."""
        return {parameter.name: parameter.native(value) for parameter, value in zip(self, row, strict=True)}

    def native_columns(self, values: np.ndarray) -> dict[str, list[Any]]:
        return {p.name: [p.native(value) for value in values[:, index]] for index, p in enumerate(self)}

    def to_json(self) -> list[dict[str, Any]]:
        """An entry for each parameter, and then one for each constraint."""
        entries = [{**asdict(parameter), "choices": list(parameter.choices)} for parameter in self]
        # Checkpoints hold a digest of this, so a parameter has no key for a prior or a group that it lacks.
        entries = [{key: value for key, value in each.items() if value is not None} for each in entries]
        return entries + [{"constraint": text} for text in self.constraints]

    @classmethod
    def from_json(cls, content: Sequence[dict[str, Any]]) -> "ParameterSpace":
        parameters = []
        for entry in (each for each in content if "constraint" not in each):
            prior = entry.get("prior")
            prior = prior and Prior(**{**prior, "arguments": tuple(prior["arguments"])})
            walk = RandomWalk(**entry["walk"]) if "walk" in entry else None
            parts = {"choices": tuple(entry["choices"]), "prior": prior, "walk": walk}
            parameters.append(Parameter(**{**entry, **parts}))
        return cls(tuple(parameters), tuple(each["constraint"] for each in content if "constraint" in each))


@lru_cache(64)
def _conditions(
    texts: tuple[str, ...], names: tuple[str, ...], lists: tuple[str, ...]
) -> tuple[Expression, ...]:
    return parse_conditions("constraints", texts, names, lists)


def _under_prior(members: list[Parameter], spec: Any, key: str) -> Sequence[Parameter]:
    """The values of a schedule or a vector under one prior for all, one for each, or a random walk."""
    group = str(members[0].group)
    if isinstance(spec, Mapping):
        rest = dict(spec)
        if walk := RandomWalk.taken_from(group, rest):
            ranged = [each.with_prior({"low": each.low, "high": each.high} | rest) for each in members]
            return walking(ranged, walk)
    elif is_list(spec):
        is_range = len(spec) == 2 and all(isinstance(end, Real) for end in spec)
        if is_range and len(members) == 2:
            raise UserError(
                f"{key} gives {group} as {list(spec)}, which may be a range or its two values. Write "
                f"{{low: .., high: ..}}, or give {members[0].name} and {members[1].name}."
            )
        if len(spec) == len(members):
            return [each.with_prior(own) for each, own in zip(members, spec, strict=True)]
        if not (is_range or members[0].choices):
            raise UserError(
                f"{key} gives {len(spec)} entries for {group}, which has {len(members)} values. Give an entry "
                "for each, or one range or prior for all."
            )
    return [each.with_prior(spec) for each in members]


def _split(group: str, names: list[str], given: Any) -> dict[str, Any]:
    """The column of each value of a schedule or a vector."""
    is_column = hasattr(given, "iloc") and given.ndim == 1 and given.name == group  # of a DataFrame
    if not is_list(given) or (is_column and not any(map(is_list, given))):
        return dict.fromkeys(names, given)
    rows = np.array(list(given) if is_column else given, dtype=object)
    if rows.ndim > 2 or rows.shape[-1] != len(names):
        raise ValueError(f"{group} is a list of {len(names)} values, and is given with shape {rows.shape}")
    return dict(zip(names, rows.T, strict=True))
