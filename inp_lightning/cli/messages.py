"""Mistakes and notices as plain lines on standard error."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from inp_lightning.errors import IN_COMMAND, UserError, UserNotice

INTERRUPTED = 130


@contextmanager
def plain_notices() -> Iterator[None]:
    """From here on, this process's messages name a command's keys."""
    os.environ[IN_COMMAND] = "1"
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, UserNotice):
                print(f"Note: {message}", file=sys.stderr)
            else:
                show_other(message, category, *place, **more)

        warnings.showwarning = show
        yield


@contextmanager
def plain_messages() -> Iterator[None]:
    """End the process without a traceback on whatever the user can mend."""
    try:
        with plain_notices():
            yield
    except UserError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error}\nCheck the path, its permissions and the free space, then run this again.")
    except KeyboardInterrupt:
        print("\nInterrupted. Finished simulations are kept, and the same command resumes.", file=sys.stderr)
        sys.exit(INTERRUPTED)
