import pytest


@pytest.fixture
def normal_tails(monkeypatch):
    """The known answers are those of a normal likelihood, without the heavy tails."""
    monkeypatch.setattr("inp_lightning.calibration.observation.likelihood.SPREADS", {1.0: 1.0})
