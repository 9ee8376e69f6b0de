"""Priors, constraints and the expressions that state them."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from inp_lightning.data.expressions import Expression
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, UserNotice

SHARES = {"home": [0, 1], "work": [0, 1]}


@pytest.mark.parametrize(
    ("spec", "known"),
    [
        ({"prior": "normal", "mean": 2, "sd": 0.3}, stats.norm(2, 0.3)),
        ({"prior": "normal", "mean": 0, "sd": 2, "low": 0}, stats.halfnorm(0, 2)),
        ({"prior": "normal", "mean": 0, "sd": 1, "low": 1, "high": 2}, stats.truncnorm(1, 2)),
        ({"prior": "lognormal", "median": 0.4, "sigma": 0.5, "low": 0}, stats.lognorm(0.5, scale=0.4)),
        ({"prior": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
        ({"prior": "gamma", "shape": 3, "scale": 2}, stats.gamma(3, scale=2)),
        ({"prior": "uniform", "low": 1, "high": 3}, stats.uniform(1, 2)),
    ],
)
def test_a_design_follows_the_prior_and_survives_saving(spec, known):
    space = ParameterSpace.parse({"x": spec})
    values = space.design(1024, seed=0)
    assert stats.kstest(values[:, 0], known.cdf).statistic < 0.002
    np.testing.assert_allclose(space.from_quantiles(space.to_quantiles(values)), values, atol=1e-8)
    assert ParameterSpace.from_json(json.loads(json.dumps(space.to_json()))) == space


def test_a_whole_number_takes_the_weight_around_it():
    space = ParameterSpace.parse({"x": {"prior": "normal", "mean": 5, "sd": 1, "type": "integer"}})
    assert (space.design(1024, seed=0) == 5).mean() == pytest.approx(0.383, abs=0.003)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"prior": "cauchy"}, "Use one of normal"),
        ({"prior": "normal", "mean": 1}, "Give mean and sd"),
        ({"prior": "lognormal", "mean": 1, "sigma": 1}, "Give median and sigma"),
        ({"prior": "normal", "mean": 1, "sd": 0}, "above 0"),
        ({"prior": "gamma", "shape": "two", "scale": 1}, "Give a number"),
        ({"prior": "beta", "a": 1, "b": 1, "low": 2}, "no weight"),
        ({"prior": "beta", "a": 1, "b": 1, "low": 0.6, "high": 0.4}, "low below high"),
    ],
)
def test_bad_priors_are_refused(spec, message):
    with pytest.raises(UserError, match=message):
        ParameterSpace.parse({"x": spec})


def test_a_later_prior_keeps_the_coordinates_and_is_cut_to_the_range():
    space = ParameterSpace.parse(
        {"x": [0, 4], "n": {"low": 1, "high": 9, "type": "integer"}, "c": {"choices": ["a", "b"]}}
    )
    with pytest.warns(UserNotice, match="50% of the prior of x"):
        later = space.with_priors({"x": {"prior": "normal", "mean": 0, "sd": 1}, "n": [2, 3], "c": "b"})
    values = later.design(512, seed=0)
    assert stats.kstest(values[:, 0], stats.halfnorm.cdf).statistic < 0.005
    assert np.unique(values[:, 1], return_counts=True)[1].tolist() == [256, 256] and (values[:, 2] == 1).all()
    np.testing.assert_array_equal(later.to_unit(values), space.to_unit(values))
    for priors in ({"x": [5, 6]}, {"x": 7}, {"n": 2.5}, {"c": "z"}, {"y": 1}):
        with pytest.raises(UserError):
            space.with_priors(priors)


def test_a_constrained_design_is_uniform_where_it_is_allowed():
    space = ParameterSpace.parse(SHARES, ["home + work <= 1"])
    values = space.design(1000, seed=0)
    assert values.sum(1).max() <= 1 and len(np.unique(values, axis=0)) == 1000
    assert stats.kstest(values[:, 0], stats.beta(1, 2).cdf).statistic < 0.01
    np.testing.assert_array_equal(space.design(10, seed=0), values[:10])
    assert ParameterSpace.from_json(json.loads(json.dumps(space.to_json()))) == space


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["home + work > 2"], "No scenario meets the constraint 'home \\+ work > 2'"),
        (["home < work", "work < home"], "at once"),
        (["home + work == 1"], "leave one parameter out"),
        (["hom < 1"], "Did you mean 'home'"),
        (["home + work"], "is not a condition"),
        (["home ^ 2 < 1"], r"Write \*\*"),
        (["home < 1 and work < 1"], "item of the list"),
        (["max(home) < 1"], "is not an output"),
        (["1 < 2"], "names no parameter"),
        ([3], "not text"),
        (["print(home) < 1"], "cannot be read"),
        (["home.real < 1"], "cannot be read"),
        (["home < 1 # and more"], "cannot be read"),
        (["-" * 500 + "home < 1"], "nested too deeply"),
        (["home > 9 ** 9 ** 9"], "No scenario"),
    ],
)
def test_bad_constraints_are_refused(constraints, message):
    with pytest.raises(UserError, match=message):
        ParameterSpace.parse(SHARES, constraints)


def test_names_need_not_be_pythons_and_choices_count_as_their_numbers():
    space = ParameterSpace.parse(
        {"lambda": [0, 1], "infection-rate": [0, 1], "R.0": {"choices": [10, 20]}},
        ["0.1 < lambda - infection-rate <= R.0 / 50"],
    )
    assert space.allows(np.array([[0.5, 0.3, 0], [0.6, 0.3, 0], [0.6, 0.3, 1], [0.3, 0.3, 1]])).tolist() == [
        True,
        False,
        True,
        False,
    ]


def test_summaries_of_outputs():
    text = "max(beds) + sum(cost * beds) - mean(beds) ** 2 / last(beds) - -min(beds)"
    expression = Expression.parse("minimize", text, ["cost"], ["beds"], condition=False)
    assert expression.value({"cost": np.array([10, 0]), "beds": np.array([[1, 6, 2]] * 2)}).tolist() == [
        92.5,
        2.5,
    ]
    with pytest.raises(UserError, match=r"Write max\(beds\)"):
        Expression.parse("subject_to", "beds < 3", ["cost"], ["beds"], condition=True)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*"ab()+-*/<=>.,[]'_ 1", "**", "max(", "y", "\0", "é", " if "])).map("".join))
def test_any_text_is_evaluated_or_refused(text):
    try:
        expression = Expression.parse("key", text, ["a", "b"], ["y"], condition=True)
    except UserError:
        return
    assert expression.holds({"a": np.ones(3), "b": np.zeros(3), "y": np.ones((3, 2))}).shape == (3,)
