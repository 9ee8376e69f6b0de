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
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import wait
from pathlib import Path

from joblib.externals.loky.backend.process import LokyProcess

from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.task import Task, describe_exit, in_slurm_job
from inp_lightning.simulators.execution.worker import serve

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
    def __init__(self, packed: bytes, log: Path) -> None:
        with explained_write_errors(log.parent):
            scratch = tempfile.mkdtemp(prefix="inp-lightning-")
        self.connection, far_end = Pipe()
        self.process = LokyProcess(target=serve, args=(far_end, packed, log, scratch), daemon=True)
        self.process.start()
        far_end.close()
        self._guardian = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", GUARDIAN, str(self.process.pid), scratch],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )
        self.loaded = False
        self.task: Task | None = None
        self.since = time.monotonic()

    def begin(self) -> None:
        self.since = time.monotonic()
        with suppress(OSError):  # a dead worker is found by the next wait
            self.connection.send(self.task)

    def stop(self) -> None:
        self._guardian.communicate(b"!")
        if self.process.is_alive():  # should someone have killed the guardian
            os.kill(self.process.pid, signal.SIGKILL)
        self.process.join()
        self.connection.close()


class LocalPool:
    """`timeout` is in seconds per run, and does not count the time spent loading or suspended."""

    def __init__(self, packed: bytes, log: Path, size: int, timeout: float | None) -> None:
        self.size = size
        self._packed, self._log, self._timeout = packed, log, timeout or math.inf
        self._workers: list[_Worker] = []
        self._interruptions: Counter[Path] = Counter()
        self._last_look = time.monotonic()

    def submit(self, task: Task) -> None:
        for worker in [each for each in self._workers if not each.task and not each.process.is_alive()]:
            self._remove(worker)
        if all(each.task for each in self._workers):
            self._workers.append(_Worker(self._packed, self._log))
        worker = next(each for each in self._workers if not each.task)
        worker.task = task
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
        # Idle workers get a moment to exit by themselves, so that the simulator's own clean-up runs.
        idle = [worker for worker in self._workers if not worker.task]
        deadline = time.monotonic() + SECONDS_TO_EXIT
        for worker in idle:
            worker.connection.close()
        for worker in idle:
            worker.process.join(max(0, deadline - time.monotonic()))
        while self._workers:
            self._remove(self._workers[-1])

    def _remove(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.stop()

    def _time_left(self, worker: _Worker, task: Task) -> float:
        limit = self._timeout * len(task.seeds) if worker.loaded else max(self._timeout, SHORTEST_LOAD_LIMIT)
        return worker.since + limit - time.monotonic()

    def _has_ended(self, worker: _Worker, task: Task) -> bool:
        alive = worker.process.is_alive()
        if worker.connection.poll():
            try:
                complaint = worker.connection.recv()
            except (EOFError, OSError):
                alive = False
            else:
                if complaint:
                    raise UserError(complaint)
                if worker.loaded:
                    worker.task = None
                    return True
                worker.loaded = True
                worker.begin()
                return False
        if alive and self._time_left(worker, task) > 0:
            return False
        self._remove(worker)
        if in_slurm_job() and -worker.process.exitcode in SLURM_SIGNALS:
            self._interruptions[task.path] += 1
            if self._interruptions[task.path] <= MOST_INTERRUPTIONS:
                return True
        if alive:
            reason = f"timed out: passed the time limit of {self._timeout:g} s"
        else:
            reason = f"crashed its worker ({describe_exit(worker.process.exitcode)})"
        if not worker.loaded:
            raise UserError(f"While it was being loaded, the simulator {reason}. See {self._log}.")
        task.fail(reason, time.monotonic() - worker.since)
        return True
