import numpy as np
import pytest
import torch

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.dynamics.latent import posterior_root
from inp_lightning.surrogates.dynamics.noise import persistence_of, wandering
from inp_lightning.surrogates.dynamics.units import replicate_means
from inp_lightning.surrogates.inputs import Inputs
from tests.support import train

SPACE = ParameterSpace.parse({"x": [0, 1]})


def fit(outputs_at, scenarios, steps=40):
    values = np.linspace(0, 1, scenarios)[:, None]
    outputs = np.array([outputs_at(x) for x in values[:, 0]], dtype=float)
    problem = Problem(SPACE, tuple(range(outputs.shape[2])), tuple("ab"[: outputs.shape[3]]))
    surrogate = build_surrogate("np", problem, schedule={"epochs": 1, "steps_per_epoch": steps})
    return train(surrogate, Runs(Scenarios(values), outputs))


def test_early_extinction_stays_a_separate_hump():
    generator = np.random.default_rng(0)

    def outbreaks(x):
        takes_off = generator.random((40, 1, 1)) > 0.3
        return generator.poisson(takes_off * (1 + x) * 30 * np.arange(1, 9)[:, None])

    last_day = fit(outbreaks, 8).predict([0.5], draws=2000).draws[0, :, -1, 0]
    assert (last_day == 0).mean() == pytest.approx(0.3, abs=0.1)
    assert ((last_day > 0) & (last_day < 180)).mean() < 0.08
    assert np.median(last_day[last_day > 0]) == pytest.approx(360, rel=0.15)


def test_draws_are_whole_trajectories():
    generator = np.random.default_rng(0)
    surrogate = fit(
        lambda x: x + generator.normal(size=(30, 1, 1)) + 0.05 * generator.normal(size=(30, 8, 1)), 6
    )
    draws = surrogate.predict([0.5], draws=1000).draws[0, :, :, 0]
    assert np.corrcoef(draws[:, 1], draws[:, -1])[0, 1] > 0.9
    assert draws.std(0) == pytest.approx(np.ones(8), abs=0.3)


def test_a_single_replicate_still_gives_the_noise():
    generator = np.random.default_rng(0)
    surrogate = fit(lambda x: generator.normal(5 * x - 2, 0.5, size=(1, 4, 1)), 40, steps=20)
    prediction = surrogate.predict([0.5], draws=1000)
    assert prediction.mean.mean() == pytest.approx(0.5, abs=0.25)
    assert prediction.std.mean() == pytest.approx(0.5, rel=0.4)


def test_the_decoder_is_linear_in_the_latent():
    generator = np.random.default_rng(0)
    members = fit(lambda x: generator.normal(x, size=(3, 5, 2)), 4, steps=3).members
    embedded = members.embed(Inputs(torch.tensor([[0.2], [0.7]])))
    latent = 0.01 * torch.randn(1, 2, members.latent_roots.shape[-1])
    path, moved = (members.paths(embedded, slice(0, 1), offset)[0] for offset in (None, latent))
    design = members.design(0, embedded, members.decoder.states_along(embedded.start, path))
    expected = torch.einsum("osw,ow->so", design[:, :, 0], latent[0])
    torch.testing.assert_close(moved[:, 0] - path[:, 0], expected, atol=1e-5, rtol=1e-3)


def test_the_latent_follows_bayes_rule():
    design = torch.randn(1, 7, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    root = posterior_root(design, torch.tensor(2.0))[0]
    torch.testing.assert_close(root @ root.T, (design[0].T @ design[0] + torch.eye(3) / 2).inverse())


def test_gaps_are_bridged_and_not_counted():
    means, counts = replicate_means(np.array([[[1, np.nan, 5], [3, np.nan, np.nan]]])[..., None])
    assert means.ravel().tolist() == [2, 3.5, 5]
    assert counts.ravel().tolist() == [2, 0, 1]


def test_wandering_noise_has_the_persistence_asked_for():
    torch.manual_seed(0)
    noise = wandering(torch.Size((2000, 10, 2)), torch.tensor([0.2, 0.9]))
    assert persistence_of(noise).tolist() == pytest.approx([0.2, 0.9], abs=0.02)
    assert float(noise.std()) == pytest.approx(1, abs=0.03)
