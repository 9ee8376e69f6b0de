import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError

SPACE = ParameterSpace.parse(
    {
        "plain": [-1, 3],
        "rate": {"low": 0.01, "high": 100, "type": "log"},
        "count": {"low": 2, "high": 5, "type": "integer"},
        "policy": {"choices": ["open", "shut"]},
    }
)


@given(st.lists(st.floats(0, 1), min_size=4, max_size=4))
def test_values_survive_the_trip_through_unit_coordinates(unit):
    values = SPACE.from_unit(np.array(unit))
    np.testing.assert_allclose(SPACE.from_unit(SPACE.to_unit(values)), values, atol=1e-9)


def test_the_simulator_receives_each_kind_as_itself():
    native = SPACE.native(SPACE.from_unit(np.array([0.5, 0.5, 1, 0])))
    assert native == {"plain": 1.0, "rate": pytest.approx(1), "count": 5, "policy": "open"}
    assert isinstance(native["count"], int)


def test_a_design_gives_each_whole_value_an_equal_share():
    assert np.unique(SPACE.design(64, seed=0)[:, 2], return_counts=True)[1].tolist() == [16] * 4


@pytest.mark.parametrize(
    "spec",
    [
        [2, 1],
        [1],
        "12",
        [False, 2],
        {"low": 0, "high": 1, "type": "log"},
        {"low": 0, "high": 1, "step": 2},
        {"choices": []},
    ],
)
def test_a_bad_range_names_its_parameter(spec):
    with pytest.raises(UserError, match="'beta'"):
        ParameterSpace.parse({"beta": spec})


@pytest.mark.parametrize("spec", [[False, True], {"low": False, "high": True}, np.array([False, True])])
def test_false_and_true_are_choices(spec):
    space = ParameterSpace.parse({"masks": spec})
    assert space == ParameterSpace.parse({"masks": {"choices": [False, True]}})
    assert [space.native(row)["masks"] is True for row in space.design(8, seed=0)].count(True) == 4
