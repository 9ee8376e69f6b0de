import pytest

from inp_lightning.acquisition.catalogue import ACQUISITIONS
from inp_lightning.simulators.execution.local import InProcess
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.catalogue import MODELS
from tests.loop.toys import Replicating


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """The page takes longer to draw than these runs take to train. The commands' tests cover it."""
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)


@pytest.fixture
def toys(monkeypatch):
    """The model and the acquisition of `fit_cheaply`."""
    monkeypatch.setitem(MODELS, "average", "tests.loop.toys:Average")
    monkeypatch.setitem(ACQUISITIONS, "replicating", Replicating)


@pytest.fixture
def no_workers(monkeypatch):
    """Starting a worker takes longer than a toy study does."""
    monkeypatch.setattr(Runner, "_make_pool", lambda runner: InProcess(runner.simulator))
