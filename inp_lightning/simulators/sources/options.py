"""What a user declares of a study's sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, TypedDict

from inp_lightning.data.parameter import NativeValue, Parameter, is_list
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError

MOST_FIDELITIES, MOST_RELATED = 8, 32

Related = Sequence[str | Path] | str | Path | None


class SourceKeywords(TypedDict, total=False):
    """The fields of `Sources` as keywords."""

    revised: bool | str
    related: Related
    fidelity: Mapping[str, Any] | None


@dataclass(frozen=True)
class Fidelity:
    """The target's value comes first, so that a value's index is its source's. `costs` are in runs of the target."""

    name: str
    values: tuple[NativeValue, ...]
    costs: tuple[float, ...] | None = None
    was: NativeValue | None = None

    @classmethod
    def parse(cls, given: Any) -> "Fidelity":
        def refused(remedy: str) -> UserError:
            return UserError(f"simulator.fidelity is {str(given)[:200]}. {remedy}")

        if not (
            isinstance(given, Mapping)
            and {"name", "values"} <= set(given) <= {"name", "values", "costs", "was"}
            and isinstance(given["name"], str)
            and is_list(given["values"])
        ):
            raise refused("Give its name and values, such as {name:agents,values:[2000,20000],costs:[1,10]}.")
        values = [getattr(each, "item", lambda x=each: x)() for each in given["values"]]
        costs = given.get("costs")
        is_plain = all(isinstance(each, str) or _is_finite(each) for each in values)
        if not (is_plain and 2 <= len(set(values)) == len(values) <= MOST_FIDELITIES):
            raise refused(f"Give 2 to {MOST_FIDELITIES} different values, with the one that matters last.")
        if costs is not None:
            if not (
                is_list(costs) and len(costs) == len(values) and all(_is_finite(x) and x > 0 for x in costs)
            ):
                raise refused("Give a cost above 0 for each value, or leave costs out to have them measured.")
            if max(costs) > costs[-1]:
                raise refused("The last value is the simulator that matters, so no other can cost more.")
            costs = tuple(float(each / costs[-1]) for each in (costs[-1], *costs[:-1]))
        return cls(given["name"], (values[-1], *values[:-1]), costs, given.get("was"))

    def added_to(self, space: ParameterSpace) -> ParameterSpace:
        """All that the simulator receives."""
        if self.name.lower() in map(str.lower, [*space.names, *space.groups]):
            raise UserError(
                f"{self.name} is both a parameter and simulator.fidelity. Take it out of the parameters."
            )
        setting = Parameter(self.name, kind="categorical", choices=self.values, was=self.was)
        return replace(space, parameters=(*space, setting))


@dataclass(frozen=True)
class Sources:
    """Other runs that a study can learn from. See docs/sources.md.

    Args:
        revised: The simulator's results have changed, so the folder's runs become an earlier version's. A new
            label in place of True begins a version even where no edit shows.
        related: Studies or run tables of other simulators or versions. They cost no budget.
        fidelity: A setting that the simulator receives beside its parameters: its `name`, its `values`, of which
            the last is the simulator that matters, and their `costs`, which are otherwise measured.
    """

    revised: bool | str = False
    related: Related = None
    fidelity: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.revised, bool | str | int):
            raise UserError(f"simulator.revised is {self.revised!r}. Give true or false, or a label.")
        given = [self.related] if isinstance(self.related, str | Path) else self.related
        if given is not None:
            if not (
                is_list(given)
                and len(given) <= MOST_RELATED
                and all(isinstance(x, str | Path) for x in given)
            ):
                raise UserError(
                    f"simulator.related is {str(given)[:200]}. Give up to {MOST_RELATED} studies or run tables, such "
                    "as [old_study,sketch_runs.csv]."
                )
            object.__setattr__(self, "related", tuple(dict.fromkeys(map(str, given))))
        if self.fidelity is not None:
            Fidelity.parse(self.fidelity)

    @property
    def fidelities(self) -> Fidelity | None:
        return None if self.fidelity is None else Fidelity.parse(self.fidelity)

    @property
    def paths(self) -> list[str]:
        return list(map(str, self.related or ()))  # type: ignore[arg-type]

    def received(self, space: ParameterSpace) -> ParameterSpace:
        """The parameters, and then any fidelity."""
        return self.fidelities.added_to(space) if self.fidelities else space


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
