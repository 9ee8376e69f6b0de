"""A simulator whose runs are all distinct and that notes each call. It can have its study killed."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

DAYS = 8
RUN_SECONDS = 0.02
CALLS, STUDY, WRITE_DELAY = "KILLS_CALLS", "KILLS_STUDY", "KILLS_WRITE_DELAY"


def kill_after(seconds: float, *processes: int) -> None:
    def kill() -> None:
        time.sleep(seconds)
        for process in processes:
            with suppress(ProcessLookupError):  # the other worker was quicker
                os.kill(process, signal.SIGKILL)

    sys.setswitchinterval(1e-5)  # or the moment would be put off by milliseconds
    threading.Thread(target=kill, daemon=True).start()


def run(parameters: dict[str, float], seed: int) -> np.ndarray:
    generator = np.random.default_rng(seed)
    curve = generator.poisson(parameters["start"] * np.exp(parameters["rate"] * np.arange(DAYS)))
    Path(os.environ[CALLS]).with_name(f"worker-{os.getpid()}").touch()
    with Path(os.environ[CALLS]).open("a") as calls:
        calls.write(" ".join(map(str, curve)) + "\n")
    time.sleep(generator.exponential(RUN_SECONDS))
    if WRITE_DELAY in os.environ:
        sys.addaudithook(_kill_once_a_file_is_opened)
    return curve


def _kill_once_a_file_is_opened(event: str, arguments: tuple) -> None:
    if is_write(event, arguments):
        kill_after(float(os.environ[WRITE_DELAY]), int(os.environ[STUDY]), os.getpid())


def is_write(event: str, arguments: tuple) -> bool:
    """Whether an audit event is the opening of a study's file for writing."""
    study = str(Path(os.environ[CALLS]).parent)
    return event == "open" and str(arguments[0]).startswith(study) and "w" in str(arguments[1])
