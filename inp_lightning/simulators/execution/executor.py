"""Performing tasks on a Dask cluster, or on any `concurrent.futures.Executor`. Results come back to be stored.

A run that crashes takes only our own worker process with it, and comes back as a failure. When the executor loses
a worker, the fault is the cluster's, unless that goes on happening to a run that has the cluster to itself.
"""

import sys
import time
import uuid
from collections import Counter, deque
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any

from inp_lightning.data.files import write_atomically
from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution import remote
from inp_lightning.simulators.execution.options import RunnerOptions
from inp_lightning.simulators.execution.shipment import Shipment
from inp_lightning.simulators.execution.task import Task, describe

LEAST_TASKS_IN_FLIGHT = 100
SECONDS_TO_CONNECT = 10
SECONDS_TO_END = 5
# Dask gives a task up when several workers have died with it, and blames all that they held alike.
LOSSES_TO_BLAME_A_RUN = 3
MOST_CANCELLATIONS = 10
RESUME = "Finished runs are kept, and the same command resumes."


class ExecutorPool:
    def __init__(self, simulator: Simulator, log: Path, options: RunnerOptions) -> None:
        self.size = max(options.workers, LEAST_TASKS_IN_FLIGHT)
        self._shipment, self._log, self._options = Shipment.of(simulator), log, options
        self._executor: Any = None
        self._session = ""
        self._waiting: deque[Task] = deque()
        self._futures: dict[Task, Any] = {}
        self._losses: Counter[tuple[Path, int]] = Counter()
        self._cancellations: Counter[Path] = Counter()
        self._told: set[str] = set()

    @property
    def _is_dask(self) -> bool:
        distributed = sys.modules.get("distributed")
        return distributed is not None and isinstance(self._executor, distributed.Client)

    def submit(self, task: Task) -> None:
        self._waiting.append(task)
        self._send()

    def wait(self, seconds: float) -> list[Task]:
        if not any(future.done() for future in self._futures.values()):
            time.sleep(seconds)
        done = [task for task, future in self._futures.items() if future.done()]
        # An error stops the study, so results come first.
        for task in sorted(done, key=lambda task: not _has_result(self._futures[task])):
            self._receive(task, self._futures.pop(task))
        self._send()
        return done

    def close(self) -> None:
        if self._executor is None:
            return
        for task, future in self._futures.items():
            with suppress(Exception):  # the cluster may be gone
                if _has_result(future):
                    self._store(task, future.result(SECONDS_TO_END))
                future.cancel()
        remote.end(self._session)
        if self._is_dask and self._executor.status == "running":
            with suppress(Exception):
                self._executor.run(
                    remote.end_soon, self._session, on_error="ignore", callback_timeout=SECONDS_TO_END
                )
        if self._options.dask:
            with suppress(Exception):
                self._executor.close(timeout=SECONDS_TO_END)
        self._executor, self._futures, self._waiting = None, {}, deque()

    def _send(self) -> None:
        """A run that was on a lost worker goes alone, so that it takes no blame for another."""
        while self._waiting and not any(self._losses[_run(task)] for task in self._futures):
            suspects = [task for task in self._waiting if self._losses[_run(task)]] if self._losses else []
            if suspects and self._futures:
                return
            task = suspects[0] if suspects else self._waiting[0]
            self._waiting.remove(task)
            self._futures[task] = self._submit(task)

    def _submit(self, task: Task) -> Any:
        if self._executor is None:
            self._open()
        order = remote.Order(self._session, self._shipment, self._options.timeout, self._options.isolate)
        named = {"key": f"simulation-{uuid.uuid4().hex}"} if self._is_dask else {}
        try:
            return self._executor.submit(remote.Errand(order, task), **named)
        except Exception as error:
            raise UserError(f"The executor takes no runs: {describe(error)}\n{RESUME}") from error

    def _open(self) -> None:
        options, self._session = self._options, uuid.uuid4().hex
        self._executor = connect(options.dask) if options.dask else options.executor
        if self._is_dask and self._executor.status == "running" and not self._executor.nthreads():
            self._tell("The Dask cluster has no workers yet. The study waits for them.")

    def _receive(self, task: Task, future: Any) -> None:
        try:
            self._store(task, future.result())
        except UserError:
            raise
        except Exception as error:
            self._note_mishap(task, error)

    def _store(self, task: Task, answer: remote.Answer) -> None:
        with explained_write_errors(task.store.folder):
            if answer.record:
                write_atomically(task.path, answer.record)
            with self._log.open("ab") as log:
                log.write(answer.log)
        for notice in answer.notices:
            self._tell(notice)

    def _note_mishap(self, task: Task, error: BaseException) -> None:
        """Return if the task is to be stored as failed, or sent again."""
        if type(error).__name__ == "KilledWorker":
            was_alone = self._losses[_run(task)] > 0
            self._losses[_run(task)] += getattr(error, "allowed_failures", 0) + 1
            if was_alone and self._losses[_run(task)] >= LOSSES_TO_BLAME_A_RUN:
                task.fail(
                    "killed each Dask worker that it ran on, as a run that takes too much memory does", 0
                )
            else:
                self._tell("Dask has lost workers. Their runs start again, and use up no retry.")
            return
        if self._is_dask and self._executor.status != "running":
            raise UserError(f"The connection to the Dask scheduler was lost. {RESUME}") from error
        if isinstance(error, CancelledError):
            self._cancellations[task.path] += 1
            if self._cancellations[task.path] < MOST_CANCELLATIONS:
                return
        remedy = (
            "Make a new executor."
            if isinstance(error, BrokenExecutor | CancelledError)
            else "Check that its workers and any scheduler have this Python and this version of inp-lightning."
        )
        raise UserError(f"The executor could not make a run: {describe(error)}\n{remedy} {RESUME}") from error

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            notify(message)


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise UserError(
            "runner.dask needs Dask. Install it with: pip install 'inp-lightning[dask]'"
        ) from error
    try:
        return Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False, name="inp-lightning")
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise UserError(
            f"No Dask scheduler answers at {address} ({error}). Start it, or correct runner.dask."
        ) from error


def _run(task: Task) -> tuple[Path, int]:
    """What a task has in common with its retries."""
    return task.path.parent, task.replicates[0]


def _has_result(future: Any) -> bool:
    if hasattr(future, "status"):  # Dask's own, whose `exception` would ask the scheduler
        return bool(future.status == "finished")
    return future.done() and not future.cancelled() and future.exception() is None
