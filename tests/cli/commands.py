"""Running the commands, in this process where a test needs no process of its own."""

import os
import runpy
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

CHECKOUT = Path(__file__).parents[2]
TINY = "model=np model.width=8 model.schedule.epochs=2 model.schedule.steps_per_epoch=2 logger=csv"
SMALL_SEIR = f"+experiment=seir_np_lig simulator.replicates=3 simulator.horizon=8 {TINY}"
OWN_FUNCTION = (
    "simulator=python simulator.function=model.py:run 'simulator.parameters={rate:[0.0,0.3]}' "
    f"simulator.replicates=2 loop.budget=6 loop.initial=2 loop.batch_size=2 loop.candidates=16 {TINY}"
)
MODEL = """
import os, time
import numpy as np

def run(parameters, seed):
    # While the file `pause` exists, the seventh run hangs: a known moment at which to interrupt.
    if os.path.exists({calls!r}) and len(open({calls!r}).readlines()) == 7 and os.path.exists({pause!r}):
        os.rename({pause!r}, {pause!r} + "d")
        time.sleep(60)
    with open({calls!r}, "a") as calls:
        print(parameters["rate"], seed, file=calls)
    return np.random.default_rng(seed).poisson(10 * np.exp(parameters["rate"] * np.arange(6)))
"""


def write_model(folder):
    (folder / "model.py").write_text(MODEL.format(calls=str(folder / "calls"), pause=str(folder / "pause")))


def run(command):
    name, *arguments = shlex.split(command)
    with patch.object(sys, "argv", [name, *arguments]), patch.dict(os.environ):
        runpy.run_module(f"inp_lightning.{name}", run_name="__main__")


def start(command, path=CHECKOUT):
    name, *arguments = shlex.split(command)
    return subprocess.Popen(
        [sys.executable, "-m", f"inp_lightning.{name}", *arguments],
        env={**os.environ, "PYTHONPATH": str(path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's `&` would ignore it
    )


def finish(process):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    return output
