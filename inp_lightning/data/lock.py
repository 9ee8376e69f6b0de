"""One study at a time in a folder, also where the file system has no `flock`."""

import errno
import fcntl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from inp_lightning.errors import UserError, notify

NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
# As long as NFS may cache a file's attributes.
LEASE_SECONDS = 60.0


@contextmanager
def locked(folder: Path, shown: Path) -> Iterator[Callable[[], None]]:
    """Hold the lock in `folder`, which messages call `shown`. The function that is given checks that it holds.

    Without `flock` it is a lease, which its holder renews. Any host can take over one that has run out.
    """
    lock: BaseFileLock
    if _has_flock(folder):
        lock = FileLock(folder / "lock", thread_local=False)
    else:
        lock = SoftFileLease(folder / "lease", lease_duration=LEASE_SECONDS, thread_local=False)

    def check() -> None:
        if isinstance(lock, SoftFileLease) and lock.compromise:
            raise UserError(
                f"Another process took over {shown} while this one was stopped. Let that one go on."
            )

    if not (_acquire(lock, 0) or (isinstance(lock, SoftFileLease) and _outwait(lock, shown))):
        raise UserError(
            f"Another process is already running in {shown}, and holds its lock. "
            "Wait for it to end, or use another output_dir."
        )
    try:
        yield check
    finally:
        lock.release()


def _acquire(lock: BaseFileLock, seconds: float) -> bool:
    try:
        lock.acquire(timeout=seconds, poll_interval=LEASE_SECONDS / 60)
    except Timeout:
        return False
    return True


def _outwait(lease: SoftFileLease, shown: Path) -> bool:
    message = f"{shown} is locked. Waiting {LEASE_SECONDS:g} s to see whether its holder is still alive."
    notify(message)
    return _acquire(lease, 1.25 * LEASE_SECONDS)


def _has_flock(folder: Path) -> bool:
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".probe") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in NO_FLOCK
    return True
