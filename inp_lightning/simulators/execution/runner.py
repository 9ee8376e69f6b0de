"""Simulating scenarios so that no finished run is lost or repeated, and no failure ends the study."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn, Protocol, Self, runtime_checkable

import numpy as np
from filelock import FileLock, Timeout

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.store import RunStore, explained_write_errors
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.command import CommandSimulator
from inp_lightning.simulators.execution.checks import check_inputs, check_settings
from inp_lightning.simulators.execution.failures import Failure, commonest, write_failures
from inp_lightning.simulators.execution.identity import check_unchanged, identify
from inp_lightning.simulators.execution.ledger import Entry, Ledger
from inp_lightning.simulators.execution.local import InProcess, LocalPool
from inp_lightning.simulators.execution.randomness import randomness_fault
from inp_lightning.simulators.execution.schedule import Run, settle
from inp_lightning.simulators.execution.task import Pool
from inp_lightning.simulators.execution.worker import pack
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.source import digest

Progress = Callable[[int, int], None]

RUNS_BEFORE_GIVING_UP = 8
SUSPICIOUS_STREAK = 4
CONTROL_RUNS = 3


@runtime_checkable
class Recorded(Protocol):
    """A simulator whose runs exist already, such as a table."""

    problem: Problem

    def recorded(self, values: np.ndarray) -> Runs: ...


class Runner:
    """A context manager that holds `folder` and simulates into its store.

    `failures`, `failed_values` and `simulation_seconds` cover the scenarios that this object was asked for.
    What a killed round left in the store therefore cannot sway a choice before it is asked for again.
    """

    def __init__(
        self,
        simulator: Simulator,
        folder: Path | str,
        seed: int,
        workers: int = 1,
        retries: int = 2,
        timeout: float | None = None,
        slurm: Mapping[str, Any] | None = None,
    ) -> None:
        check_settings(simulator, workers, retries, timeout)
        self.simulator, self.folder = simulator, Path(folder).absolute()
        self._seed, self._workers, self._retries = seed, workers, retries
        self._timeout, self._slurm = timeout, slurm
        self._store = RunStore(self.folder / "store")
        self._replicates = range(simulator.replicates)
        self._together = type(simulator).run_replicates is not Simulator.run_replicates
        self._built_in = type(simulator).__module__.startswith("inp_lightning.") and not isinstance(
            simulator, FunctionSimulator | CommandSimulator
        )
        self._asked: dict[Entry, None] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            with explained_write_errors(self.folder):
                self._store.folder.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(FileLock(self._store.folder / "lock", timeout=0, thread_local=False))
                except Timeout:
                    raise UserError(
                        f"Another process is already running in {self.folder}, and holds its lock. "
                        "Wait for it to end, or use another output_dir."
                    ) from None
            self._open_store()
            self._pool = stack.enter_context(closing(self._make_pool()))
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def _open_store(self) -> None:
        identity, manifest = identify(self.simulator, self._seed), self._store.read_manifest()
        self.is_fresh = not self._store.has_finished_run()
        if self.is_fresh:
            # Nothing is worth keeping, so a mended simulator may start over. `study` is part of every
            # scenario's key, which shuts out what cluster jobs of the old simulator may still write.
            self._store.forget()
            study = digest(json.dumps(identity).encode())
            self._store.update_manifest(identity=identity, study=study, layout=None, ignores_seed=None)
        elif not manifest:
            raise UserError(f"{self._store.folder} has runs but no manifest.json. Restore it from a copy.")
        else:
            same_results = getattr(self.simulator, "same_results", False)
            check_unchanged(manifest["identity"], identity, same_results, self.folder)
            if identity != manifest["identity"]:
                self._store.update_manifest(identity=identity)
        self._ledger = Ledger(self._store, self.simulator.space, self._seed, self._retries)

    def _make_pool(self) -> Pool:
        log = self.folder / "simulator.log"
        if self._slurm is not None:
            from inp_lightning.simulators.execution.slurm import SlurmPool  # submitit is slow to import

            runs_per_task = len(self._replicates) if self._together else 1
            return SlurmPool(pack(self.simulator), log, self._slurm, self._timeout, runs_per_task)
        if self._built_in and self._workers == 1 and self._timeout is None:
            return InProcess(self.simulator)
        return LocalPool(pack(self.simulator), log, self._workers, self._timeout)

    def simulate(self, values: np.ndarray, on_progress: Progress | None = None) -> Runs:
        """The runs of (scenario, parameter) values, without the scenarios that have no good run.

        Only what the store lacks is simulated. `on_progress` is told the runs done and the runs in all.
        """
        values = np.asarray(values, dtype=float).reshape(len(values), len(self.simulator.space)) + 0.0
        if isinstance(self.simulator, Recorded):
            return self.simulator.recorded(values)
        entries = [self._ledger.entry(row) for row in values]
        if new := [entry for entry in dict.fromkeys(entries) if entry not in self._asked]:
            is_first = not self._asked
            if is_first and not self._built_in:
                check_inputs(self.simulator, values[:1])
            self._run(new, on_progress)
            self._asked |= dict.fromkeys(new)
            self._report_failures(new)
            if is_first and not self._built_in:
                runs = [(entry, replicate) for entry in new for replicate in self._replicates]
                if fault := randomness_fault(runs, self._ledger, self._settle):
                    _notify(fault)
        kept = [entry for entry in entries if self._has_result(entry)]
        problem = self.problem
        outputs = np.full((len(kept), len(self._replicates), len(problem.days), len(problem.outputs)), np.nan)
        for index, entry in enumerate(kept):
            for replicate in self._replicates:
                if (result := self._ledger.result(entry, replicate)) is not None:
                    outputs[index, replicate] = result
        # A simulator need not be able to describe no scenarios at all.
        rows = [entry.row for entry in kept] or [self._any_row()]
        return Runs(self.simulator.scenarios(np.array(rows))[: len(kept)], outputs)

    def _any_row(self) -> np.ndarray:
        for entry in self._asked:
            return entry.row
        return self.simulator.space.from_unit(np.full(len(self.simulator.space), 0.5))

    def _has_result(self, entry: Entry) -> bool:
        return any(self._ledger.succeeded(entry, replicate) for replicate in self._replicates)

    def _settle(self, runs: Sequence[Run], on_progress: Progress | None = None) -> None:
        ledger = self._ledger
        # Judged by position and not by arrival: failures tend to be quicker than successes.
        leading = runs[:RUNS_BEFORE_GIVING_UP] if ledger.layout is None else []
        with closing(settle(runs, ledger, self._pool, self._together)) as progress:
            for settled in progress:
                if on_progress:
                    on_progress(settled, len(runs))
                if leading and all(ledger.gave_up(*run) for run in leading):
                    if not any(ledger.succeeded(*run) for run in runs):
                        return
                    leading = []

    def _run(self, entries: Sequence[Entry], on_progress: Progress | None) -> None:
        ledger = self._ledger
        # Replicate by replicate, so that the first runs try many parts of the space.
        runs = [(entry, replicate) for replicate in self._replicates for entry in entries]
        was_stored = all(ledger.is_settled(*run) for run in runs)
        if ledger.layout is None:
            self._settle(runs, on_progress)
            if not any(map(self._has_result, entries)):
                self._stop("Every run of the simulator failed.", entries)
            ledger.elect_layout(entries)
        self._settle(runs, on_progress)
        if not was_stored and not any(map(self._has_result, entries)):
            self._check_still_works(entries)

    def _check_still_works(self, failed: Sequence[Entry]) -> None:
        """Tell a bad region from a simulator that has broken, by new runs of a scenario that worked."""
        earlier = list(reversed(self._asked))
        streak = len(failed) + len(list(takewhile(lambda entry: not self._has_result(entry), earlier)))
        good = next(filter(self._has_result, earlier), None)
        if streak < SUSPICIOUS_STREAK or good is None:
            return
        control = self._ledger.entry(good.row, "-control")
        first = len(self._replicates) + CONTROL_RUNS * streak
        for replicate in range(first, first + CONTROL_RUNS):
            self._settle([(control, replicate)])
            if self._ledger.succeeded(control, replicate):
                return
        self._ledger.forget(control)
        self._stop("Every run of the simulator now fails, even where it worked before.", failed)

    def _stop(self, finding: str, entries: Sequence[Entry]) -> NoReturn:
        failures = self._failures_of(entries)
        write_failures(self._failures_of(list(self._asked)) + failures, self.folder / "failures.csv")
        for entry in entries:
            self._ledger.forget(entry)
        raise UserError(
            f"{finding} {commonest(failures)}\nMend it or narrow the parameter ranges, and run the same "
            f"command again. See failures.csv and simulator.log in {self.folder}."
        )

    def _failures_of(self, entries: Sequence[Entry]) -> list[Failure]:
        found = (
            self._ledger.failure(entry, replicate) for entry in entries for replicate in self._replicates
        )
        return [failure for failure in found if failure]

    def _report_failures(self, new: Sequence[Entry]) -> None:
        path = self.folder / "failures.csv"
        write_failures(self._failures_of(list(self._asked)), path)
        if lost := [failure for failure in self._failures_of(new) if not failure.recovered]:
            total = len(new) * len(self._replicates)
            _notify(f"{len(lost)} of {total} runs failed and are left out (see {path}). {commonest(lost)}")

    @property
    def problem(self) -> Problem:
        simulator, layout = self.simulator, self._ledger.layout
        if isinstance(simulator, Recorded):
            return simulator.problem
        if layout is None:
            raise RuntimeError("The days and outputs are unknown until a run has succeeded.")
        return Problem(
            simulator.space,
            layout.days,
            layout.outputs,
            simulator.graph,
            tuple(simulator.covariates),
            simulator.scenarios(self._any_row()[None]).initial_state is not None,
            layout.start_date,
            simulator.population,
        )

    @property
    def failures(self) -> list[Failure]:
        """The runs that failed at every attempt."""
        return [failure for failure in self._failures_of(list(self._asked)) if not failure.recovered]

    @property
    def failed_values(self) -> np.ndarray:
        """The (scenario, parameter) values with no good run."""
        rows = [entry.row for entry in self._asked if not self._has_result(entry)]
        return np.array(rows).reshape(len(rows), len(self.simulator.space))

    @property
    def simulation_seconds(self) -> float:
        """The durations of all attempts added up, whichever process made them."""
        return sum(
            attempt.seconds
            for entry in self._asked
            for replicate in self._replicates
            for attempt in entry.attempts[replicate]
        )


def _notify(message: str) -> None:
    warnings.warn(message, UserNotice, stacklevel=3)
