"""The GP and SNL, on problems whose answers are known."""

import numpy as np
import pytest
import torch

from inp_lightning.data.runs import Graph, Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.saving import load_surrogate, save_surrogate
from tests.support import train

SPACE = ParameterSpace.parse({"slope": [-1, 1], "idle": [0, 1]})
DAYS = np.arange(1, 9)
PROBLEM = Problem(SPACE, tuple(range(1, 9)), ("signed", "count", "constant", "tiny"))
BOTH = pytest.mark.parametrize("name", ["gp", "snl"])


def truth(values):
    line = values[:, :1] * DAYS
    return np.stack([line, 20 * (line + 9), np.full_like(line, -3), 1e-9 * (line + 9)], axis=-1)


def runs_at(values, replicates=8, seed=0):
    """The signed output is shifted by one standard normal for a whole run."""
    rng = np.random.default_rng(seed)
    outputs = np.repeat(truth(values)[:, None], replicates, axis=1)
    outputs[..., 0] += rng.normal(size=(len(values), replicates, 1))
    outputs[..., 1] = rng.poisson(outputs[..., 1])
    return Runs(Scenarios(values), outputs)


@pytest.fixture(scope="module")
def fitted():
    runs = runs_at(SPACE.design(24, 0))
    runs.outputs[np.random.default_rng(0).random(runs.outputs.shape) < 0.05] = np.nan
    runs.outputs[::3, 5:] = np.nan
    return {name: train(build_surrogate(name, PROBLEM), runs) for name in ("gp", "snl")}


@BOTH
def test_means_of_unlike_outputs_are_learnt_through_gaps(fitted, name):
    values = SPACE.design(16, 1)
    errors = np.abs(fitted[name].predict_mean(values) - truth(values)).mean(axis=(0, 1))
    assert (errors <= [0.4, 6, 0, 3e-10]).all()


@BOTH
def test_draws_are_coherent_and_cover_new_runs(fitted, name):
    new = runs_at(SPACE.design(16, 1), replicates=40, seed=1)
    prediction = fitted[name].predict(new.scenarios)
    covered = (prediction.quantile(0.05)[:, None] <= new.outputs) & (
        new.outputs <= prediction.quantile(0.95)[:, None]
    )
    assert 0.8 < covered[..., :2].mean() < 0.97
    assert np.corrcoef(prediction.draws[0, :, [0, 4], 0])[0, 1] > 0.7
    assert prediction.draws[..., 1].min() >= 0


@BOTH
def test_a_reloaded_surrogate_predicts_the_same(fitted, name, tmp_path):
    save_surrogate(fitted[name], tmp_path)
    values = SPACE.design(3, 2)
    np.testing.assert_array_equal(
        load_surrogate(tmp_path).predict(values).draws, fitted[name].predict(values).draws
    )


@BOTH
@pytest.mark.parametrize("count", [1, 12])
def test_single_runs_of_one_number(name, count):
    space = ParameterSpace.parse({"x": [0, 1]})
    values = space.design(count, 0)
    runs = Runs(Scenarios(values), np.sin(4 * values)[:, None, None])
    surrogate = train(build_surrogate(name, Problem(space, (0,), ("y",))), runs)
    np.testing.assert_allclose(surrogate.predict(values).median, runs.outputs[:, 0], atol=0.08)


@BOTH
def test_covariates_and_the_initial_state_are_used(name):
    rng = np.random.default_rng(0)
    graph = Graph(np.array([[0], [1]]), np.ones(1), np.array([0.8, 0.2]))
    rates, start = rng.uniform(-0.1, 0.1, (60, 1, 2, 1)), rng.uniform(50, 500, (60, 1))
    outputs = start * np.exp(rates[..., 0] @ graph.node_weight * DAYS)
    runs = Runs(Scenarios(SPACE.design(60, 0), rates.repeat(8, axis=1), start), outputs[:, None, :, None])
    problem = Problem(SPACE, PROBLEM.days, ("level",), graph, ("rate",), has_initial_state=True)
    surrogate = train(build_surrogate(name, problem), runs[:48])
    assert np.abs(surrogate.predict_mean(runs[48:].scenarios)[..., 0] / outputs[48:] - 1).mean() < 0.03


def test_gp_parts_doubt_from_noise(fitted):
    gp = fitted["gp"]
    with gp.predicting():
        means, deviations = gp.draw_given_latent(gp.inputs(SPACE.design(16, 1)), 200)
    assert deviations[..., 0].mean() == pytest.approx(1, abs=0.2)
    assert 0 < means[..., 0].std(dim=1).mean() < 0.4


def test_gp_gain_is_the_fall_in_posterior_variance(fitted):
    gp, group = fitted["gp"], [2, 7, 11]
    with gp.predicting():
        candidates = gp.inputs(SPACE.design(20, 3))
        gain, points = gp.gain(candidates, replicates=4), gp.summary(candidates)

        def variance_given(known, replicates):
            noise = gp.kernel.nugget[:, None] + gp.run_noise[:, None] / replicates
            cross = gp.kernel(known, points)
            solved = torch.linalg.solve(gp.kernel(known, known) + noise.diag_embed(), cross)
            return gp.band_size.square() @ (gp.kernel.variance(points) - (cross * solved).sum(1)).mean(1)

        grown = torch.cat([gp.points, points[group]]), torch.cat([gp.replicates, torch.full((3,), 4)])
        expected = variance_given(gp.points, gp.replicates) - variance_given(*grown)
        assert gain.joint(torch.tensor([group])).item() == pytest.approx(expected.item(), rel=1e-4)
        assert gain.of_batch(candidates[torch.tensor(group)]).item() == pytest.approx(
            expected.item(), rel=1e-4
        )


def test_gp_refuses_a_smoothness_that_matern_lacks():
    with pytest.raises(UserError, match="Choose"):
        build_surrogate("gp", PROBLEM, smoothness=2)
