"""What happens on an executor's worker. It starts a worker process of ours, as the study's machine would.

That gives a run the same time limit and crash report as a local one, and keeps a crash from the executor.
"""

import atexit
import multiprocessing
import shutil
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from inp_lightning.data.store import RunStore
from inp_lightning.simulators.execution.local import LocalPool
from inp_lightning.simulators.execution.shipment import Shipment
from inp_lightning.simulators.execution.task import SECONDS_FOR_SIGNALS, STEP_SECONDS, Task

IDLE_SECONDS = 120.0  # after this, a worker process gives its memory back
LONGEST_LOG = 1_000_000


class Answer(NamedTuple):
    record: bytes | None
    """The task's file of the store, or None if the run was called off."""
    log: bytes
    notices: list[str]


@dataclass(frozen=True)
class Order:
    """What the study sends with each task. `session` tells its worker processes from those of other studies."""

    session: str
    shipment: Shipment
    timeout: float | None
    isolate: bool


class Errand:
    """A task and its order as one call with no arguments, which Dask would otherwise take apart and rebuild."""

    def __init__(self, order: Order, task: Task) -> None:
        self._order, self._task = order, task

    def __call__(self) -> Answer:
        return _perform(self._order, self._task)


class _Bench:
    """One worker process, with a store and a log of its own."""

    def __init__(self, order: Order, lock_file: Path) -> None:
        self._scratch = Path(tempfile.mkdtemp(prefix="inp-lightning-"))
        shared_lock = lock_file if lock_file.parent.is_dir() else None
        self._setup = order.shipment.set_up(self._scratch, order.isolate, shared_lock)
        self._setup.log.touch()
        self._notices: list[str] = []
        self._pool = LocalPool(self._setup, 1, order.timeout, self._notices.append)
        self.expiry: threading.Timer | None = None

    def perform(self, task: Task, is_called_off: Callable[[], bool]) -> Answer:
        task = replace(task, store=RunStore(self._scratch), path=self._scratch / "record.npz")
        while not task.path.exists():
            self._pool.submit(task)
            while not self._pool.wait(STEP_SECONDS):
                if is_called_off():
                    return Answer(None, b"", [])
        if self._pool.last_was_signalled:
            # A machine that shuts down ends its processes one by one. If that is the cause, this one goes too.
            time.sleep(SECONDS_FOR_SIGNALS)
        with self._setup.log.open("r+b") as log:
            log.seek(max(self._setup.log.stat().st_size - LONGEST_LOG, 0))
            answer = Answer(task.path.read_bytes(), log.read(), list(self._notices))
            log.truncate(0)
        task.path.unlink()
        return answer

    def close(self) -> None:
        if self.expiry:
            self.expiry.cancel()
        self._pool.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


_idle: defaultdict[str, list[_Bench]] = defaultdict(list)
_ended: set[str] = set()
_guard = threading.Lock()


def _perform(order: Order, task: Task) -> Answer:
    # The workers of Dask and of multiprocessing are daemons, which may start no process.
    multiprocessing.current_process().daemon = False
    with _guard:
        bench = _idle[order.session].pop() if _idle[order.session] else None
    bench = bench or _Bench(order, task.store.lock_file)
    if bench.expiry:
        bench.expiry.cancel()
    answer = None
    try:
        answer = bench.perform(task, lambda: order.session in _ended or _dask_has_cancelled())
        return answer
    finally:
        if answer and answer.record:
            _keep(order.session, bench)
        else:
            bench.close()


def end(session: str) -> None:
    """Call off this process's runs for a study, and end its idle worker processes."""
    with _guard:
        _ended.add(session)
        benches = _idle.pop(session, [])
    for bench in benches:
        bench.close()


def end_soon(session: str) -> None:
    """The same, for a Dask worker's event loop, which must not wait."""
    threading.Thread(target=end, args=(session,)).start()


def _keep(session: str, bench: _Bench) -> None:
    def expire() -> None:
        with _guard:
            if bench not in _idle[session]:
                return
            _idle[session].remove(bench)
        bench.close()

    bench.expiry = threading.Timer(0 if session in _ended else IDLE_SECONDS, expire)
    bench.expiry.daemon = True
    with _guard:
        _idle[session].append(bench)
        bench.expiry.start()


def _dask_has_cancelled() -> bool:
    """Dask cannot stop a task that has begun, even when its client has died. It only marks it."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError, AttributeError, KeyError):  # this is no task of Dask's
            worker = distributed.get_worker()
            return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    return False


@atexit.register
def _end_all() -> None:
    for session in list(_idle):
        end(session)
