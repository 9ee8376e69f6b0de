"""Performing tasks on this machine: in worker processes from joblib's loky, or in this process.

A shared executor cannot tell which task crashed it, nor stop one task alone, so each worker is a process of
its own with one task at a time.
"""

import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import wait
from pathlib import Path

from joblib.externals.loky.backend.process import LokyProcess

from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.cores import thread_limits
from inp_lightning.simulators.execution.task import Task, describe_exit, in_slurm_job
from inp_lightning.simulators.execution.worker import Ready, Setup, Waiting, serve

# Waits for a byte from us, or for the end of the pipe, which comes however we die. It is a process because a
# thread in the worker would never wake while compiled code holds the interpreter.
GUARDIAN = """
import os, signal, sys
for number in signal.SIGTERM, signal.SIGUSR2:
    signal.signal(number, signal.SIG_IGN)
os.read(0, 1)
for kill in os.kill, os.killpg:
    try:
        kill(int(sys.argv[1]), 9)
    except OSError:
        pass
import shutil
shutil.rmtree(sys.argv[2], ignore_errors=True)
"""
SHORTEST_LOAD_LIMIT = 300.0
SECONDS_TO_EXIT = 3.0
SHORTEST_SUSPENSION = 2.0
# Slurm sends these to every process of a job that is pre-empted or near its time limit.
SLURM_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
MOST_INTERRUPTIONS = 3

LEAKING = (
    "A run changed {}, and the next would have started from that state. So each run now gets a new process, and "
    "must draw all its randomness from its seed. To save the time, change only a copy. If it is a cache, or each "
    "run resets it, set runner.isolate=false."
)
TAKING_TURNS = (
    "Runs at the same time write the same file, {}, so they now take turns. To have them in parallel, write in a "
    "tempfile.TemporaryDirectory(). If no run reads that file, set runner.isolate=false."
)
COLLIDING = (
    "Runs at the same time used the same file, {}, so some of the runs so far may hold another's results. The rest "
    "go one at a time. Give each run a folder of its own, such as a tempfile.TemporaryDirectory(), and start again "
    "in a new output_dir."
)


class InProcess:
    """For the built-in simulators, whose runs can be quicker than starting a worker."""

    size = 1

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def submit(self, task: Task) -> None:
        self._task = task

    def wait(self, seconds: float) -> list[Task]:
        self._task.perform(self._simulator, failures=Exception)
        return [self._task]

    def close(self) -> None:
        """Nothing runs between calls."""


class _Worker:
    def __init__(self, setup: Setup, variables: dict[str, str]) -> None:
        with explained_write_errors(setup.log.parent):
            scratch = tempfile.mkdtemp(prefix="inp-lightning-")
        self.connection, far_end = Pipe()
        self.process = LokyProcess(target=serve, args=(far_end, setup, scratch), daemon=True, env=variables)
        self.process.start()
        far_end.close()
        self._guardian = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", GUARDIAN, str(self.process.pid), scratch],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )
        self.loaded = self.is_waiting = False
        self.task: Task | None = None
        self.since = self.began = time.monotonic()

    def begin(self) -> None:
        self.since = self.began = time.monotonic()
        with suppress(OSError):  # a dead worker is found by the next wait
            self.connection.send(self.task)

    def stop(self) -> None:
        self._guardian.communicate(b"!")
        if self.process.is_alive():  # should someone have killed the guardian
            os.kill(self.process.pid, signal.SIGKILL)
        self.process.join()
        self.connection.close()


class LocalPool:
    """`timeout` is in seconds per run, and does not count the time spent loading, suspended or awaiting a file."""

    def __init__(
        self, setup: Setup, size: int, timeout: float | None, tell: Callable[[str], None] = notify
    ) -> None:
        self.size, self.last_was_signalled = size, False
        self._setup, self._timeout, self._tell = setup, timeout or math.inf, tell
        self._leaks = self._has_waited = False
        self._unguarded_reads: dict[str, tuple[float, float]] = {}
        self._workers: list[_Worker] = []
        self._interruptions: Counter[Path] = Counter()
        self._last_look = time.monotonic()

    def submit(self, task: Task) -> None:
        for worker in [each for each in self._workers if not each.task and not each.process.is_alive()]:
            self._remove(worker)
        if all(each.task for each in self._workers):
            self._workers.append(_Worker(self._setup, thread_limits(self.size)))
        worker = next(each for each in self._workers if not each.task)
        worker.task, self.last_was_signalled = task, False
        if worker.loaded:
            worker.begin()

    def wait(self, seconds: float) -> list[Task]:
        busy = {worker: worker.task for worker in self._workers if worker.task}
        wait([worker.connection for worker in busy], seconds)
        now = time.monotonic()
        unwatched, self._last_look = now - self._last_look - seconds, now
        if unwatched > SHORTEST_SUSPENSION:
            for worker in busy:
                worker.since = min(worker.since + unwatched, now)
        return [task for worker, task in busy.items() if self._has_ended(worker, task)]

    def close(self) -> None:
        self._retire([worker for worker in self._workers if not worker.task])
        while self._workers:
            self._remove(self._workers[-1])

    def _retire(self, idle: list[_Worker]) -> None:
        """They get a moment to exit by themselves, so that the simulator's own clean-up runs."""
        deadline = time.monotonic() + SECONDS_TO_EXIT
        for worker in idle:
            worker.connection.close()
        for worker in idle:
            worker.process.join(max(0, deadline - time.monotonic()))
            self._remove(worker)

    def _remove(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.stop()

    def _time_left(self, worker: _Worker, task: Task) -> float:
        if worker.is_waiting:
            return math.inf
        limit = self._timeout * len(task.seeds) if worker.loaded else max(self._timeout, SHORTEST_LOAD_LIMIT)
        return worker.since + limit - time.monotonic()

    def _has_ended(self, worker: _Worker, task: Task) -> bool:
        alive = worker.process.is_alive()
        if worker.connection.poll():
            try:
                message = worker.connection.recv()
            except (EOFError, OSError):
                alive = False
            else:
                return self._hear(worker, message)
        if alive and self._time_left(worker, task) > 0:
            return False
        self._remove(worker)
        self.last_was_signalled = not alive and worker.process.exitcode < 0
        if in_slurm_job() and -worker.process.exitcode in SLURM_SIGNALS:
            self._interruptions[task.path] += 1
            if self._interruptions[task.path] <= MOST_INTERRUPTIONS:
                return True
        if alive:
            reason = f"timed out: passed the time limit of {self._timeout:g} s"
        else:
            reason = f"crashed its worker ({describe_exit(worker.process.exitcode)})"
        if not worker.loaded:
            raise UserError(f"While it was being loaded, the simulator {reason}. See {self._setup.log}.")
        task.fail(reason, time.monotonic() - worker.since)
        return True

    def _hear(self, worker: _Worker, message: Ready | Waiting | str) -> bool:
        """Whether the worker's task has ended."""
        if isinstance(message, str):
            raise UserError(message)
        if isinstance(message, Waiting):
            worker.is_waiting, worker.since = message.path is not None, time.monotonic()
            if message.path and not self._has_waited:
                self._has_waited = True
                self._tell(TAKING_TURNS.format(message.path))
            return False
        if not worker.loaded:
            worker.loaded = True
            worker.begin()
            return False
        worker.task = None
        self._note_reads(worker, message.unguarded_files or {})
        if message.leak and not self._leaks:
            self._leaks = True
            self._tell(LEAKING.format(message.leak.name))
        if self._leaks:
            self._retire([each for each in self._workers if not each.task])
        return True

    def _note_reads(self, worker: _Worker, files: dict[str, float]) -> None:
        """Two runs collide if they overlap in time, and each finds the same file newly written."""
        for path, modified in files.items():
            earlier, ended = self._unguarded_reads.get(path, (modified, -math.inf))
            self._unguarded_reads[path] = modified, time.monotonic()
            if earlier != modified and ended > worker.began and self.size > 1:
                self.size = 1
                self._tell(COLLIDING.format(path))
