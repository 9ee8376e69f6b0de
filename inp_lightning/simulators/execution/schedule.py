"""Feeding a pool until every run has succeeded or has used up its retries."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from inp_lightning.simulators.execution.ledger import Entry, Ledger
from inp_lightning.simulators.execution.task import STEP_SECONDS, Pool, Task

Run = tuple[Entry, int]


class Scheduler:
    """The caller drives it inside `attended`. Outside, a thread does, if `background` allows.

    With `together`, a scenario's untried replicates share a task. Retries always go alone, so that one bad
    seed does not take the others with it.
    """

    def __init__(self, ledger: Ledger, pool: Pool, together: bool, background: bool) -> None:
        self._ledger, self._pool = ledger, pool
        self._together, self._background = together, background
        self._queue: deque[tuple[Entry, list[int]]] = deque()
        self._running: dict[Task, Entry] = {}
        self.unsettled: set[Run] = set()
        self.tried: set[Run] = set()  # as opposed to found in the store
        self._feeder: threading.Thread | None = None
        self._pause = threading.Event()
        self._error: Exception | None = None

    @contextmanager
    def attended(self) -> Iterator[None]:
        """Take over from the thread, and raise what it met. An error stops all that is running."""
        self._stop_feeder()
        try:
            error, self._error = self._error, None
            if error:
                raise error
            yield
        except BaseException:
            self.close()
            raise
        if self.unsettled and self._background:
            self._feeder = threading.Thread(target=self._feed, name="simulations", daemon=True)
            self._feeder.start()

    def add(self, runs: Sequence[Run], urgent: bool = False) -> None:
        groups: dict[object, tuple[Entry, list[int]]] = {}
        for run in runs:
            if run not in self.unsettled and not self._ledger.is_settled(*run):
                self.unsettled.add(run)
                self.tried.add(run)
                entry, replicate = run
                shared = self._together and not entry.attempts[replicate]
                groups.setdefault(entry if shared else run, (entry, []))[1].append(replicate)
        if urgent:
            self._queue.extendleft(reversed(groups.values()))
        else:
            self._queue.extend(groups.values())

    def step(self) -> bool:
        """Fill the pool, and wait a moment for it. True if a task has ended."""
        ledger = self._ledger
        ended: list[Task] = []
        while self._queue and len(self._running) < self._pool.size:
            entry, replicates = self._queue.popleft()
            if done := {(entry, each) for each in replicates if ledger.is_settled(entry, each)}:
                self.unsettled -= done  # by a job of an earlier process, which had been given more
                self._queue.extendleft((entry, [each]) for each in replicates if (entry, each) not in done)
                continue
            task = ledger.task(entry, replicates)
            self._running[task] = entry
            if task.path.exists():  # a cluster job of an earlier process has finished meanwhile
                ended.append(task)
            else:
                self._pool.submit(task)
        if self._running and not ended:
            ended = self._pool.wait(STEP_SECONDS)
        for task in ended:
            entry = self._running.pop(task)
            entry.add(ledger.store.read(task.path))
            for replicate in reversed(task.replicates):
                if ledger.is_settled(entry, replicate):
                    self.unsettled.discard((entry, replicate))
                else:
                    self._queue.appendleft((entry, [replicate]))
        return bool(ended) or not self._running

    def close(self) -> None:
        """Stop whatever is running or waiting. The scheduler can be used again."""
        self._stop_feeder()
        self._queue.clear()
        self._running.clear()
        self.unsettled.clear()
        self._pool.close()

    def _feed(self) -> None:
        try:
            while self.unsettled and not self._pause.is_set():
                self.step()
        except Exception as error:
            self._error = error

    def _stop_feeder(self) -> None:
        if self._feeder:
            self._pause.set()
            self._feeder.join()
            self._pause.clear()
            self._feeder = None
