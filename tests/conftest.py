import os
from pathlib import Path

import pytest
from hypothesis import settings

from inp_lightning.errors import IN_COMMAND

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
# Tests expect messages as they are written, in a command's keys. test_messages.py holds their Python wording.
os.environ[IN_COMMAND] = "1"

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not beside this checkout")
    return folder


@pytest.fixture
def in_process(monkeypatch):
    """Simulators run in this process, which spares a test the start of a worker."""
    from inp_lightning.simulators.execution.local import InProcess
    from inp_lightning.simulators.execution.runner import Runner

    monkeypatch.setattr(Runner, "_make_pool", lambda runner: InProcess(runner.simulator))
