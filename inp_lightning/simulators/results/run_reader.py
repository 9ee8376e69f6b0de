"""Reading each stored run by the roles that a batch has shown, on the run's own times."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from inp_lightning.data.formats.column import BadCell
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.reading.calls import PATH, Call, Curves, find_roles, read_curves
from inp_lightning.data.reading.clocks import quoted
from inp_lightning.data.reading.names import time_rank
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.roles import UNNAMED, Roles, find_outputs, pick_outputs
from inp_lightning.data.reading.run_places import without_repeats
from inp_lightning.data.reading.timeline import CommonDays, End
from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.store import Attempt, Layout
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.results.stored import OLD_DATES, as_call, orientation_remark


@dataclass(frozen=True, eq=False)
class Run:
    """(time, output) `values`. Outputs that `is_single` marks are one number of the whole run."""

    times: np.ndarray
    start_date: str | None
    has_only_dates: bool
    has_time: bool
    outputs: tuple[str, ...]
    values: np.ndarray
    is_single: np.ndarray

    def times_since(self, start_date: str | None) -> np.ndarray:
        if self.start_date and start_date:
            return self.times + (np.datetime64(self.start_date) - np.datetime64(start_date)).astype(int)
        if start_date or self.has_only_dates:
            raise UnusableResult("returned the wrong shape: dates in some runs, and day numbers in others")
        return self.times

    def laid_on(self, days: CommonDays, times: np.ndarray) -> tuple[np.ndarray, End]:
        """The (day, output) values, and how the run ends. A single number stands on the last day."""
        if not self.is_single.any():
            return days.lay(times, self.values)
        laid, end, is_curve = np.full((len(days.days), len(self.outputs)), np.nan), End.WHOLE, ~self.is_single
        if is_curve.any():
            laid[:, is_curve], end = days.only(is_curve).lay(times, self.values[:, is_curve])
        laid[-1, self.is_single] = self.values[0, self.is_single]
        return laid, end


@dataclass(eq=False)
class RunReader:
    """A run with other columns than the batch had is judged alone, and must give the same `outputs`.

    `is_inherited` says that an earlier release found the outputs, which then hold whatever today's rules would find.
    """

    simulator: Simulator
    roles: Roles = field(default_factory=lambda: Roles(()))
    outputs: tuple[str, ...] = ()
    notes: Sequence[str] = ()
    is_inherited: bool = False
    has_no_time: bool = False
    keeps_hours: bool = False
    _roles_of: dict[tuple[str, ...], Roles] = field(default_factory=dict)

    @classmethod
    def judge(cls, simulator: Simulator, attempts: Sequence[Attempt]) -> tuple[Self, list[Run]]:
        """The reader for runs like the commonest of these, and those that it can read."""
        reader = cls(simulator)
        calls = [reader._call(each) for each in attempts]
        columns = Counter(call.names for call, _ in calls).most_common(1)[0][0]
        alike, reading = [call for call, _ in calls if call.names == columns], calls[0][1]
        remark = (
            orientation_remark(alike[0], reading) if simulator.days is None and not reading.outputs else None
        )
        reader.roles, notes = reader._find(alike, reading)
        reader.notes, reader._roles_of[columns] = [*filter(None, [remark]), *notes], reader.roles
        if singles := [
            name for name in alike[0].singles if name not in reader.roles.unused and not reading.outputs
        ]:
            reader.notes.append(
                f"{listed(singles, 6)} is one number beside the curves. It is learned as a value on the last day. To "
                "leave it out, name the others in simulator.outputs."
            )
        curves, fault = [], None
        for call in alike:
            with suppress(UnusableResult, BadCell):
                curves.append(read_curves(call, reader.roles))
        if curves:
            usual = Counter(frozenset(each.outputs) for each in curves).most_common(1)[0][0]
            outputs = next(each.outputs for each in curves if frozenset(each.outputs) == usual)
            if reader.roles.names:
                rows = np.concatenate([each.values for each in curves if each.outputs == outputs])
                outputs = without_repeats(outputs, rows)[0]
            reader.outputs = tuple(
                pick_outputs(PATH, outputs, reading.outputs or (), simulator.space.names)[0]
            )
        runs = []
        for attempt in attempts:
            try:
                runs.append(reader.read(attempt))
            except (UnusableResult, UserError) as error:
                fault = error
        if not runs:
            raise UserError(
                f"{'The simulator ' * isinstance(fault, UnusableResult)}{str(fault).removesuffix('.')}. Its runs are "
                "kept: change how they are read (such as simulator.outputs or simulator.time_column), or use another "
                "output_dir."
            )
        return reader, runs

    @classmethod
    def resumed(cls, simulator: Simulator, recorded: dict[str, Any], layout: Layout) -> Self:
        noted = recorded["roles"]
        if "columns" in recorded:
            roles = Roles(**{key: tuple(each) for key, each in noted.items()})
            return cls(
                simulator,
                roles,
                layout.outputs,
                recorded["notes"],
                _roles_of={tuple(recorded["columns"]): roles},
            )
        if noted:  # by format 2
            time, runs = (
                tuple(filter(None, [(noted[key] or "").removesuffix(OLD_DATES)]))
                for key in ("time", "replicate")
            )
            roles = Roles(layout.outputs, time, runs=runs, unused=tuple(noted["left_out"]))
            return cls(
                simulator, roles, layout.outputs, noted["notes"], is_inherited=True, has_no_time=not time
            )
        notes = [
            f"{name!r} is an output in this folder, but is named like time. If it is time, set "
            f"simulator.time_column={quoted(name)}. The runs are kept."
            for name in layout.outputs
            if time_rank(name) is not None and len(layout.days) > 1
        ]
        return cls(simulator, Roles(layout.outputs), layout.outputs, notes[:1], is_inherited=True)

    def record(self) -> dict[str, Any]:
        return {"roles": asdict(self.roles), "columns": next(iter(self._roles_of)), "notes": self.notes}

    def _call(self, attempt: Attempt) -> tuple[Call, Reading]:
        assert attempt.layout is not None and attempt.values is not None
        reading = self.simulator.reading
        call, is_labelled = as_call(attempt.layout, attempt.values, reading)
        return call, replace(
            reading, outputs=None if is_labelled else reading.outputs or self.simulator.outputs
        )

    def _find(self, calls: Sequence[Call], reading: Reading) -> tuple[Roles, list[str]]:
        simulator, columns = self.simulator, calls[0].names
        if simulator.days is not None and reading.time_column is None and 0 not in map(time_rank, columns):
            if tuple(simulator.outputs or ()) == columns:
                return Roles(columns), []
            reading = replace(reading, time_column=False)
        return find_roles(calls, simulator.space.names, reading)

    def _find_alike(self, call: Call, reading: Reading) -> Roles:
        """The roles of other columns than the batch had, as near to the batch's as they allow."""
        keys, roles = set(map(name_key, call.names)), self.roles
        if roles.time and not roles.parts and name_key(roles.time[0]) in keys:
            reading = replace(reading, time_column=roles.time[0])
        elif self.has_no_time:
            reading = replace(reading, time_column=False)
        if roles.runs and name_key(roles.runs[0]) in keys:
            reading = replace(reading, replicate_column=roles.runs[0])
        if self.is_inherited and set(self.outputs) <= set(call.names):
            if not roles.time and not set(call.names) - {*self.outputs, *roles.unused}:
                return Roles(self.outputs)
            reading = replace(reading, outputs=self.outputs)
        return self._find([call], reading)[0]

    def try_alone(self, attempt: Attempt) -> None:
        """Raise what is wrong with a run by its own evidence. The roles of an earlier run spare most the search."""
        call, reading = self._call(attempt)
        for is_own in (False, True):
            if is_own or call.names not in self._roles_of:
                self._roles_of[call.names], is_own = self._find([call], reading)[0], True
            try:
                curves = read_curves(call, self._roles_of[call.names])
                self._checked(
                    call, curves, pick_outputs(PATH, curves.outputs, reading.outputs or (), ())[1], True
                )
                return
            except (UnusableResult, UserError):
                if is_own:
                    raise

    def read(self, attempt: Attempt) -> Run:
        call, reading = self._call(attempt)
        if call.names not in self._roles_of:
            self._roles_of[call.names] = self._find_alike(call, reading)
        roles = self._roles_of[call.names]
        curves = read_curves(call, roles, self.keeps_hours)
        own, found = curves.outputs, find_outputs(curves.outputs, self.outputs)
        is_renamed = self.is_inherited or (reading.outputs and own == [UNNAMED])
        if is_renamed and len(own) == len(found) and not any(found):
            found = [[at] for at in range(len(own))]  # earlier releases named the columns of xarray otherwise
        # Earlier releases also learned some columns that label a long result. Those are gaps from here on.
        is_complete = any(found) if self.is_inherited and roles.names else all(found)
        has_more = len({at for each in found for at in each}) < len(own)
        if not is_complete or (has_more and not (reading.outputs or self.is_inherited)):
            raise UnusableResult(
                f"returned the wrong shape: {listed(own)}, where other runs have {listed(self.outputs)}"
            )
        run = self._checked(call, curves, [each[0] for each in found if each], bool(roles.time))
        values, is_single = np.full((len(run.times), len(found)), np.nan), np.zeros(len(found), bool)
        is_found = np.array([*map(bool, found)])
        values[:, is_found], is_single[is_found] = run.values, run.is_single
        return replace(run, outputs=self.outputs, values=values, is_single=is_single)

    def _checked(self, call: Call, curves: Curves, picked: list[int], has_time: bool) -> Run:
        days, values, outputs = curves.days, curves.values[:, picked], [curves.outputs[at] for at in picked]
        is_single = np.array([name in call.singles for name in outputs])
        times, is_gap = days.numbers, np.isnan(values)
        has_value = ~(is_gap | is_single).all(axis=1)
        if (
            self.simulator.reading.after_end is not None and has_value.any()
        ):  # the unused rows of a run that has ended
            length = np.flatnonzero(has_value)[-1] + 1
            times, values, is_gap = times[:length], values[:length], is_gap[:length]
        faults = ~np.isfinite(values)
        if len(values) > 1 and not is_gap[0].all():
            faults[0] &= ~is_gap[0]  # a change since the row before has no first value
        for row, column in np.argwhere(faults)[:1]:
            fault = "NaN" if is_gap[row, column] else "infinity"
            raise UnusableResult(f"returned {fault} for {outputs[column]} on day {times[row]:g}")
        start_date = days.origin.isoformat() if days.origin else None
        return Run(times, start_date, days.only_dates, has_time, tuple(outputs), values, is_single)
