"""What every surrogate must do."""

import json

import numpy as np
import pytest
import torch

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.surrogates.catalogue import MODELS, build_surrogate
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.saving import load_surrogate, save_surrogate
from tests.support import train

SPACE = ParameterSpace.parse({"rate": [0.1, 0.4], "size": [1, 3], "kind": {"choices": ["a", "b"]}})
OUTPUTS = ("counts", "signed", "constant", "huge")
QUICK = {"epochs": 1, "steps_per_epoch": 6}


def awkward_runs(scenarios, days):
    generator = np.random.default_rng(0)
    values = SPACE.design(scenarios, seed=0)
    rate, size, kind = values.T[:, :, None, None]
    level = np.broadcast_to(size * np.exp(rate * np.arange(days)) + kind, (scenarios, 4, days))
    signed, huge = (generator.normal(mean, 0.1) for mean in (1e-3 * (2 - level), level + 5))
    outputs = np.stack([generator.poisson(level), 1e-3 * signed, np.full_like(level, 7), 1e9 * huge], axis=-1)
    outputs[0, 2:] = np.nan
    outputs[-1, 0, 0, 0] = np.nan
    return Runs(Scenarios(values), outputs)


def fitted(name, scenarios=8, days=6):
    runs = awkward_runs(scenarios, days)
    return train(
        build_surrogate(name, Problem(SPACE, tuple(range(days)), OUTPUTS), schedule=QUICK), runs
    ), runs


@pytest.fixture(scope="module", params=list(MODELS))
def surrogate(request):
    return fitted(request.param)[0]


@pytest.mark.parametrize("name", list(MODELS))
@pytest.mark.parametrize(("scenarios", "days"), [(8, 6), (8, 1), (1, 3)])
def test_awkward_outputs_keep_their_nature(name, scenarios, days):
    surrogate, _ = fitted(name, scenarios, days)
    draws = surrogate.predict(SPACE.design(3, seed=1), draws=20).draws
    assert draws.shape == (3, 20, days, 4)
    assert np.isfinite(draws).all()
    assert draws[..., 0].min() >= 0
    assert draws[..., 1].min() < 0
    assert np.median(draws[..., 2]) == pytest.approx(7, abs=0.5)
    assert 1e9 < np.median(draws[..., 3]) < 1e11


def test_a_reloaded_surrogate_predicts_the_same(surrogate, tmp_path):
    values = SPACE.design(3, seed=1)
    save_surrogate(surrogate, tmp_path)
    np.testing.assert_array_equal(
        load_surrogate(tmp_path).predict(values, 9).draws, surrogate.predict(values, 9).draws
    )
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".safetensors"]


def test_a_mean_does_not_depend_on_the_scenarios_beside_it(surrogate):
    values = SPACE.design(5, seed=1)
    together = surrogate.predict_mean(values)
    size = np.abs(together).max(axis=(0, 1))
    np.testing.assert_allclose(surrogate.predict_mean(values[::-1])[::-1] / size, together / size, atol=1e-4)
    np.testing.assert_allclose(surrogate.predict_mean(values[2]) / size, together[2:3] / size, atol=1e-4)


def test_gradients_reach_the_parameters(surrogate):
    features = surrogate.inputs(SPACE.design(3, seed=1)).features.requires_grad_()
    with surrogate.predicting(gradients=True):
        (gradient,) = torch.autograd.grad(surrogate.mean_curves(Inputs(features))[..., 0].sum(), features)
    assert gradient.isfinite().all()
    assert gradient.abs().sum() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "os:system"}, "no model"),
        ({"format_version": 99}, "Upgrade"),
        ({"weights": "gone"}, "damaged"),
    ],
)
def test_an_altered_folder_is_refused(change, message, tmp_path):
    save_surrogate(fitted("np")[0], tmp_path)
    description = tmp_path / "surrogate.json"
    description.write_text(json.dumps(json.loads(description.read_text()) | change))
    with pytest.raises(UserError, match=message):
        load_surrogate(tmp_path)
