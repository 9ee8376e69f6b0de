"""What happens inside a worker process, and how a simulator gets there."""

import faulthandler
import multiprocessing
import os
import sys
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path

import cloudpickle

from inp_lightning.data.store import explained_write_errors
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.task import describe
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.source import is_user_module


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
        return cloudpickle.dumps(simulator)
    except Exception as error:
        raise UserError(
            f"The simulator cannot be sent to a worker process: {error}. "
            "Open files, locks and connections inside the run, and not before it."
        ) from error
    finally:
        for module in unreachable:
            cloudpickle.unregister_pickle_by_value(module)


def _can_import(name: str) -> bool:
    return any(finder.find_spec(name.partition(".")[0], None) for finder in sys.meta_path)


def serve(connection: Connection, packed: bytes, log: Path, scratch: str) -> None:
    """Load the simulator, then perform tasks. Each step is answered with None, or with why all must stop."""
    os.setsid()  # one process group with all that the simulator starts, and out of reach of Ctrl-C
    os.set_inheritable(connection.fileno(), False)
    tempfile.tempdir = scratch
    # The simulator may start processes of its own, as it could in a plain script.
    multiprocessing.current_process().daemon = False
    multiprocessing.set_start_method(None, force=True)
    try:
        _redirect_streams(log)
        simulator = _unpack(packed)
        while True:
            sys.stdout.flush()
            connection.send(None)
            connection.recv().perform(simulator)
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


def _unpack(packed: bytes) -> Simulator:
    try:
        simulator = cloudpickle.loads(packed)
        if isinstance(simulator, FunctionSimulator):
            simulator.load()
    except BaseException as error:
        raise UserError(f"The simulator could not be loaded: {describe(error)}") from error
    return simulator
