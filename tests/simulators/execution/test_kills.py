"""Real signals, sent to a study that runs in a process of its own."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

from inp_lightning.errors import UserError
from inp_lightning.simulators.execution.runner import Runner

VALUES = np.arange(6.0)[:, None]
STUDY = """
import sys, numpy as np
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator

with Runner(FunctionSimulator(sys.argv[1] + ":run", {"x": [0, 20]}, 1), sys.argv[2], 0, workers=2) as runner:
    runner.simulate(np.arange(6.0)[:, None])
"""
# PyDLL keeps the interpreter's lock while it sleeps, as compiled simulators do.
STALL = """
if x >= 4 and (HERE / "stall").exists():
    import ctypes, subprocess
    subprocess.Popen(["sleep", "600"])
    (HERE / f"stalled{x}").touch()
    ctypes.PyDLL(None).sleep(600)
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGKILL), (os.killpg, signal.SIGKILL), (os.killpg, signal.SIGINT)],
    ids=["kill -9", "kill -9 of the group", "Ctrl-C"],
)
def test_a_killed_study_leaves_nothing_running_and_repeats_no_finished_run(
    model, out, tmp_path, send, number
):
    simulator = model(STALL, replicates=1)
    (tmp_path / "stall").touch()
    study = subprocess.Popen(
        [sys.executable, "-c", STUDY, model.path, out],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_until(lambda: len(list(tmp_path.glob("stalled*"))) == 2)
        family = psutil.Process(study.pid).children(recursive=True)
        with pytest.raises(UserError, match="Another process"), Runner(simulator, out, 0):
            pass
        send(study.pid, number)
        study.wait(120)
    finally:
        study.kill()
    wait_until(lambda: not any(map(is_running, family)))

    (tmp_path / "stall").unlink()
    before = len(model.calls)
    with Runner(simulator, out, 0) as resumed:
        runs = resumed.simulate(VALUES)
    assert [x for x, *_ in model.calls[before:]] == [4, 5, 0]  # the last is the check of the seed
    with Runner(simulator, tmp_path / "unbroken", 0) as unbroken:
        np.testing.assert_array_equal(runs.outputs, unbroken.simulate(VALUES).outputs)
    assert not resumed.failures
