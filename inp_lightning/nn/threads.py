"""The cores that training takes. Libraries count the machine's, whatever a container or Slurm allows."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import torch

from inp_lightning.simulators.execution.cores import usable_cores

MOST_SHARING = 4  # between kernels, threads queue for the interpreter
LEAST_SHARED_WORK = (
    3e6  # products of lanes, a few milliseconds. Waking a thread takes a tenth of one, or more
)
_reserved = 0


def thread_count() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    cores = usable_cores() - _reserved
    return max(min(cores, int(asked)) if asked.isdigit() else cores, 1)


@cache
def keep_to_usable_cores() -> None:
    """Lower the threads of torch and of NumPy's BLAS for good, where a quota leaves fewer cores than they see."""
    if usable_cores() < (os.cpu_count() or 1):
        from threadpoolctl import ThreadpoolController

        torch.set_num_threads(min(torch.get_num_threads(), usable_cores()))
        for library in ThreadpoolController().select(user_api="blas").lib_controllers:
            library.set_num_threads(min(library.num_threads, usable_cores()))


@contextmanager
def leaving_cores(count: int) -> Iterator[None]:
    """Keep off the cores of simulations that run meanwhile."""
    global _reserved
    keep_to_usable_cores()
    before, _reserved = (torch.get_num_threads(), _reserved), count
    torch.set_num_threads(min(before[0], max(usable_cores() - count, 1)))
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        _reserved = before[1]


@contextmanager
def on_one_thread(is_wanted: bool = True) -> Iterator[None]:
    """For operations so small that torch's other threads would take longer to wake than they save."""
    before = torch.get_num_threads()
    torch.set_num_threads(1 if is_wanted else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def share_out(count: int, work: Callable[[Iterator[int]], None], size: float) -> None:
    """Have a few threads, this one among them, each call `work`, which takes numbers below `count` as it goes.

    The `size` of all the work, in products of lanes, says whether that pays.
    On a busy machine a helper may get no core. This thread then takes all the numbers, and does not wait for it.
    """
    numbers = iter(range(count))
    helpers = min(thread_count(), MOST_SHARING, count) - 1 if size >= LEAST_SHARED_WORK else 0
    futures = [
        _helpers(os.getpid()).submit(_help, work, numbers, torch.get_num_threads()) for _ in range(helpers)
    ]
    try:
        work(numbers)
    finally:
        for future in futures:
            if not future.cancel():
                future.result()


def _help(work: Callable[[Iterator[int]], None], numbers: Iterator[int], torch_threads: int) -> None:
    """Each thread has its own count of torch's threads, on which the rounding of a result may depend."""
    if torch.get_num_threads() != torch_threads:
        torch.set_num_threads(torch_threads)
    work(numbers)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since threads do not survive a fork."""
    return ThreadPoolExecutor(MOST_SHARING - 1, thread_name_prefix="rollouts")
