"""Runs that write the same file take turns, so that none reads another's settings or results.

A function keeps the working folder that it was written for, and Python's audit hook tells of each file that it
opens. A file that only a subprocess or compiled code writes cannot be guarded so, and is reported when it is read.
"""

import errno
import fcntl
import hashlib
import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from inp_lightning.simulators.source import is_user_file

UNSHARED_FOLDERS = ("/dev/", "/proc/", "/sys/")
UNSHARED_NAMES = (".lock", ".pyc", ".nbi", ".nbc")
LOCAL_FOLDERS = ("/tmp/", "/var/tmp/")
# A file's time comes from a coarser clock than the process's.
CLOCK_SLACK_SECONDS = 0.02


def host_lock_file() -> Path:
    """One for all of a user's studies on this machine, since those of a sweep share their working folder too."""
    return Path(tempfile.gettempdir()) / f"inp-lightning-turns-{os.getuid()}"


class SharedFiles:
    """A turn at a file is a lock on one byte of `lock_file`, which the kernel frees however a run ends.

    `on_wait` is told the file when a wait begins, and None when it ends. Files in `scratch` are private.
    """

    def __init__(self, lock_file: Path, scratch: str, on_wait: Callable[[str | None], None]) -> None:
        self._lock_file, self._on_wait = lock_file, on_wait
        self._unshared, self._process = (*UNSHARED_FOLDERS, f"{os.path.realpath(scratch)}/"), os.getpid()
        self._lock: int | None = None
        self._since: float | None = None
        self._written: set[str] = set()
        self._unguarded: dict[str, float] = {}
        sys.addaudithook(self._audit)

    @contextmanager
    def during_run(self) -> Iterator[dict[str, float]]:
        """Gives the files that the run reads just after something else wrote them, with the time of that."""
        with suppress(OSError):
            self._lock = os.open(self._lock_file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        self._written, self._unguarded, self._since = set(), {}, time.time() - CLOCK_SLACK_SECONDS
        try:
            yield self._unguarded
        finally:
            if self._lock is not None:
                os.close(self._lock)
            self._since = self._lock = None

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        # A child of the run would wait for its own parent's lock.
        if event != "open" or self._since is None or os.getpid() != self._process:
            return
        file, _, flags = arguments
        if isinstance(file, int) or flags & (os.O_APPEND | os.O_EXCL):  # a log, or a file that is new
            return
        path = os.path.realpath(os.fsdecode(file))
        is_private = (
            path.startswith(self._unshared) or path.endswith(UNSHARED_NAMES) or not is_user_file(path)
        )
        if is_private or path in self._written:
            return
        if flags & (os.O_WRONLY | os.O_RDWR):
            self._take_turn(path)
            self._written.add(path)
            return
        with suppress(OSError):
            if Path(path).is_file() and (modified := Path(path).stat().st_mtime) >= self._since:
                self._unguarded[path] = modified

    def _take_turn(self, path: str) -> None:
        if self._lock is None:
            return
        name = f"{socket.gethostname()}:{path}" if path.startswith(LOCAL_FOLDERS) else path
        byte = int.from_bytes(hashlib.sha256(os.fsencode(name)).digest()[:7])
        try:
            fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):  # the file system has no locks
                return
            self._on_wait(path)
            try:
                fcntl.lockf(self._lock, fcntl.LOCK_EX, 1, byte)  # a deadlock raises, and the run is retried
            finally:
                self._on_wait(None)
