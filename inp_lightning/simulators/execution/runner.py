"""Simulating scenarios so that no finished run is lost or repeated, and no failure ends the study."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Protocol, Self, runtime_checkable

import numpy as np

from inp_lightning.data.files import remove_partial_files
from inp_lightning.data.lock import locked
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.checks import check_inputs, check_simulator, run_once
from inp_lightning.simulators.execution.executor import ExecutorPool
from inp_lightning.simulators.execution.failures import Failure, RunsFailed, commonest, write_failures
from inp_lightning.simulators.execution.ledger import Entry, Ledger
from inp_lightning.simulators.execution.lineage import open_lineage
from inp_lightning.simulators.execution.local import InProcess, LocalPool
from inp_lightning.simulators.execution.options import RunnerOptions
from inp_lightning.simulators.execution.randomness import randomness_fault
from inp_lightning.simulators.execution.schedule import Run, Scheduler
from inp_lightning.simulators.execution.task import Pool
from inp_lightning.simulators.execution.worker import Setup, is_built_in, pack
from inp_lightning.simulators.results.interpreter import Announce, Interpreter

Progress = Callable[[int, int], None]
Counts = int | Sequence[int] | np.ndarray | None

RUNS_BEFORE_GIVING_UP = 8
SUSPICIOUS_STREAK = 4
CONTROL_RUNS = 3
RUNS_TO_INFER_LAYOUT = 3


@runtime_checkable
class Recorded(Protocol):
    """A simulator whose runs exist already, such as a table."""

    problem: Problem

    def recorded(self, values: np.ndarray, most: Counts = None) -> Runs: ...


class Requests(NamedTuple):
    """(scenario, parameter) values, and for each the number of replicates in all that it is to have."""

    values: np.ndarray
    replicates: np.ndarray


class _NoCallToSpare(Exception):
    """A check would pass the caller's limit on calls of the simulator."""


class Runner:
    """A context manager that holds `folder` and simulates into its store.

    `failures`, `failed_values` and `simulation_seconds` cover the scenarios that this object was asked for.
    What a killed round left in the store therefore cannot sway a choice before it is asked for again.

    Two checks call the simulator beyond what is asked: one run is repeated to see that it obeys its seed,
    unless `checks_seed` is set to False, and control runs follow a streak of failures.
    """

    def __init__(
        self,
        simulator: Simulator,
        folder: Path | str,
        seed: int,
        options: RunnerOptions | None = None,
        on_understood: Announce | None = None,
        **changes: Any,
    ) -> None:
        options = replace(options or RunnerOptions(), **changes)
        check_simulator(simulator)
        self.simulator, self.folder = simulator, Path(folder).absolute()
        self._seed, self._options, self.announce = seed, options, on_understood
        self.space = simulator.sources.received(simulator.space) if simulator.makes_runs else simulator.space
        """The parameters, and then any fidelity. A row that lacks the fidelity is the target's."""
        self.fidelities = len(list(self.space)[-1].choices) if len(self.space) > len(simulator.space) else 1
        self.workers, self.checks_seed = options.runs_at_once, True
        self.seed_columns: np.ndarray | None = None
        """A mask of the parameters that a run's seed derives from. Scenarios that agree in them share their seeds."""
        self.local_workers = options.local_workers
        self._together = type(simulator).run_replicates is not Simulator.run_replicates
        self._built_in = is_built_in(simulator)
        self._asked: dict[Entry, int] = {}
        self._started: dict[tuple[Entry, int], None] = {}
        self._spare_calls: int | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            with explained_write_errors(self.folder):
                (first_store := self.folder / "store").mkdir(parents=True, exist_ok=True)
                self._check_lock = stack.enter_context(locked(first_store, self.folder))
            for within in ("", "*/", "store/runs/*/", "store/version-*/", "store/version-*/runs/*/"):
                remove_partial_files(self.folder, within=within)
            self._open_store()
            stack.callback(self._inputs.review)
            pool = self._pool = self._make_pool()
            self._scheduler = Scheduler(self._ledger, pool, self._together, not isinstance(pool, InProcess))
            stack.enter_context(closing(self._scheduler))
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def _open_store(self) -> None:
        lineage = self.lineage = open_lineage(self.simulator, self.space, self.folder, self._seed)
        self._store, self._inputs, self.is_fresh = lineage.store, lineage.inputs, lineage.is_fresh
        interpreter = Interpreter(self.simulator, self._store, self.announce)
        self._ledger = Ledger(
            self._store,
            self.space,
            self._seed,
            self._options.retries,
            interpreter,
            self.seed_columns,
            lineage.kept,
        )

    def _make_pool(self) -> Pool:
        log, options = self.folder / "simulator.log", self._options
        if options.dask or options.executor is not None:
            return ExecutorPool(self.simulator, log, options)
        if self._built_in and options.workers == 1 and options.timeout is None and options.slurm is None:
            return InProcess(self.simulator)
        setup = Setup(pack(self.simulator), log, options.isolate)
        if options.slurm is None:
            return LocalPool(setup, options.workers, options.timeout)
        from inp_lightning.simulators.execution.slurm import SlurmPool  # submitit is slow to import

        return SlurmPool(setup, options.slurm, options.timeout)

    def simulate(
        self,
        values: np.ndarray,
        on_progress: Progress | None = None,
        replicates: Counts = None,
        spare_calls: int | None = None,
    ) -> Runs:
        """The runs of (scenario, parameter) values, without the scenarios that have no good run.

        `replicates` is the number in all, for every scenario or for each, and by default the simulator's.
        Only what the store lacks is simulated. `on_progress` is told the runs done and the runs in all.
        The checks add at most `spare_calls` to `extra_calls`, and are left out where they would add more.
        """
        if isinstance(self.simulator, Recorded):
            return self.simulator.recorded(self.rows(values), replicates)
        requests = self._requests(values, replicates)
        if new := [run for run in _runs_of(requests) if run[1] >= self._asked.get(run[0], 0)]:
            self._spare_calls = spare_calls
            self._take(new, on_progress)
        kept = [
            request
            for request in requests
            if any(self._ledger.succeeded(*run) for run in _runs_of([request]))
        ]
        most = max((count for _, count in requests), default=self.simulator.replicates)
        problem = self.problem
        outputs = np.full((len(kept), most, len(problem.days), len(problem.outputs)), np.nan)
        for index, (entry, count) in enumerate(kept):
            for replicate in range(count):
                if (result := self._ledger.result(entry, replicate)) is not None:
                    outputs[index, replicate] = result
        # A simulator need not be able to describe no scenarios at all.
        rows = np.array([entry.row for entry, _ in kept] or [self._any_row()])
        return Runs(self.scenarios(rows)[: len(kept)], outputs)

    def scenarios(self, rows: np.ndarray) -> Scenarios:
        """A row's fidelity becomes its source."""
        values, fidelity = np.split(rows, [len(self.simulator.space)], axis=1)
        scenarios = self.simulator.scenarios(values)
        return replace(scenarios, source=fidelity[:, 0].astype(int)) if fidelity.any() else scenarios

    def rows_of(self, scenarios: Scenarios) -> np.ndarray:
        source = scenarios.source
        return self.rows(scenarios.values if source is None else np.column_stack([scenarios.values, source]))

    def seconds(self, row: np.ndarray) -> float | None:
        """The time that a scenario's first run took, if it has succeeded."""
        entry = self._ledger.entry(row)
        return entry.attempts[0][-1].seconds if self._ledger.succeeded(entry, 0) else None

    def expect(self, runs: int) -> None:
        """Refuse a study of so many runs, after at most one, if it would not fit in memory."""
        self._ledger.interpreter.expect(runs)

    def check(self, row: np.ndarray) -> list[str]:
        """What is understood of the simulator, after at most one run of these parameter values, which is kept."""
        run_once(self._requests(row[None], 1)[0][0].row, self._ledger, self._pool)
        return self._ledger.interpreter.understood

    @property
    def provisional_problem(self) -> Problem:
        """The days and outputs as `check` has seen them. Further runs may correct them."""
        if isinstance(self.simulator, Recorded):
            return self.simulator.problem
        described = self._ledger.interpreter.described
        assert described is not None
        return described

    def start(self, values: np.ndarray, replicates: Counts = None) -> None:
        """Queue what `simulate` would run, and return. The workers are kept fed while the caller goes on."""
        requests = self._requests(values, replicates)
        if not isinstance(self.simulator, Recorded):
            with self._scheduler.attended():
                self._scheduler.add(_runs_of(requests))
        self._started |= dict.fromkeys(requests)

    def wait(self, block: bool = True) -> Requests:
        """The started requests that have ended since the last call, failed ones too. `simulate` reads them.

        With `block` there is at least one, unless none is in flight.
        """
        with self._scheduler.attended():
            while not (ended := self._ended()) and block and self._scheduler.unsettled:
                self._scheduler.step()
        for request in ended:
            del self._started[request]
        return self._as_arrays(ended)

    @property
    def in_flight(self) -> Requests:
        """What has been started, and not yet been returned by `wait`."""
        return self._as_arrays(list(self._started))

    @property
    def unfinished_runs(self) -> int:
        """The started runs that are running or queued at this moment."""
        return len(self._scheduler.unsettled)

    @property
    def extra_calls(self) -> int:
        """The runs that the checks have made in this folder, in any process, retries aside."""
        return self._store.check_count()

    @property
    def calls(self) -> int:
        """Calls of the simulator, retries aside: the runs asked of this object, and `extra_calls`."""
        return len(_runs_of([*self._asked.items(), *self._started])) + self.extra_calls

    def rows(self, values: np.ndarray) -> np.ndarray:
        width = np.shape(values)[1] if np.ndim(values) == 2 else len(self.simulator.space)
        width = width if width == len(self.space) else len(self.simulator.space)
        rows = np.asarray(values, dtype=float).reshape(len(values), width) + 0.0
        return np.pad(rows, [(0, 0), (0, len(self.space) - width)])

    def _requests(self, values: np.ndarray, replicates: Counts) -> list[tuple[Entry, int]]:
        self._check_lock()
        rows = self.rows(values)
        counts = np.broadcast_to(self.simulator.replicates if replicates is None else replicates, len(rows))
        if (counts < 1).any() or (counts % 1).any():
            raise UserError(f"replicates is {replicates!r}. Give whole numbers, 1 or more.")
        if len(rows) and not (self._asked or self._started or self._built_in):
            check_inputs(self.simulator, rows[:1, : len(self.simulator.space)])
        return [(self._ledger.entry(row), int(count)) for row, count in zip(rows, counts, strict=True)]

    def _as_arrays(self, requests: Sequence[tuple[Entry, int]]) -> Requests:
        values = self.rows(np.array([entry.row for entry, _ in requests]))
        return Requests(values, np.array([count for _, count in requests], dtype=int))

    def _ended(self) -> list[tuple[Entry, int]]:
        unsettled = self._scheduler.unsettled
        ended = [request for request in self._started if unsettled.isdisjoint(_runs_of([request]))]
        # The first runs to end decide the shape, and whether the simulator works. Failures tend to be quick.
        is_early = self._ledger.layout is None and unsettled
        if is_early and sum(self._ledger.succeeded(*run) for run in _runs_of(ended)) < RUNS_TO_INFER_LAYOUT:
            return []
        return ended

    def _take(self, runs: Sequence[Run], on_progress: Progress | None) -> None:
        is_first = not self._asked
        self._run(runs, on_progress)
        self._check_lock()
        self._asked |= {entry: replicate + 1 for entry, replicate in runs}
        self._report_failures(runs)
        self._inputs.review()
        self._ledger.review(self._asked)
        if is_first and not self._built_in:
            if not self.checks_seed:
                self._spare_calls = 0
            with suppress(_NoCallToSpare):
                if fault := randomness_fault(_by_scenario(runs), self._ledger, self._settle_extra):
                    notify(fault)

    def _any_row(self) -> np.ndarray:
        for entry in self._asked:
            return entry.row
        return self.simulator.space.from_unit(np.full(len(self.simulator.space), 0.5))

    def _has_result(self, entry: Entry) -> bool:
        return any(self._ledger.succeeded(entry, replicate) for replicate in range(self._asked[entry]))

    def _settle(self, runs: Sequence[Run], on_progress: Progress | None = None) -> None:
        ledger, scheduler = self._ledger, self._scheduler
        # Judged by position and not by arrival: failures tend to be quicker than successes.
        leading = runs[:RUNS_BEFORE_GIVING_UP] if ledger.layout is None else []
        with scheduler.attended():
            scheduler.add(runs, urgent=True)
            while True:
                left = len(scheduler.unsettled.intersection(runs))
                if on_progress:
                    on_progress(len(runs) - left, len(runs))
                if not left:
                    return
                if leading and all(ledger.gave_up(*run) for run in leading):
                    if not any(ledger.succeeded(*run) for run in runs):
                        scheduler.close()
                        return
                    leading = []
                while not scheduler.step():
                    pass

    def _settle_extra(self, runs: Sequence[Run]) -> None:
        if self._spare_calls is not None:
            self._spare_calls -= sum(not entry.attempts[replicate] for entry, replicate in runs)
            if self._spare_calls < 0:
                raise _NoCallToSpare
        self._settle(runs)

    def _run(self, runs: Sequence[Run], on_progress: Progress | None) -> None:
        ledger = self._ledger
        was_stored = self._scheduler.tried.isdisjoint(runs) and all(ledger.is_settled(*run) for run in runs)
        if ledger.layout is None:
            self._settle(runs, on_progress)
            if not any(ledger.succeeded(*run) for run in runs):
                self._stop("Every run of the simulator failed.", runs)
            with self._scheduler.attended():
                ledger.infer_layout(list(dict(runs)))
        self._settle(runs, on_progress)
        if not was_stored and not any(ledger.succeeded(*run) for run in runs):
            with suppress(_NoCallToSpare):
                self._check_still_works(runs)

    def _check_still_works(self, failed: Sequence[Run]) -> None:
        """Tell a bad region from a simulator that has broken, by new runs of a scenario that worked."""
        earlier = list(reversed(self._asked))
        streak = len(dict(failed)) + len(list(takewhile(lambda entry: not self._has_result(entry), earlier)))
        good = next(filter(self._has_result, earlier), None)
        if streak < SUSPICIOUS_STREAK or good is None:
            return
        control = self._ledger.entry(good.row, "-control")
        # New seeds, which a simulator with a cache cannot answer from it.
        first = max([self._asked[good] - 1, *(run for run, tried in control.attempts.items() if tried)]) + 1
        controls = [(control, replicate) for replicate in range(first, first + CONTROL_RUNS)]
        for run in controls:
            self._settle_extra([run])
            if self._ledger.succeeded(*run):
                return
        self._stop("Every run of the simulator now fails, even where it worked before.", failed)

    def _stop(self, finding: str, runs: Sequence[Run]) -> NoReturn:
        """End the study, and forget these failures, so that the runs are tried again when it resumes."""
        self._scheduler.close()
        failures = self._failures_of(runs)
        write_failures(self._all_failures() + failures, self.folder / "failures.csv")
        for entry in dict(runs):
            self._store.forget_failures(entry.key, [replicate for each, replicate in runs if each is entry])
            entry.attempts.clear()
            for path in self._store.records(entry.key):
                entry.add(self._store.read(path))
        raise UserError(
            f"{finding} {commonest(failures)}\nMend it or narrow the parameter ranges, and run the same "
            f"command again. See failures.csv and simulator.log in {self.folder}."
        )

    def _failures_of(self, runs: Sequence[Run]) -> list[Failure]:
        return [failure for run in _by_scenario(runs) if (failure := self._ledger.failure(*run))]

    def _all_failures(self) -> list[Failure]:
        return self._failures_of(_runs_of(list(self._asked.items())))

    def _report_failures(self, new: Sequence[Run]) -> None:
        path = self.folder / "failures.csv"
        write_failures(self._all_failures(), path)
        if lost := [failure for failure in self._failures_of(new) if not failure.recovered]:
            count = f"{len(lost)} of {len(new)}"
            notify(f"{count} runs failed and are left out (see {path}). {commonest(lost)}", RunsFailed)

    @property
    def problem(self) -> Problem:
        simulator, layout = self.simulator, self._ledger.layout
        if isinstance(simulator, Recorded):
            return simulator.problem
        if layout is None:
            raise RuntimeError("The days and outputs are unknown until a run has succeeded.")
        return replace(
            self.provisional_problem,
            covariates=tuple(simulator.covariates),
            has_initial_state=self.scenarios(self._any_row()[None]).initial_state is not None,
        )

    @property
    def failures(self) -> list[Failure]:
        """The runs that failed at every attempt."""
        return [failure for failure in self._all_failures() if not failure.recovered]

    @property
    def failed_values(self) -> np.ndarray:
        """The (scenario, parameter) values with no good run."""
        rows = [entry.row for entry in self._asked if not self._has_result(entry)]
        return np.array(rows).reshape(len(rows), len(self.space))

    @property
    def simulation_seconds(self) -> float:
        """The durations of all attempts added up, whichever process made them."""
        return sum(
            attempt.seconds
            for entry, count in self._asked.items()
            for replicate in range(count)
            for attempt in entry.attempts[replicate]
        )


def _runs_of(requests: Sequence[tuple[Entry, int]]) -> list[Run]:
    """Each run once, replicate by replicate, so that the first runs try many parts of the space."""
    runs = dict.fromkeys((entry, replicate) for entry, count in requests for replicate in range(count))
    return sorted(runs, key=lambda run: run[1])


def _by_scenario(runs: Sequence[Run]) -> list[Run]:
    order = {entry: index for index, entry in enumerate(dict(runs))}
    return sorted(runs, key=lambda run: order[run[0]])
