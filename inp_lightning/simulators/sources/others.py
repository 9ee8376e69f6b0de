"""All sources of a study but its target, in one order: lower fidelities, its own earlier runs, and related ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inp_lightning.data.parameter import NativeValue
from inp_lightning.data.reading.run_table import runs_frame
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.understanding import write_sources
from inp_lightning.errors import notify
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.sources.related import VERSION, read_related
from inp_lightning.simulators.sources.source import Source, matched
from inp_lightning.simulators.sources.stored import stored_source


class OtherSources:
    """They are read at once, so that a mistake costs no run, and matched once the target's days are known."""

    def __init__(self, runner: Runner) -> None:
        self._runner, simulator = runner, runner.simulator
        self._fidelity = simulator.sources.fidelities if simulator.makes_runs else None
        self._own = [*simulator.other_sources()]
        for past in runner.lineage.past:
            if source := stored_source(past.store, past.scenarios, past.name):
                self._own += replace(source, labels={VERSION: past.version}).split_by(past.fidelity)
        setting = simulator.sources.fidelities.name if simulator.sources.fidelities else None
        self._related = [
            source
            for name in simulator.sources.paths
            for source in read_related(name, simulator.space, setting, runner.folder)
        ]
        self._matched: tuple[list[str], list[Runs]] | None = None

    def __bool__(self) -> bool:
        return bool(self._fidelity or self._own or self._related)

    @property
    def own_runs(self) -> int:
        return sum(each.run_count for each in self._own)

    @property
    def problem(self) -> Problem:
        return replace(self._runner.problem, sources=tuple(self._match()[0]))

    def attached_to(self, runs: Runs) -> Runs:
        """The target's part of the study's own `runs`, with all the rest as its `others`."""
        others = list(self._match()[1])
        if (source := runs.scenarios.source) is not None:
            others, runs = [runs[np.flatnonzero(source)], *others], runs[np.flatnonzero(source == 0)]
        others = [each for each in others if len(each)]
        return Runs(replace(runs.scenarios, source=None), runs.outputs, Runs.join(others) if others else None)

    def frame(self, runs: Runs) -> pd.DataFrame:
        """The run table of the study's own `runs` and of its earlier ones, with columns that say whose each is."""
        problem, frames = self._runner.problem, []
        for source in (each for each in self._own if each.labels is not None):
            frames.append(self._labelled(_frame(source), dict(source.labels or {})))
        fidelity = self._runner.simulator.sources.fidelities
        sources = np.zeros(len(runs), int) if runs.scenarios.source is None else runs.scenarios.source
        for index in np.unique(sources)[::-1]:
            own = {fidelity.name: fidelity.values[index]} if fidelity else {}
            part = runs if runs.scenarios.source is None else runs[np.flatnonzero(sources == index)]
            frames.append(self._labelled(runs_frame(problem, part), {VERSION: self._version} | own))
        if len(frames) == 1:
            return frames[0]
        frame = pd.concat(frames, ignore_index=True)
        return frame[list(dict.fromkeys([*frames[-1], *frame]))]

    def _labelled(self, frame: pd.DataFrame, labels: dict[str, NativeValue]) -> pd.DataFrame:
        version = labels.pop(VERSION, None)
        labels |= {self._version_column: version} if version and self._version > 1 else {}
        for name, value in labels.items():
            frame.insert(frame.columns.get_loc("replicate"), name, value)
        return frame

    @property
    def _version(self) -> int:
        return self._runner.lineage.version

    @property
    def _version_column(self) -> str:
        problem = self._runner.problem
        names = [*self._runner.space.names, *problem.totalled.outputs]
        names += [name for source in self._own for name in (*source.settings, *source.outputs)]
        return f"simulator_{VERSION}" if VERSION in map(str.lower, names) else VERSION

    @property
    def _target_labels(self) -> dict[str, NativeValue]:
        fidelity = self._runner.simulator.sources.fidelities
        labels: dict[str, NativeValue] = {self._version_column: self._version} if self._version > 1 else {}
        return labels | ({fidelity.name: fidelity.values[0]} if fidelity else {})

    def accounts(self, problem: Problem) -> list[str]:
        return [matched(source, problem).account for source in (*self._own, *self._related)]

    def _match(self) -> tuple[list[str], list[Runs]]:
        if self._matched is None:
            runner, fidelity = self._runner, self._fidelity
            names = [f"{fidelity.name}={value}" for value in fidelity.values[1:]] if fidelity else []
            runs, accounts = [], []
            for source in (*self._own, *self._related):
                match = matched(source, runner.problem)
                accounts.append(match.account)
                if match.is_guess:
                    notify(match.account)
                elif runner.announce:
                    runner.announce([match.account])
                if len(match.values):
                    names.append(source.name)
                    scenarios = runner.simulator.scenarios(match.values)
                    runs.append(
                        Runs(replace(scenarios, source=np.full(len(scenarios), len(names))), match.outputs)
                    )
            write_sources(runner.folder, accounts, self._target_labels)
            self._matched = names, runs
        return self._matched


def _frame(source: Source) -> pd.DataFrame:
    """Each scenario goes through `runs_frame` as its number, and then takes its own settings."""
    space = ParameterSpace.parse({"(scenario)": {"low": 0, "high": len(source), "type": "integer"}})
    problem = Problem(space, source.days, source.outputs, start_date=source.start_date)
    frame = runs_frame(problem, Runs(Scenarios(np.arange(len(source))[:, None]), source.values))
    settings = pd.DataFrame(source.settings).iloc[frame.pop("(scenario)").astype(int)]
    return pd.concat([settings.reset_index(drop=True), frame], axis=1)
