"""The unit of work: some replicates of one scenario, simulated and stored together."""

import errno
import os
import signal
import time
import traceback
import typing
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from inp_lightning.data.reading.unusable import UnusableResult
from inp_lightning.data.sizes import TooLarge
from inp_lightning.data.store import NO_ROOM, Attempt, RunStore, disk_full
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.results.columns import read_result
from inp_lightning.simulators.source import is_user_file

LONGEST_REASON = 1500
SECONDS_FOR_SIGNALS = 1.0
STEP_SECONDS = 0.05


class RunFailed(Exception):
    """A failure whose message is the whole reason."""


@dataclass(frozen=True, eq=False)
class Task:
    store: RunStore
    path: Path
    parameters: dict[str, Any]
    replicates: tuple[int, ...]
    seeds: tuple[int, ...]

    def perform(self, simulator: Simulator, failures: type[BaseException] = BaseException) -> None:
        self.keep(self.attempt(simulator, failures))

    def attempt(self, simulator: Simulator, failures: type[BaseException] = BaseException) -> list[Attempt]:
        """Simulate. An exception among `failures` becomes the reason, and is not raised."""
        start = time.perf_counter()
        try:
            results = list(simulator.run_replicates(deepcopy(self.parameters), list(self.seeds)))
            if len(results) != len(self.seeds):
                raise RunFailed(f"run_replicates returned {len(results)} runs for {len(self.seeds)} seeds")
        except failures as error:
            # A full disk is no fault of the scenario, and must not count against it.
            if getattr(error, "errno", None) in NO_ROOM or os.strerror(errno.ENOSPC) in str(error):
                raise disk_full(describe(error), self.store.folder) from error
            return self._failed(describe(error), time.perf_counter() - start)
        seconds = (time.perf_counter() - start) / len(results)
        attempts = []
        for replicate, result in zip(self.replicates, results, strict=True):
            try:
                attempts.append(Attempt(replicate, seconds, *read_result(result, simulator)))
            except TooLarge:
                raise
            except Exception as error:
                attempts.append(Attempt(replicate, seconds, reason=describe(error)))
        return attempts

    def keep(self, attempts: list[Attempt]) -> None:
        self.store.write(self.path, self.parameters, attempts)

    def fail(self, reason: str, seconds: float) -> None:
        """Store the reason, unless the results were stored just before things went wrong."""
        attempts = self._failed(reason, seconds)
        if not self.path.exists():
            self.keep(attempts)

    def _failed(self, reason: str, seconds: float) -> list[Attempt]:
        if in_slurm_job():
            # Slurm ends a job's processes one by one. If that is what went wrong, this one goes too.
            time.sleep(SECONDS_FOR_SIGNALS)
        return [
            Attempt(replicate, seconds / len(self.replicates), reason=reason) for replicate in self.replicates
        ]


class Pool(typing.Protocol):
    """Somewhere to perform up to `size` tasks at once."""

    size: int

    def submit(self, task: Task) -> None: ...

    def wait(self, seconds: float) -> list[Task]:
        """The tasks that end within about this time, with their results or their failure stored.

        A task with neither was interrupted through no fault of its own, and is to be submitted again.
        """

    def close(self) -> None:
        """Stop whatever is running. The pool can be used again."""


def run_to_completion(task: Task, pool: Pool) -> None:
    """Perform a task in a pool that has no other, however often it is interrupted."""
    while not task.path.exists():
        pool.submit(task)
        while not pool.wait(STEP_SECONDS):
            pass


def in_slurm_job() -> bool:
    return "SLURM_JOB_ID" in os.environ


def describe(error: BaseException) -> str:
    """The error in its own words, with the last line of the user's code that it passed through."""
    if isinstance(error, RunFailed | UnusableResult | UserError):
        return str(error)
    text = (
        f"called sys.exit({error.code!r})"
        if isinstance(error, SystemExit)
        else f"{type(error).__name__}: {error}"
    )
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.endswith(".py") and is_user_file(frame.filename)
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return text[:LONGEST_REASON] + place


def describe_exit(code: int) -> str:
    return f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
