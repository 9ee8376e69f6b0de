"""When a round stops, and what it says when it could not learn."""

import numpy as np
import pytest
import torch

import inp_lightning as inp
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.surrogates.catalogue import MODELS, build_surrogate
from inp_lightning.surrogates.stack.model import NP
from tests.loop.toys import Average, fit, small_seir
from tests.support import problem_of, simulate
from tests.surrogates.towns import Towns


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)


@pytest.mark.parametrize(("change", "epochs"), [(1, 5), (-1, 6)])
def test_the_default_schedule_stops_once_the_validation_error_rises(change, epochs, tmp_path, monkeypatch):
    monkeypatch.setattr(NP, "validation_error", lambda self, runs: change * self.progress)
    settings = {"schedule": {"steps_per_epoch": 1}}
    surrogate = fit(small_seir(), tmp_path, budget=2, initial=2, model_settings=settings)[0].surrogate
    assert surrogate.round_step == epochs * surrogate.schedule.steps_per_epoch


class Overflowing(Average):
    """Its gradient stays finite, so only the loss shows that anything is wrong."""

    default_schedule = inp.Schedule(epochs=1, steps_per_epoch=10)
    sound_steps = 0

    def loss(self, scenario_indices):
        return -self.level + (0 if self.round_step <= self.sound_steps else torch.inf)


def fit_overflowing(folder, monkeypatch, sound_steps):
    monkeypatch.setitem(MODELS, "overflowing", f"{__name__}:Overflowing")
    monkeypatch.setattr(Overflowing, "sound_steps", sound_steps)
    return fit(small_seir(), folder, budget=2, initial=2, model="overflowing", model_settings={})


def test_a_round_that_learnt_nothing_says_so_and_keeps_its_runs(tmp_path, monkeypatch):
    with pytest.raises(UserError, match="learnt nothing: all 10 steps"):
        fit_overflowing(tmp_path, monkeypatch, 0)
    assert list(tmp_path.rglob("*.npz"))
    assert not (tmp_path / "surrogate").exists()


def test_so_does_a_round_that_lost_most_of_its_steps(tmp_path, monkeypatch):
    with pytest.warns(UserNotice, match="only 3 of its 10 steps"):
        fit_overflowing(tmp_path, monkeypatch, 3)


@pytest.mark.parametrize("name", list(MODELS))
def test_half_precision_takes_covariates_past_its_own_range(name):
    simulator = Towns(days=5)
    runs = simulate(simulator, simulator.space.design(6, seed=0))
    runs.scenarios.covariates[:] *= 1e7
    surrogate = build_surrogate(name, problem_of(simulator, runs))
    surrogate.begin_round(runs)
    with torch.autocast("cpu", torch.float16):
        assert np.isfinite(surrogate.loss(torch.arange(6)).item())
