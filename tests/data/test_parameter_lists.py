import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError

CONTACT = {"low": 0.3, "high": 1, "changes": [0, 14, 28]}
SPACE = ParameterSpace.parse(
    {"contact": CONTACT, "r0": [1, 3], "severe": {"low": 0, "high": [1, 2], "shape": 2}}
)
WALK = {"prior": "random_walk", "sd": 0.02}


def test_each_value_is_a_parameter_and_the_simulator_receives_lists():
    assert SPACE.names == ["contact_0", "contact_14", "contact_28", "r0", "severe_0", "severe_1"]
    assert SPACE.schedules == {"contact": ((0, 14, 28), (0, 1, 2))}
    assert SPACE.native(SPACE.from_unit(np.array([0, 1, 0, 0.5, 1, 1]))) == {
        "contact": [0.3, 1, 0.3],
        "r0": 2,
        "severe": [1, 2],
    }


def test_a_space_without_lists_is_stored_as_it_was_released():
    assert ParameterSpace.parse({"a": [0, 1]}).to_json() == [
        {"name": "a", "low": 0, "high": 1, "kind": "continuous", "choices": [], "local": False}
    ]


def test_lists_and_walks_survive_being_stored():
    space = SPACE.with_priors({"contact": WALK}).constrained(["sum(severe) < 2"])
    assert ParameterSpace.from_json(json.loads(json.dumps(space.to_json()))) == space


def test_scenarios_are_read_by_columns_or_as_the_simulator_receives_them():
    values = SPACE.design(3, seed=0)
    rows = [SPACE.native(row) for row in values]
    for form in (SPACE.native_columns(values), pd.DataFrame(rows), pd.DataFrame(rows).to_dict("list")):
        np.testing.assert_array_equal(SPACE.from_names(form), values)
    np.testing.assert_array_equal(SPACE.from_names(rows[0]), values[:1])


def test_one_value_holds_throughout_and_a_column_overrides_it():
    frame = pd.DataFrame({"contact": [0.4, 0.5, 0.6], "contact_28": 1, "r0": 2, "severe": 0})
    assert SPACE.from_names(frame)[:, :3].tolist() == [[0.4, 0.4, 1], [0.5, 0.5, 1], [0.6, 0.6, 1]]
    with pytest.raises(UserError, match="contact is a list of 3 values"):
        SPACE.from_names({"contact": [0.4, 0.5], "r0": 2, "severe": 0})


def test_constraints_summarise_a_list():
    values = SPACE.constrained(["mean(contact) >= 0.8", "contact_0 > contact_14"]).design(50, seed=0)
    assert values[:, :3].mean(1).min() >= 0.8
    assert (values[:, 0] > values[:, 1]).all()
    with pytest.raises(UserError, match="another length"):
        SPACE.quantity("minimize", "sum(contact * cases)", ["cases"])


def test_a_prior_is_for_all_values_or_for_each():
    narrow = SPACE.with_priors({"contact": [0.5, 0.6], "contact_0": 1}).design(16, seed=0)
    assert (narrow[:, 0] == 1).all()
    assert (np.abs(narrow[:, 1:3] - 0.55) <= 0.05).all()
    assert SPACE.with_priors({"contact": [0.4, 0.5, 0.6]}).design(1, seed=0)[0, :3].tolist() == [
        0.4,
        0.5,
        0.6,
    ]
    with pytest.raises(UserError, match="a range or its two values"):
        SPACE.with_priors({"severe": [0.1, 0.2]})


@pytest.mark.parametrize("kind", ["continuous", "log"])
def test_a_random_walk_has_independent_steps_of_its_size(kind):
    space = ParameterSpace.parse({"contact": CONTACT | {"type": kind} | WALK})
    values = space.with_priors({"contact_0": 0.6}).design(4096, seed=0)
    steps = np.diff(np.log(values) if kind == "log" else values)
    np.testing.assert_allclose(np.cov(steps.T), 0.02**2 * np.eye(2), atol=1e-5)


@given(st.lists(st.floats(0.01, 0.99), min_size=6, max_size=6), st.floats(0.01, 10))
def test_a_walk_stays_in_its_range_and_its_quantiles_come_back(quantiles, sd):
    space = SPACE.with_priors({"contact": WALK | {"sd": sd, "high": 0.9}})
    values = space.from_quantiles(np.array(quantiles))
    assert (np.abs(values[:3] - 0.6) <= 0.3).all()
    np.testing.assert_allclose(space.to_quantiles(values), quantiles, atol=1e-6)


def test_the_shape_of_a_gamma_prior_makes_no_vector():
    assert ParameterSpace.parse({"delay": {"prior": "gamma", "shape": 3, "scale": 1}}).names == ["delay"]


@pytest.mark.parametrize(
    "more",
    [
        {"changes": []},
        {"changes": 14},
        {"changes": [14, 0]},
        {"changes": ["2024-01-01"]},
        {"shape": 0},
        {"shape": 2.5},
        {"shape": 10**9},
        {"shape": 2, "changes": [0, 1]},
        {"shape": 3, "high": [1, 2]},
        {"shape": 3, "prior": "random_walk"},
        WALK,
    ],
)
def test_a_bad_list_names_its_parameter(more):
    with pytest.raises(UserError, match="'beta'"):
        ParameterSpace.parse({"beta": {"low": 0, "high": 1} | more})


def test_a_name_that_a_list_takes_is_refused():
    with pytest.raises(UserError, match="must differ"):
        ParameterSpace.parse({"contact": CONTACT, "contact_14": [0, 1]})
