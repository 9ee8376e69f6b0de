"""What the package raises and warns when the cause lies in the user's input."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_stack

from inp_lightning.keys import in_python

PACKAGE_FOLDER = f"{Path(__file__).parent}/"
IN_COMMAND = "INP_LIGHTNING_COMMAND"  # set in the environment, so that a command's workers know it too


class UserError(ValueError):
    """A mistake the user can mend. Commands print its message, which names the remedy, and no traceback."""

    def __str__(self) -> str:
        return _for_caller(super().__str__())


class UserNotice(UserWarning):
    """Something the user should know about a result. Commands print it as one plain line.

    A notice that other code silences or reacts to has a subclass, and is never matched by its wording.
    """


def notify(message: str, kind: type[UserNotice] = UserNotice) -> None:
    """Give a notice, at the line of the user's program that led to it."""
    # Past the outermost frame of ours: a nearer stranger may be Lightning, whose own warnings are silenced.
    files = [frame.f_code.co_filename for frame, _ in walk_stack(sys._getframe())]
    level = max(level for level, file in enumerate(files, 2) if file.startswith(PACKAGE_FOLDER))
    warnings.warn(_for_caller(message), kind, stacklevel=level)


def _for_caller(message: str) -> str:
    return message if IN_COMMAND in os.environ else in_python(message)


@contextmanager
def silenced(kind: type[UserNotice] = UserNotice) -> Iterator[None]:
    with warnings.catch_warnings(action="ignore", category=kind):
        yield


@contextmanager
def held_notices() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the block's warnings, and give those still in the list when it ends."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield caught
    finally:
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
