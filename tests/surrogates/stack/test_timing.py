"""Inputs in time: the stack is causal in them, and notices a declaration that is wrong."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from inp_lightning.data.inputs import on_days, timed_inputs
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.nn.time_grid import TimeGrid
from inp_lightning.study import Study
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.inputs import Inputs, features_to_values
from inp_lightning.surrogates.saving import load_surrogate, save_surrogate
from inp_lightning.surrogates.stack.timing.view import CausalView, InputContradicted
from tests.support import train

SPACE = ParameterSpace.parse({"rate": [0.1, 0.2], "start": [6, 16], "cut": [0, 1]})
RIGHT = {"closure": "cut * (day >= start)"}
DAYS = tuple(range(24))
QUICK = {"epochs": 1, "steps_per_epoch": 10}


def runs_of(count, seed=0, direct=0.0):
    values, rng = SPACE.design(count, seed), np.random.default_rng(seed)
    rate, start, cut = values.T[..., None]
    level = 200 * (1 + direct * cut) * np.exp((rate * (1 - cut * (np.array(DAYS) >= start))).cumsum(1))
    # Not whole, or a last digit's difference between two rows could round to a whole count.
    return Runs(Scenarios(values), rng.poisson(level)[:, None, :, None] + 0.25)


def fitted(inputs, runs):
    return train(build_surrogate("np", Problem(SPACE, DAYS, ("cases",), inputs=inputs), schedule=QUICK), runs)


@pytest.fixture(scope="module")
def surrogate():
    surrogate = fitted(RIGHT, runs_of(12))
    causal = torch.tensor([float(part.is_causal) for part in surrogate.parts])
    surrogate.weights.copy_((causal / causal.sum())[:, None])  # so that a leak in any of them shows
    return surrogate


def test_scenarios_agree_until_their_inputs_part(surrogate):
    values = np.array([[0.15, 10, 0.8], [0.15, 14, 0.3]])
    with torch.no_grad():
        means = surrogate.draw_means(surrogate.inputs(values), 20).numpy()
    for first, second in (surrogate.predict(values, 50).draws, means, surrogate.predict_mean(values)):
        np.testing.assert_allclose(first[..., :10, :], second[..., :10, :], rtol=1e-5)
        assert np.abs(first - second)[..., 10, :].mean() > 0.01


def test_a_policy_of_no_strength_is_no_policy_whatever_its_dates(surrogate):
    early, late = surrogate.predict([[0.15, 6, 0], [0.15, 16, 0]], 50).draws
    np.testing.assert_allclose(early, late, rtol=1e-5)


def test_information_gain_takes_two_policies_of_no_strength_for_replicates(surrogate):
    candidates = surrogate.inputs(np.concatenate([[[0.15, 6, 0], [0.15, 16, 0]], SPACE.design(30, 1)]))
    with surrogate.predicting():
        twice, both = surrogate.gain(candidates, 1).joint(torch.tensor([[0, 0], [0, 1]]))
    assert float(both) == pytest.approx(float(twice), rel=1e-4)


def test_runs_of_one_draw_keep_their_own_luck(surrogate):
    assert len(np.unique(surrogate.predict([[0.15, 10, 0.5]] * 20, 1).draws[:, 0, -1])) > 10


def test_a_course_stands_for_the_parameters_that_give_it(surrogate, tmp_path):
    save_surrogate(surrogate, tmp_path)
    study = Study(pickle.loads(pickle.dumps(load_surrogate(tmp_path))), tmp_path)
    by_course = study.predict({"rate": 0.15}, 50, inputs={"closure": {0: 0, 10: 0.5}})
    np.testing.assert_allclose(by_course.draws, surrogate.predict([0.15, 10, 0.5], 50).draws, rtol=1e-5)
    assert by_course.to_frame()[["rate", "start"]].isna().all().tolist() == [False, True]
    with pytest.raises(UserError, match="Scenario 1 has no start"):
        study.predict({"rate": [0.1, 0.2]}, inputs={"scenario": [0], "day": [0], "closure": [0]})


def test_gradients_reach_the_parameters_behind_an_input(surrogate):
    features = surrogate.inputs(np.array([[0.15, 10.5, 0.5]])).features.requires_grad_()
    with surrogate.predicting(gradients=True):
        (slopes,) = torch.autograd.grad(surrogate.mean_curves(Inputs(features)).sum(), features)
    above, below = surrogate.predict_mean([[0.15, 10.5, 0.51], [0.15, 10.5, 0.49]]).sum((1, 2))
    assert float(slopes[0, 2]) == pytest.approx((above - below) / 0.02, rel=0.05)
    assert slopes[0, 1] * slopes[0, 2] < 0  # a later start undoes a stronger cut


def test_information_gain_scores_scenarios_with_inputs(surrogate):
    with surrogate.predicting():
        assert (surrogate.gain(surrogate.inputs(SPACE.design(16, 1)), 1).added_to([]) > 0).all()


@pytest.mark.parametrize(
    "days", [range(30), range(900), [0, 1, 2, 3, 5, 7, 10, 14, 21], [0, 0.3, 1, 9.5, 10, 30]]
)
def test_no_day_read_off_a_grid_depends_on_a_later_one(days):
    grid = TimeGrid(days)
    impulses = torch.eye(len(days))[..., None]
    effects = grid.onto_days(grid.causally_onto_steps(impulses).cumsum(1)[None])[0, ..., 0]
    assert not effects.tril(-1).any()
    assert (effects[: -2 * math.ceil(len(days) / grid.steps), -1] > 0).all()  # it waits two steps at most


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    st.integers(-3000, 3000),
    st.integers(1, 2000),
    st.floats(-0.5, 1.5),
    st.sampled_from(["continuous", "integer", "log"]),
)
def test_a_whole_day_survives_single_precision(low, span, place, kind):
    low, place = (abs(low) + 1, max(place, 0)) if kind == "log" else (low, place)
    space = ParameterSpace.parse({"start": {"low": low, "high": low + span, "type": kind}})
    values = np.array([[float(round(low + place * span))]])
    features = Inputs.of(Scenarios(values), space, torch.device("cpu")).features
    assert features_to_values(space, features.numpy()) == values


def checked(inputs, runs):
    view = CausalView(Problem(SPACE, DAYS, ("cases",), inputs=inputs))
    view.check(runs, Inputs.of(runs.scenarios, SPACE, torch.device("cpu")))
    return view.trusted_names


def test_a_right_declaration_is_kept():
    assert [checked(RIGHT, runs_of(count, seed)) for count in (10, 48) for seed in range(10)] == [
        ("closure",)
    ] * 20


@pytest.mark.parametrize(
    ("text", "direct", "cause"),
    [
        ("cut * (day >= start + 5)", 0, "in runs where that has yet to act"),
        (RIGHT["closure"], 0.5, "depends on cut"),
        ("cut * (day >= 7 * start)", 0, "changes it on none of the simulator's days"),
    ],
)
def test_a_wrong_declaration_is_named(text, direct, cause):
    with pytest.warns(InputContradicted, match=f"input closure: .*{cause}"):
        assert checked({"closure": text, "week": "sin(day)"}, runs_of(32, direct=direct)) == ("week",)


def test_after_a_contradiction_the_parameters_act_directly(tmp_path):
    with pytest.warns(InputContradicted):
        save_surrogate(fitted(RIGHT, runs_of(32, direct=1)), tmp_path)
    study = Study(load_surrogate(tmp_path), tmp_path)
    none, whole = study.surrogate.predict_mean([[0.15, 12, 0], [0.15, 12, 1]])[:, 3, 0]
    assert whole / none == pytest.approx(2, rel=0.25)
    with pytest.raises(UserError, match="cannot follow a course of closure"):
        study.predict({"rate": 0.15}, inputs={"closure": {0: 0}})


def test_the_view_gives_the_declared_course():
    view, values = CausalView(Problem(SPACE, DAYS, ("cases",), inputs=RIGHT)), SPACE.design(8, 3).round(2)
    seen = view(Inputs.of(Scenarios(values), SPACE, torch.device("cpu")))
    expected = on_days(timed_inputs(SPACE, RIGHT), values, DAYS)
    np.testing.assert_allclose(seen.timed * view.size + view.centre, expected, atol=1e-6)
    assert (seen.features[:, 1:] == 0.5).all()
