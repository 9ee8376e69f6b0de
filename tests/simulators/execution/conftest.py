import textwrap

import pytest

from inp_lightning.simulators.function import FunctionSimulator

MODEL = """
import os, sys, time
from pathlib import Path
import numpy as np

HERE = Path(__file__).parent

def run(parameters, seed):
    x = parameters["x"]
    with (HERE / "calls").open("a") as calls:
        print(x, seed, os.getpid(), file=calls)
{body}
    return x + np.random.default_rng(seed).normal(size=3)
"""


class Model:
    """A model.py that notes each call, and runs `body` before it returns three noisy days."""

    def __init__(self, folder):
        self.path = folder / "model.py"
        self.log = folder / "calls"

    def __call__(self, body="", replicates=2, parameters=None, **options):
        self.path.write_text(MODEL.format(body=textwrap.indent(textwrap.dedent(body), "    ")))
        return FunctionSimulator(f"{self.path}:run", parameters or {"x": [0, 20]}, replicates, **options)

    @property
    def calls(self):
        """(x, seed, process) of each call so far."""
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        return [(float(x), int(seed), int(pid)) for x, seed, pid in map(str.split, lines)]


@pytest.fixture
def model(tmp_path):
    return Model(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
