import pytest


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """The page takes longer to draw than these runs take to train. The commands' tests cover it."""
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)
