import numpy as np
import pytest
import torch
from torch.distributions import Normal, kl_divergence

from inp_lightning.data.runs import Graph, Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.nn.latent_path import gaussian_divergence
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.published import process
from inp_lightning.surrogates.published.scales import OutputScale
from inp_lightning.surrogates.saving import load_surrogate, save_surrogate
from tests.support import train

SPACE = ParameterSpace.parse({"rate": [0, 1]})
OUTPUTS = ("count", "signed", "constant", "zero")
CHAIN = Graph(np.array([[0, 1], [1, 2]]), np.ones(2), np.array([0.2, 0.3, 0.5]))
SMALL = {"width": 24, "layers": 2, "latent_size": 4, "graph_width": 4}
every_model = pytest.mark.parametrize("name", ["np_paper", "snp", "stnp_paper"])


def toy(days=4, spatial=False, scenarios=12, seed=0):
    """With `spatial`, growth follows a covariate and an initial state, and the parameter means nothing."""
    random = np.random.default_rng(seed)
    values, rate = random.random((2, scenarios, 1))
    start = random.uniform(0, 200, (scenarios, 1)) * spatial
    level = (start + 300 * (rate if spatial else values) ** 2 * np.arange(1, days + 1))[:, None].repeat(3, 1)
    signed = 1e-3 * (random.normal(level) - 200)
    outputs = np.stack([random.poisson(level), signed, 0 * level + 7.5, 0 * level], axis=-1)
    problem = Problem(SPACE, tuple(range(days)), OUTPUTS)
    if not spatial:
        return problem, Runs(Scenarios(values), outputs)
    covariates = np.stack([rate, np.ones_like(rate)], axis=-1)[:, None].repeat(days, 1).repeat(3, 2)
    initial_state = np.hstack([start, 1e-3 * (start - 200), 0 * start + 7.5, 0 * start])
    problem = Problem(SPACE, problem.days, OUTPUTS, CHAIN, ("contact", "fixed"), True)
    return problem, Runs(Scenarios(values, covariates, initial_state), outputs)


def fitted(name, problem, runs, steps=3, **settings):
    schedule = {"epochs": 1, "steps_per_epoch": steps, "learning_rate": 0.02}
    return train(build_surrogate(name, problem, schedule=schedule, **SMALL, **settings), runs)


@every_model
@pytest.mark.parametrize(("days", "spatial"), [(4, False), (4, True), (1, False)])
def test_learns_awkward_outputs_from_runs_with_gaps(name, days, spatial):
    problem, runs = toy(days, spatial, scenarios=30)
    runs.outputs[::2, 1:] = np.nan
    runs.outputs[np.random.default_rng(0).random(runs.outputs.shape) < 0.1] = np.nan
    _, unseen = toy(days, spatial, seed=1)
    prediction = fitted(name, problem, runs, steps=100).predict(unseen.scenarios, draws=100)
    error = np.abs(prediction.median[:, None] - unseen.outputs).mean((0, 1, 2))
    constant_curve_error = np.abs(np.nanmean(runs.outputs, (0, 1)) - unseen.outputs).mean((0, 1, 2))
    assert (error[:2] < 0.3 * constant_curve_error[:2]).all()
    assert prediction.draws[..., 0].min() >= 0 > prediction.draws[..., 1].min()
    assert (prediction.draws[..., 2:] == [7.5, 0]).all()


@every_model
def test_one_run_is_enough_to_train_and_score(name):
    problem, runs = toy(scenarios=1)
    surrogate = fitted(name, problem, Runs(runs.scenarios, runs.outputs[:, :1]))
    assert np.isfinite(surrogate.predict(np.array([[0.3]])).draws).all()
    assert surrogate.gain(surrogate.inputs(np.array([[0.3]])), 1).added_to([]).isfinite().all()


@every_model
@pytest.mark.parametrize("mixed_precision", [False, True])
def test_every_weight_gets_a_gradient(name, mixed_precision):
    problem, runs = toy(spatial=True)
    surrogate = build_surrogate(name, problem, **SMALL)
    surrogate.begin_round(runs)
    with torch.autocast("cpu", torch.bfloat16, enabled=mixed_precision):
        loss = surrogate.loss(torch.arange(len(runs)))
    loss.backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in surrogate.parameters())


@every_model
def test_order_padding_and_chunking_leave_the_context_alone(name, monkeypatch):
    problem, runs = toy(spatial=True)
    surrogate = fitted(name, problem, runs)
    context, means = surrogate.context, surrogate.predict_mean(runs.scenarios)
    padded = np.concatenate([np.full_like(runs.outputs, np.nan), runs.outputs], axis=1)
    monkeypatch.setattr(process, "RUN_DAYS_PER_CHUNK", 5)
    surrogate.begin_round(Runs(runs.scenarios, padded)[np.arange(len(runs))[::-1]])
    surrogate.end_round()
    torch.testing.assert_close(surrogate.context, context)
    np.testing.assert_allclose(surrogate.predict_mean(runs.scenarios), means, rtol=1e-4, atol=1e-5)


@every_model
def test_a_reloaded_surrogate_predicts_and_scores_the_same(name, tmp_path):
    problem, runs = toy(spatial=True)
    surrogate = fitted(name, problem, runs, recurrent_graph=False)
    save_surrogate(surrogate, tmp_path)
    results = []
    for model in (surrogate, load_surrogate(tmp_path)):
        with model.predicting():
            scores = model.gain(model.inputs(runs.scenarios), 3).added_to([2])
        results.append((model.predict(runs.scenarios).draws, scores))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@every_model
def test_cached_gain_equals_encoding_the_enlarged_set_of_runs(name, monkeypatch):
    problem, runs = toy()
    surrogate = fitted(name, problem, runs, gain_draws=1)
    network, encoded, replicates, group = surrogate.network, [], 5, [0, 2]
    encode = network.encode

    def recording(*arguments):
        encoded.append(encode(*arguments))
        return encoded[-1]

    monkeypatch.setattr(network, "encode", recording)
    surrogate.end_round()
    with surrogate.predicting():
        gain = surrogate.gain(surrogate.inputs(np.array([[0.1], [0.5], [0.9]])), replicates)
        known, predicted = (codes.flatten(1, 2) for codes in encoded)
        enlarged = torch.cat([known, predicted[:, group].repeat(1, replicates, 1)], dim=1)
        _, expected = network.latent(
            *(codes.mean(1)[:, None, None] for codes in (enlarged, known)), gain.noise
        )
        joint = gain.joint(torch.tensor([group, group[::-1]]))
    assert expected > 0
    torch.testing.assert_close(joint, expected[0].expand(2), rtol=1e-2, atol=0)


@every_model
def test_latent_draws_and_their_noise_add_up_to_the_predicted_runs(name):
    problem, runs = toy()
    surrogate = fitted(name, problem, runs)
    with surrogate.predicting():
        means, deviations = surrogate.draw_given_latent(surrogate.inputs(runs.scenarios[:3]), 64)
    prediction = surrogate.predict(runs.scenarios[:3], draws=6400)
    np.testing.assert_allclose(means.mean(1), prediction.mean, rtol=0.05, atol=0.01)
    np.testing.assert_allclose((means.var(1) + deviations.square().mean(1)).sqrt(), prediction.std, rtol=0.15)


@every_model
def test_mean_curves_are_differentiable_in_the_parameters(name):
    surrogate = fitted(name, *toy())
    inputs = surrogate.inputs(np.array([[0.6]]))
    inputs.features.requires_grad_()
    (slope,) = torch.autograd.grad(surrogate.mean_curves(inputs).sum(), inputs.features)
    above, below = surrogate.predict_mean(np.array([[0.61], [0.59]])).sum((1, 2))
    assert slope.item() == pytest.approx((above - below) / 0.02, rel=0.02)


def test_the_divergence_is_exact_for_distant_and_for_close_gaussians():
    prior = (torch.tensor([0.3, -1.0]), torch.tensor([0.5, 0.2]))
    for shift in (0.5, 1e-4):
        posterior = (prior[0] + shift, prior[1] + shift)
        exact = kl_divergence(
            *(Normal(mean.double(), spread.double()) for mean, spread in (posterior, prior))
        )
        assert gaussian_divergence(posterior, prior).item() == pytest.approx(exact.sum().item(), rel=1e-2)


def test_outputs_of_any_scale_come_back_from_standard_units():
    torch.manual_seed(0)
    outputs = torch.rand(5, 2, 3, 4) * torch.tensor([1e-9, 1e12, -3.0, 0.0])
    scale = OutputScale(4)
    scale.fit(outputs, None)
    torch.testing.assert_close(scale.restore(scale.standardise(outputs)), outputs, rtol=1e-3, atol=0)


@pytest.mark.parametrize("setting", [{"layers": 0}, {"width": 2.5}, {"context_fraction": 1}])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(UserError, match=f"model.{next(iter(setting))}"):
        build_surrogate("snp", toy()[0], **setting)
