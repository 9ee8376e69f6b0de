"""The stack as a whole, on simulators whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.stack.components.catalogue import COMPONENTS
from inp_lightning.surrogates.stack.components.ensemble import Ensemble
from tests.support import problem_of, simulate, train
from tests.surrogates.towns import Towns

SPACE = ParameterSpace.parse({"x": [0, 1]})


def runs_of(outputs_at, scenarios):
    values = np.linspace(0, 1, scenarios)[:, None]
    return Runs(Scenarios(values), np.array([outputs_at(x) for x in values[:, 0]], dtype=float))


def fit(outputs_at, scenarios, steps=40, days=None):
    return fit_runs(runs_of(outputs_at, scenarios), steps, days)


def fit_runs(runs, steps, days=None):
    problem = Problem(
        SPACE, tuple(days or range(runs.outputs.shape[2])), tuple("ab"[: runs.outputs.shape[3]])
    )
    return train(build_surrogate("np", problem, schedule={"epochs": 1, "steps_per_epoch": steps}), runs)


def coverage(prediction, outputs):
    return (
        (prediction.quantile(0.05)[:, None] <= outputs) & (outputs <= prediction.quantile(0.95)[:, None])
    ).mean()


@pytest.fixture
def only(monkeypatch):
    def choose(*names):
        monkeypatch.setattr(
            "inp_lightning.surrogates.stack.parts.COMPONENTS", {name: COMPONENTS[name] for name in names}
        )

    return choose


def test_early_extinction_stays_a_separate_hump():
    generator = np.random.default_rng(0)

    def outbreaks(x):
        takes_off = generator.random((40, 1, 1)) > 0.3
        return generator.poisson(takes_off * (1 + x) * 30 * np.arange(1, 9)[:, None])

    last_day = fit(outbreaks, 8).predict([0.5], draws=2000).draws[0, :, -1, 0]
    assert (last_day == 0).mean() == pytest.approx(0.3, abs=0.1)
    assert ((last_day > 0) & (last_day < 180)).mean() < 0.08
    assert np.median(last_day[last_day > 0]) == pytest.approx(360, rel=0.15)


def test_the_chance_skew_of_a_few_runs_leaves_the_median_on_the_curve(only):
    only("gaussian_process")
    generator = np.random.default_rng(0)
    surrogate = fit(lambda x: 10 * x - 5 + generator.normal(size=(1, 12, 1)), 9)
    gaps = surrogate.predict([0.5], draws=2000).median - surrogate.predict_mean([0.5])
    assert np.abs(gaps).max() < 0.01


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


def test_a_single_run_a_scenario_gives_noise_that_varies_with_the_parameters():
    """From one set of runs, the smaller deviation is itself uncertain by a fifth."""
    generator = np.random.default_rng(0)
    fits = [fit(lambda x: generator.normal(3 * x - 1, 0.1 + 0.9 * x, size=(1, 1, 1)), 150) for _ in range(3)]
    found = [surrogate.predict([[0.1], [0.9]], draws=2000).std.ravel() for surrogate in fits]
    assert np.mean(found, axis=0) == pytest.approx([0.19, 0.91], rel=0.25)


def test_a_single_run_a_scenario_gives_two_humps():
    generator = np.random.default_rng(0)
    course = 30 * np.arange(1, 9)[None, :, None]
    surrogate = fit(lambda x: generator.poisson((generator.random() > 0.3) * (1 + x) * course), 80)
    last_day = surrogate.predict([[0.3], [0.5], [0.7]], draws=1000).draws[..., -1, 0]
    assert (last_day == 0).mean() == pytest.approx(0.3, abs=0.12)
    assert ((last_day > 0) & (last_day < 150)).mean() < 0.1


@pytest.mark.parametrize("scenarios", [1533, 1534])
def test_intervals_hold_on_a_large_table(scenarios, only):
    only("direct")
    generator = np.random.default_rng(0)

    def noisy(x):
        return generator.normal(np.sin(4 * x), 0.2, size=(1, 2, 1))

    surrogate, unseen = fit(noisy, scenarios), runs_of(noisy, 500)
    assert coverage(surrogate.predict(unseen.scenarios), unseen.outputs) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("name", ["observed_state", "latent_state", "fluxes", "direct"])
def test_a_scenario_is_judged_only_by_members_that_learn_nothing_from_it(name, only):
    only(name)
    simulator = Towns(days=5)
    runs = simulate(simulator, simulator.space.design(10, seed=0))
    surrogate = train(
        build_surrogate("stnp", problem_of(simulator, runs), schedule={"epochs": 1, "steps_per_epoch": 2}),
        runs,
    )
    component, held = surrogate.components[name], surrogate.folds == 0
    judges, component.weight_penalty = torch.tensor(component.held_out) == 0, 0
    component.zero_grad()
    component._weigh_members = lambda: None
    component.loss(held.nonzero()[:, 0], progress=1).backward()
    before = component.finish().out_of_fold.detach()
    for key, weight in component.named_parameters():
        if not key.startswith(("embedding", "attention")):
            assert not weight.grad[judges].any()
            weight.data[~judges] += 0.05
        else:
            weight.data += 0.05
    after = component.finish().out_of_fold.detach()
    torch.testing.assert_close(after[held], before[held], rtol=1e-4, atol=1e-3)
    assert not torch.allclose(after[~held], before[~held], rtol=1e-2)


def test_a_scenarios_out_of_fold_process_owes_nothing_to_its_own_runs(only):
    """Two scenarios of one fold swap their runs, which leaves every scale as it was."""
    only("gaussian_process")
    generator = np.random.default_rng(0)
    runs = runs_of(lambda x: generator.poisson(50 * np.exp(x * np.arange(5) / 2))[None, :, None], 10)
    first = fit_runs(runs, 5)
    pair = np.flatnonzero(first.folds == 0)
    swapped = runs.outputs.copy()
    swapped[pair] = swapped[pair[::-1]]
    second = fit_runs(replace(runs, outputs=swapped), 5)
    moved = (first.residuals.out_of_fold - second.residuals.out_of_fold).abs().amax((1, 2))
    assert moved[pair].max() < 2e-3
    assert moved.max() > 0.05


def test_pure_noise_is_not_mistaken_for_skill():
    generator = np.random.default_rng(0)
    surrogate = fit(lambda x: generator.normal(size=(1, 1, 1)), 60)
    prediction, runs = surrogate.out_of_fold()
    assert (
        np.abs(prediction.median[:, None] - runs.outputs).mean()
        > 0.95 * np.abs(runs.outputs - np.median(runs.outputs)).mean()
    )
    assert coverage(prediction, runs.outputs) == pytest.approx(0.9, abs=0.08)


def test_no_output_counts_for_more_by_its_units():
    generator = np.random.default_rng(0)
    runs = runs_of(lambda x: generator.normal([x - 0.5, np.sin(9 * x)], 0.05, size=(2, 1, 2)), 20)
    plain, stretched = (fit_runs(replace(runs, outputs=runs.outputs * [size, 1]), 10) for size in (1, 2**20))
    torch.testing.assert_close(stretched.weights, plain.weights, atol=0.02, rtol=0)
    assert stretched.error_estimate().by_output == pytest.approx(plain.error_estimate().by_output, rel=0.1)


@pytest.mark.parametrize("name", ["observed_state", "latent_state"])
def test_decoders_step_by_the_real_spacing_of_the_days(name, only):
    only(name)
    days = [0, 1, 2, 5, 6, 10]
    runs = runs_of(lambda x: 0.5 + (1 + x) * np.arange(11.0)[None, :, None], 8)
    uneven = fit_runs(replace(runs, outputs=runs.outputs[:, :, days]), 150, days)
    as_if_even = fit_runs(replace(runs, outputs=runs.outputs[:, :, days]), 1).components[name]
    steps = [getattr(part.decoder, "grid", part.grid).steps for part in (uneven.components[name], as_if_even)]
    assert steps == [11, 6]
    assert uneven.predict_mean([0.5]).ravel() == pytest.approx(0.5 + 1.5 * np.array(days), rel=0.05, abs=0.2)


def test_the_latent_state_follows_a_signed_oscillator(only):
    only("latent_state")

    def swing(x):
        return np.cos((1 + x) * np.linspace(0, 4, 20))[None, :, None]

    assert np.abs(fit(swing, 12, steps=150).predict_mean([0.5]) - swing(0.5)).mean() < 0.05


@pytest.mark.parametrize(
    ("days", "outputs", "expected"),
    [
        (1, 3, {"direct", "gaussian_process"}),
        (30, 2, {"observed_state", "latent_state", "direct", "gaussian_process"}),
        (30, 400, {"low_rank"}),
    ],
)
def test_a_component_that_does_not_suit_is_not_built(days, outputs, expected):
    problem = Problem(SPACE, tuple(range(days)), tuple(map(str, range(outputs))))
    assert set(build_surrogate("np", problem).components) == expected


def test_a_round_needs_no_component_that_takes_steps(only):
    only("gaussian_process")
    surrogate = fit(lambda x: np.full((1, 2, 1), 2 * x - 1), 9)
    assert not any(isinstance(part, Ensemble) for part in surrogate.parts)
    assert surrogate.predict_mean([0.3]).ravel() == pytest.approx([-0.4, -0.4], abs=0.01)


def test_an_epistemic_draw_is_one_function_of_the_parameters():
    generator = np.random.default_rng(0)
    surrogate = fit(lambda x: generator.normal(np.sin(5 * x), 0.1, size=(3, 2, 1)), 10, steps=10)
    together = surrogate.draw_means(surrogate.inputs([[0.2], [0.6], [0.601]]), 200, seed=3)
    torch.testing.assert_close(
        surrogate.draw_means(surrogate.inputs([0.6]), 200, seed=3)[0], together[1], atol=1e-4, rtol=0
    )
    assert (together[1] - together[2]).std(0).max() < 0.05 * together[1].std(0).min()


def test_the_penalty_falls_only_beyond_ample_replicates(only):
    only("observed_state")
    priors = []
    for replicates in (1, 8, 32):
        surrogate = build_surrogate("np", Problem(SPACE, (0, 1, 2), ("a",)))
        surrogate.begin_round(runs_of(lambda x, count=replicates: np.full((count, 3, 1), 1 + x), 4))
        priors.append(surrogate.parts[0].prior)
    assert priors == pytest.approx([0.02 / 4, 0.02 / 4, 0.02 / 16])
