from itertools import pairwise

import numpy as np
import pytest
import torch

import inp_lightning as inp
from inp_lightning.loop.candidates import among
from inp_lightning.surrogates import catalogue
from inp_lightning.surrogates.base import Surrogate
from tests.loop.toys import RANGES, fit, growth_function, outcome, small_seir


class Scripted(Surrogate):
    """Its one weight climbs with every step, and its validation errors are given in advance."""

    def __init__(self, problem, errors, schedule=None):
        super().__init__(problem, schedule, errors=errors)
        self.level = torch.nn.Parameter(torch.zeros(()))
        self.history = []

    def condition(self, runs):
        self.history.append({"start": self.level.item(), "epochs": []})

    def loss(self, scenario_indices):
        return -self.level

    def validation_error(self, runs):
        epochs = self.history[-1]["epochs"]
        epochs.append(self.level.item())
        return self.settings["errors"][len(epochs) - 1]

    def end_round(self):
        self.history[-1]["end"] = self.level.item()

    def mean_curves(self, inputs):
        return self.level.expand(len(inputs), len(self.problem.days), 1)

    def draw_runs(self, inputs, count):
        return self.mean_curves(inputs)[:, None].repeat(1, count, 1, 1)


@pytest.fixture
def fit_scripted(monkeypatch, tmp_path):
    monkeypatch.setitem(catalogue.MODELS, "scripted", f"{__name__}:Scripted")

    def run(errors, **options):
        schedule = {"epochs": len(errors), "steps_per_epoch": 1, "patience": 2}
        settings = {"errors": errors, "schedule": schedule}
        return fit(small_seir(), tmp_path, model="scripted", model_settings=settings, initial=2, **options)

    return run


def test_each_round_stops_early_and_goes_on_from_its_best_weights(fit_scripted):
    study, _ = fit_scripted([5, 3, 4, 4, 1, 1], budget=4, batch_size=1)
    history = study.surrogate.history
    assert [len(each["epochs"]) for each in history] == [4, 4, 4]
    assert all(each["end"] == each["epochs"][1] < each["epochs"][3] for each in history)
    assert all(later["start"] == earlier["end"] for earlier, later in pairwise(history))


def test_the_loop_stops_once_validation_has_converged(fit_scripted):
    with pytest.warns(inp.UserNotice, match="no gain in the last 2 rounds"):
        _, rounds = fit_scripted([3], budget=20, batch_size=1, convergence=0.01, convergence_rounds=2)
    assert [each.scenarios for each in rounds] == [2, 3, 4]


def test_rounds_spend_the_budget_on_distinct_pool_scenarios(tmp_path):
    simulator = small_seir()
    study, rounds = fit(simulator, tmp_path, budget=7, initial=2, batch_size=2)
    assert list(study.metrics.scenarios) == [2, 4, 6, 7]
    assert list(study.metrics.simulations) == [6, 12, 18, 21]
    chosen = np.concatenate([each.added for each in rounds])
    assert len(np.unique(chosen, axis=0)) == 7
    assert among(chosen, simulator.protocol().pool).all()
    assert all(among(each.added, each.candidates).all() for each in rounds[1:])
    np.testing.assert_array_equal(inp.load(tmp_path).surrogate.trained_values, chosen)


def test_the_seed_alone_decides_a_run(tmp_path):
    for name, seed in {"a": 0, "b": 0, "c": 1}.items():
        torch.rand(3)
        fit(small_seir(), tmp_path / name, budget=3, initial=2, seed=seed)
    assert outcome(tmp_path / "a") == outcome(tmp_path / "b") != outcome(tmp_path / "c")


def test_without_a_validation_set_the_error_is_of_scenarios_not_yet_trained_on(tmp_path):
    foreseen = []

    def remember(finished):
        foreseen.append(inp.load(tmp_path).surrogate)

    options = {"budget": 14, "initial": 4, "batch_size": 5, "replicates": 2, "observers": [remember]}
    study, rounds = fit(growth_function(), tmp_path, RANGES, model="gp", model_settings={}, **options)
    assert rounds[0].holdout is None
    assert np.isnan(study.metrics.val_mae[0])
    for before, finished in zip(foreseen, rounds[1:], strict=False):
        runs = finished.holdout[1]
        np.testing.assert_array_equal(runs.scenarios.values, finished.added)
        error = np.abs(before.predict(runs.scenarios).median[:, None] - runs.outputs).mean()
        assert study.metrics.val_mae[finished.index] == pytest.approx(error, rel=1e-4)


def test_a_discrete_space_is_used_up_without_a_repeat(tmp_path):
    parameters = {"rate": {"choices": [0.1, 0.2]}, "start": {"low": 5, "high": 7, "type": "integer"}}
    with pytest.warns(inp.UserNotice, match="only 6 distinct"):
        _, rounds = fit(growth_function(), tmp_path, parameters, budget=10, batch_size=2, replicates=2)
    values = rounds[-1].train.scenarios.values
    assert len(values) == len(np.unique(values, axis=0)) == 6


def test_failed_scenarios_cost_no_budget(tmp_path):
    parameters = RANGES | {"rate": [0.0, 0.7]}
    with pytest.warns(inp.UserNotice, match="too fast"):
        _, rounds = fit(growth_function(), tmp_path, parameters, budget=8, batch_size=3, replicates=2)
    assert rounds[-1].scenarios == 8
    assert rounds[-1].failures
    assert rounds[-1].train.scenarios.values[:, 0].max() <= 0.35


def test_mixed_precision_trains(tmp_path):
    study, _ = fit(small_seir(), tmp_path, budget=3, initial=2, trainer={"precision": "bf16-mixed"})
    assert np.isfinite(study.metrics.test_mae).all()
    assert all(weight.element_size() >= 4 for weight in study.surrogate.parameters())
