"""Where and how patiently simulations are run: the `runner` keys of every command."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from inp_lightning.errors import UserError
from inp_lightning.options import require_flag

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class RunnerOptions:
    """How simulations are run. A study may resume under other options.

    Args:
        workers: Simulations at a time on this machine. On a cluster, the least that a round should have.
        retries: Further attempts at a run that fails.
        timeout: The seconds that one run may take.
        slurm: submitit's settings, to simulate as Slurm jobs.
        dask: The address of a Dask scheduler, to simulate on its workers.
        executor: A Dask client or any `concurrent.futures.Executor` to simulate on. It is left open.
        isolate: Keep a function's runs from sharing a file that they write, or values that they change.
    """

    workers: int = 1
    retries: int = 2
    timeout: float | None = None
    slurm: Mapping[str, Any] | None = None
    dask: str | None = None
    executor: "Executor | Client | None" = None
    isolate: bool = True

    def __post_init__(self) -> None:
        for name, value, least in (("workers", self.workers, 1), ("retries", self.retries, 0)):
            if not isinstance(value, Integral) or value < least:
                raise UserError(f"{name} is {value!r}. Give a whole number, {least} or more.")
        require_flag("isolate", self.isolate)
        if self.timeout is not None and not (isinstance(self.timeout, Real) and 0 < self.timeout < math.inf):
            raise UserError(f"timeout is {self.timeout!r}. Give the seconds that one run may take, or null.")
        if self.slurm is not None and not isinstance(self.slurm, Mapping):
            raise UserError(f"slurm is {self.slurm!r}. Give its settings, such as {{partition: short}}.")
        if self.dask is not None and not (isinstance(self.dask, str) and self.dask):
            raise UserError(
                f"dask is {self.dask!r}. Give a scheduler's address, such as tcp://127.0.0.1:8786. "
                "In Python, give a client as executor=."
            )
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise UserError(
                f"executor is {self.executor!r}. Give a Dask client or a concurrent.futures.Executor."
            )
        places = [name for name in ("slurm", "dask", "executor") if getattr(self, name) is not None]
        if len(places) > 1:
            raise UserError(f"Both {places[0]} and {places[1]} say where to simulate. Give one of them.")

    @property
    def runs_at_once(self) -> int:
        """The runs that a batch should have to keep everything busy. On Slurm, `max_jobs` where it is given."""
        return (self.slurm or {}).get("max_jobs") or self.workers

    @property
    def local_workers(self) -> int:
        """The simulations at a time that take this machine's cores."""
        return self.workers if self.slurm is None and self.dask is None and self.executor is None else 0


RUNNER_KEYS = tuple(field.name for field in fields(RunnerOptions))
