"""One source's runs as it made them, and as the target can use them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.parameter import NativeValue, Parameter
from inp_lightning.data.places import field_of
from inp_lightning.data.reading.roles import find_outputs
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace

REACH = 1.0  # in widths of a range. A run further outside it says little, and would set the networks' scales
MOST_SCENARIOS = 20_000
SAME_DAY = 1e-6


@dataclass(frozen=True, eq=False)
class Source:
    """`settings` has a (scenario,) list for each parameter, and `values` is (scenario, replicate, day, output).

    `labels` are the columns that tell its runs from the target's in runs.csv, where the study has paid for them.
    """

    name: str
    settings: Mapping[str, list[NativeValue]]
    values: np.ndarray
    days: tuple[float, ...]
    outputs: tuple[str, ...]
    start_date: str | None = None
    step_days: float | None = None
    labels: Mapping[str, NativeValue] | None = field(default=None)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "Source":
        settings = {name: [column[row] for row in rows] for name, column in self.settings.items()}
        return replace(self, settings=settings, values=self.values[rows])

    @property
    def run_count(self) -> int:
        return int((~np.isnan(self.values)).any((2, 3)).sum())

    def split_by(self, setting: str | None) -> Iterator["Source"]:
        """A source for each value of a setting, such as a fidelity."""
        if setting not in self.settings:
            yield self
            return
        column = self.settings[str(setting)]
        for value in dict.fromkeys(column):
            part = self[np.flatnonzero([each == value for each in column])]
            yield replace(
                part,
                name=f"{self.name}, {setting}={value}",
                settings={name: each for name, each in part.settings.items() if name != setting},
                labels=None if self.labels is None else {**self.labels, str(setting): value},
            )


class Match(NamedTuple):
    """(scenario, parameter) `values` and their `outputs`, as the target has them. `account` says how."""

    values: np.ndarray
    outputs: np.ndarray
    account: str
    is_guess: bool


def shared_parameters(source: Source, space: ParameterSpace) -> dict[str, str]:
    """The source's name for each of the target's parameters that it has."""
    loose = {name_key(name): name for name in source.settings}
    found = {name: name if name in source.settings else loose.get(name_key(name)) for name in space.names}
    return {name: own for name, own in found.items() if own is not None}


def matched(source: Source, problem: Problem) -> Match:
    """By name and by day. What the source lacks is a gap, but for a parameter, which is held at one value."""
    space, shared = problem.space, shared_parameters(source, problem.space)
    held = {each.name: _held(each) for each in space if each.name not in shared}
    columns = [
        _values(
            each,
            source.settings[shared[each.name]] if each.name in shared else [held[each.name]] * len(source),
        )
        for each in space
    ]
    values = np.array(columns, dtype=float).T
    places = [each[0] if len(each) == 1 else None for each in find_outputs(source.outputs, problem.outputs)]
    is_shared = np.array([place is not None for place in places])
    laid, is_exact = _on_days(source, problem, [place for place in places if place is not None])
    outputs = np.full((*laid.shape[:3], len(places)), np.nan)
    outputs[..., is_shared] = laid
    is_near = (np.abs(space.to_unit(values) - 0.5) <= 0.5 + REACH).all(1) & ~np.isnan(values).any(1)
    rows = np.flatnonzero(is_near & ~np.isnan(outputs).all((1, 2, 3)))
    rows = rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:MOST_SCENARIOS])]
    days = np.array(problem.days)[~np.isnan(laid).all((0, 1, 3))]
    names = list(
        dict.fromkeys(field_of(name) for name, has in zip(problem.outputs, is_shared, strict=True) if has)
    )
    used = {source.outputs[place] for place in places if place is not None}
    if not len(rows):
        cause = "is at a scenario near the ranges" if len(days) else "is on its days"
        if not names:
            cause = (
                f"has one of its outputs: it has {listed(list(dict.fromkeys(map(field_of, source.outputs))))}"
            )
        return Match(values[:0], outputs[:0], f"{source.name} is left out, since no run of it {cause}.", True)
    left_out = {
        "parameters": [name for name in source.settings if name not in shared.values()],
        "outputs": list(dict.fromkeys(field_of(name) for name in source.outputs if name not in used)),
    }
    lost = [f"its {kind} {listed(each)}" for kind, each in left_out.items() if each]
    if len(rows) < len(source):
        reason = (
            "far outside the ranges, or at other choices"
            if len(rows) < MOST_SCENARIOS
            else "beyond the limit"
        )
        lost.append(f"{len(source) - len(rows):,} scenarios {reason}")
    account = (
        f"{source.name}: {source[rows].run_count:,} runs. Matched: {listed(list(shared)) or 'no parameter'}; "
        f"{listed(names)}; days {days[0]:g} to {days[-1]:g}{'' if is_exact else ', interpolated'}."
    )
    guessed = [each.name for each in space if each.name in held and each.was is None and not each.is_fixed]
    if guessed:
        account += (
            f" It lacks {listed(guessed)}, taken to be {listed([_text(held[name]) for name in guessed])} in its runs. "
            "A parameter's `was` gives another value."
        )
    account += f" Left out: {'; '.join(lost)}." if lost else ""
    return Match(values[rows], outputs[rows], account, bool(guessed))


def _text(value: NativeValue) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _held(parameter: Parameter) -> NativeValue:
    middle = float(parameter.from_unit(np.array(0.5)))
    return parameter.native(middle) if parameter.was is None else parameter.was


def _values(parameter: Parameter, natives: list[NativeValue]) -> list[float]:
    """A fixed parameter is no input of the surrogate, so any value of it will do."""
    return [parameter.bounds[0] if parameter.is_fixed else parameter.value_of(each) for each in natives]


def _on_days(source: Source, problem: Problem, outputs: list[int]) -> tuple[np.ndarray, bool]:
    """Those outputs on the target's days, and whether the source has each of them that lies within its own."""
    own, days = np.array(source.days, dtype=float), np.array(problem.days, dtype=float)
    steps = [1.0 if each.start_date else each.step_days for each in (source, problem)]
    if steps[0] and steps[1]:
        own = own * steps[0] / steps[1]
    if source.start_date and problem.start_date:
        own = own + (np.datetime64(source.start_date) - np.datetime64(problem.start_date)).astype(int)
    position = np.interp(days, own, np.arange(len(own)))
    position = np.where(np.abs(position - position.round()) < SAME_DAY, position.round(), position)
    is_within = (own[0] - SAME_DAY <= days) & (days <= own[-1] + SAME_DAY)
    values, share = source.values[..., outputs], (position % 1)[:, None]
    before, after = (values[:, :, each(position).astype(int)] for each in (np.floor, np.ceil))
    return np.where(is_within[:, None], before + share * (after - before), np.nan), not share[is_within].any()
