"""What happens inside a worker process, and how a simulator gets there."""

import faulthandler
import functools
import io
import multiprocessing
import os
import sys
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.command import CommandSimulator
from inp_lightning.simulators.execution.leaks import Leak, Memory
from inp_lightning.simulators.execution.shared_files import SharedFiles, host_lock_file
from inp_lightning.simulators.execution.task import describe
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.source import is_user_module


@dataclass(frozen=True)
class Setup:
    """What a worker starts from. It keeps its parent's folder, and the machine's `lock_file`, unless given others."""

    packed: bytes
    log: Path
    isolate: bool = True
    lock_file: Path | None = None
    folder: Path | None = None
    import_path: tuple[Path, ...] = ()
    mirror: Path | None = None
    """Where copies of the user's files are, on a machine that lacks them."""


class Ready(NamedTuple):
    """A worker has loaded the simulator, or has ended a task and found this."""

    leak: Leak | None = None
    unguarded_files: dict[str, float] | None = None


class Waiting(NamedTuple):
    """A run waits for its turn at a file, or with None, goes on."""

    path: str | None


def is_built_in(simulator: Simulator) -> bool:
    is_adapter = isinstance(simulator, FunctionSimulator | CommandSimulator)
    return type(simulator).__module__.startswith("inp_lightning.") and not is_adapter


def pack(simulator: Simulator) -> bytes:
    """Pickle a simulator, with the code of any module that a worker could not import by name."""
    unreachable = [
        module
        for name, module in list(sys.modules.items())
        if is_user_module(module) and name == module.__name__ and not _can_import(name)
    ]
    for module in unreachable:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(packed := io.BytesIO()).dump(simulator)
        return packed.getvalue()
    except Exception as error:
        raise UserError(
            f"The simulator cannot be sent to a worker process: {error}. "
            "Open files, locks and connections inside the run, and not before it."
        ) from error
    finally:
        for module in unreachable:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A function under `functools.cache` would otherwise go by name, even where it is a script's."""
        if isinstance(value, functools._lru_cache_wrapper) and (
            value.__module__ in ("__main__", *cloudpickle.list_registry_pickle_by_value())
            or "<locals>" in getattr(value, "__qualname__", "")
        ):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Any, settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _can_import(name: str) -> bool:
    return any(finder.find_spec(name.partition(".")[0], None) for finder in sys.meta_path)


def serve(connection: Connection, setup: Setup, scratch: str) -> None:
    """Load the simulator, then perform tasks. Each step is answered with `Ready`, or with why all must stop."""
    os.setsid()  # one process group with all that the simulator starts, and out of reach of Ctrl-C
    os.set_inheritable(connection.fileno(), False)
    lock_file, tempfile.tempdir = setup.lock_file or host_lock_file(), scratch
    # The simulator may start processes of its own, as it could in a plain script.
    multiprocessing.current_process().daemon = False
    multiprocessing.set_start_method(None, force=True)
    try:
        _redirect_streams(setup.log)
        simulator, ready = _unpack(setup), Ready()
        memory = files = None
        if setup.isolate and not is_built_in(simulator) and not isinstance(simulator, CommandSimulator):
            memory = Memory(simulator.load() if isinstance(simulator, FunctionSimulator) else simulator)
            files = SharedFiles(lock_file, scratch, lambda path: connection.send(Waiting(path)))
        while True:
            sys.stdout.flush()
            connection.send(ready)
            task = connection.recv()
            with files.during_run() if files else nullcontext() as unguarded:
                attempts = task.attempt(simulator)
            ready = Ready(memory.leak() if memory else None, unguarded)
            if not (ready.leak and ready.leak.spoils_run):
                task.keep(attempts)
    except UserError as error:
        connection.send(str(error))
    except (EOFError, ConnectionError):  # the study has ended
        return


def _redirect_streams(log: Path) -> None:
    with explained_write_errors(log.parent), log.open("ab") as output, Path(os.devnull).open() as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    faulthandler.enable()


def _unpack(setup: Setup) -> Simulator:
    try:
        os.chdir(setup.folder or ".")
        sys.path[:0] = [str(path) for path in setup.import_path]
        simulator = cloudpickle.loads(setup.packed)
        if setup.mirror and isinstance(simulator, FunctionSimulator | CommandSimulator):
            simulator.relocate(setup.mirror)
        if isinstance(simulator, FunctionSimulator):
            simulator.load()
    except BaseException as error:
        raise UserError(f"The simulator could not be loaded: {describe(error)}") from error
    return simulator
