"""The STNP's flux decoder, alone and in the stack."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import inp_lightning as inp
from inp_lightning.data.runs import Runs, Scenarios
from inp_lightning.errors import UserError
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.saving import load_surrogate, save_surrogate
from inp_lightning.surrogates.stack.components.fluxes.component import Fluxes, states_along
from inp_lightning.surrogates.stack.components.fluxes.decoder import Drivers, FluxDecoder
from inp_lightning.surrogates.stack.components.fluxes.node_shares import (
    GROWTH_SCALE,
    NodeShares,
    concentration,
)
from tests.loop.toys import fit, outcome
from tests.support import problem_of, simulate, train
from tests.surrogates.towns import Towns

EVERYONE = slice(None)


def trained(simulator, runs, steps):
    schedule = {"epochs": 1, "steps_per_epoch": steps}
    return train(build_surrogate("stnp", problem_of(simulator, runs), members=2, schedule=schedule), runs)


@pytest.fixture(scope="module")
def towns():
    simulator = Towns()
    return trained(simulator, simulate(simulator, simulator.space.design(18, seed=0), 10), steps=120)


@pytest.fixture(scope="module")
def unseen():
    return simulate(Towns(), Towns.space.design(12, seed=1), replicates=10, seed=1)


def noise_floor(runs):
    return np.abs(runs.outputs - runs.outputs.mean(1, keepdims=True)).mean()


@pytest.fixture
def decoder():
    torch.manual_seed(0)
    decoder, curves = FluxDecoder(members=2, exogenous=4, outputs=3, fluxes=2), torch.rand(5, 7, 3)
    decoder.fit_scales(curves[:, :-1], curves[:, 1:], non_negative=torch.zeros(3, dtype=torch.bool))
    for tensor in (*decoder.parameters(), decoder.linear, decoder.whitening):
        tensor.data.normal_(std=0.3)
    return decoder


def random_course(members, scenarios, days):
    shape = (members, scenarios, days)
    return Drivers(torch.randn(*shape, 4), 1 + torch.rand(*shape, 1), torch.rand(scenarios, 3))


def test_a_rollout_takes_the_steps_that_least_squares_fits(decoder):
    course = random_course(2, 5, 3)
    for member, path in enumerate(decoder.roll(course, EVERYONE)):
        states = states_along(course.start, path)
        changes = decoder.regressors(course, states, EVERYONE) @ decoder.mixing(EVERYONE) * decoder.step_size
        torch.testing.assert_close(path, states + changes[member].view_as(path))


def test_the_design_is_the_gradient_of_a_flux(decoder):
    course, state = random_course(1, 1, 1), torch.rand(1, 1, 3)
    flux = decoder.regressors(course, state, slice(1, 2))[0, 0, -1]
    by_factors, by_feedback = torch.autograd.grad(flux, [decoder.factors, decoder.feedback])
    expected = torch.cat([by_factors[1].view(3, 2, 4)[:, -1].flatten(), by_feedback[1, :, -1]])
    torch.testing.assert_close(decoder.design(1, course, state)[0, -1], expected)


def test_concentration_is_one_over_the_weight_that_the_action_fills():
    weights = torch.tensor([0.1, 0.3, 0.6, 0.0])
    shares = torch.stack([weights, torch.tensor([0.25, 0.75, 0, 0]), torch.tensor([1.0, 0, 0, 0])])
    torch.testing.assert_close(concentration(shares, weights), torch.tensor([[1], [2.5], [10]]))
    torch.testing.assert_close(concentration(shares[2], None), torch.tensor([4.0]))


def test_node_shares_start_at_a_power_and_then_grow():
    shares = NodeShares(1, Towns.graph, covariates=1)
    shares.powers.data[0, 0, 0], shares.growth.data[0, 0, 0] = 2, 1 / GROWTH_SCALE
    first, growth = torch.tensor([1.0, 2, 3]), torch.tensor([0.0, 0.5, -1])
    result = shares(first.log().view(1, 3, 1), growth.view(1, 1, 3, 1).expand(1, 3, 3, 1))[0, :, 0]
    expected = torch.tensor(Towns.graph.node_weight) * first**2 * (torch.arange(3)[:, None] * growth).exp()
    torch.testing.assert_close(result, (expected / expected.sum(1, keepdim=True)).float())


def test_fluxes_lead_on_a_compartment_model_and_near_its_noise(towns, unseen):
    prediction = towns.predict(unseen.scenarios)
    inside = (prediction.quantile(0.05)[:, None] <= unseen.outputs) & (
        unseen.outputs <= prediction.quantile(0.95)[:, None]
    )
    assert towns.component_weights()[Fluxes.label].mean() > 0.5
    assert np.abs(prediction.median[:, None] - unseen.outputs).mean() < 1.5 * noise_floor(unseen)
    assert 0.8 < inside.mean() < 0.97


def test_others_lead_where_fluxes_cannot_follow():
    simulator = Towns()
    scenarios = simulator.scenarios(simulator.space.design(18, seed=0))
    # An outbreak that peaks on a day set by a parameter, whatever the covariates and the state.
    level = 50 + 1000 * np.exp(-(((np.arange(12) - 4 - 4 * scenarios.values[:, 1:]) / 2) ** 2))
    outputs = np.random.default_rng(0).poisson(np.broadcast_to(level[:, None, :, None], (18, 4, 12, 3)))
    steady = Scenarios(scenarios.values, np.ones_like(scenarios.covariates), np.full((18, 3), 50.0))
    surrogate = trained(simulator, Runs(steady, outputs.astype(float)), steps=120)
    assert surrogate.component_weights().get(Fluxes.label, np.zeros(1)).max() < 0.3


def test_a_scenario_unlike_the_runs_gains_more_than_one_of_them(towns):
    known = towns.trained_values.numpy()
    candidates = Towns().scenarios(np.vstack([known, [[0.8, 0.0]]]))
    with towns.predicting():
        gains = towns.gain(towns.inputs(candidates), replicates=4).added_to([])
    assert gains.min() > 0
    assert gains.argmax() == len(known)


def test_a_further_round_keeps_the_fluxes_near_the_noise(towns, unseen, tmp_path):
    save_surrogate(towns, tmp_path)
    runs = simulate(Towns(), Towns.space.design(20, seed=0), replicates=10)
    mean = train(load_surrogate(tmp_path), runs).predict_mean(unseen.scenarios)
    assert np.abs(mean[:, None] - unseen.outputs).mean() < 1.5 * noise_floor(unseen)


def test_a_reloaded_stnp_predicts_the_same(towns, tmp_path):
    save_surrogate(towns, tmp_path)
    scenarios = Towns().scenarios(Towns.space.design(3, seed=1))
    np.testing.assert_array_equal(
        load_surrogate(tmp_path).predict(scenarios, 9).draws, towns.predict(scenarios, 9).draws
    )


@pytest.mark.parametrize(("scenarios", "days"), [(6, 5), (6, 1), (1, 3)])
def test_fluxes_cope_with_gaps_and_with_signed_constant_and_huge_outputs(scenarios, days, monkeypatch):
    monkeypatch.setattr("inp_lightning.surrogates.stack.parts.COMPONENTS", {"fluxes": Fluxes})
    simulator = Towns(days)
    runs = simulate(simulator, simulator.space.design(scenarios, seed=0))
    for values in (runs.outputs, runs.scenarios.initial_state):
        values[..., 0], values[..., 1], values[..., 2] = 7, -1e-3 * values[..., 1], 1e9 * values[..., 2]
    runs.outputs[0, 1:], runs.outputs[-1, :, 0, 1] = np.nan, np.nan if days > 1 else -1
    surrogate = trained(simulator, runs, steps=4)
    draws = surrogate.predict(runs.scenarios, draws=20).draws
    assert np.isfinite(draws).all()
    assert np.median(draws[..., 0]) == 7
    assert np.median(draws[..., 1]) < 0
    assert np.median(draws[..., 2]) == pytest.approx(np.nanmedian(runs.outputs[..., 2]), rel=0.5)
    with surrogate.predicting():
        assert surrogate.gain(surrogate.inputs(runs.scenarios), 4).added_to([]).isfinite().all()


def test_a_run_that_is_extended_while_a_decoder_rests_equals_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)
    options = {"initial": 16, "batch_size": 2}
    study, _ = fit(Towns(), tmp_path / "unbroken", budget=20, **options)
    for budget in (18, 20):
        fit(Towns(), tmp_path / "extended", budget=budget, **options)
    assert len(study.surrogate.active) < len(study.surrogate.components)
    assert outcome(tmp_path / "extended") == outcome(tmp_path / "unbroken")


@pytest.mark.parametrize("flows", [-1, 1.5, True, "six"])
def test_a_bad_number_of_fluxes_is_refused_before_any_simulation(flows, tmp_path):
    with pytest.raises(UserError, match=r"model\.flows"):
        inp.fit(Towns(), model_settings={"flows": flows}, output_dir=tmp_path)
    assert not list(tmp_path.rglob("*.npz"))


def test_mixed_precision_leaves_the_fluxes_at_full_precision(tmp_path, monkeypatch):
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)
    full, mixed = (
        fit(Towns(), tmp_path / precision, budget=4, initial=4, trainer={"precision": precision})[
            0
        ].surrogate.components["fluxes"]
        for precision in ("32-true", "bf16-mixed")
    )
    torch.testing.assert_close(mixed.state_dict(), full.state_dict())


@pytest.mark.parametrize("missing", ["covariates", "initial_state"])
def test_scenarios_that_lack_an_input_are_refused(towns, missing):
    scenarios = replace(Towns().scenarios(Towns.space.design(2, seed=1)), **{missing: None})
    with pytest.raises(UserError, match="needs more than parameters"):
        towns.predict(scenarios)
