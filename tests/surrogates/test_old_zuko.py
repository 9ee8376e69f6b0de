import numpy as np
import pytest

from inp_lightning.errors import UserNotice
from tests.surrogates.test_contract import SPACE, fitted


def test_an_snl_that_an_older_zuko_saved_opens():
    surrogate, values = fitted("snl")[0], SPACE.design(2, seed=1)
    before, state = surrogate.predict_mean(values), surrogate.state_dict()
    state["flow.base._0"], state["flow.base._1"] = state.pop("flow.base.loc"), state.pop("flow.base.scale")
    with pytest.warns(UserNotice, match="zuko"):
        surrogate.restore(state)
    np.testing.assert_array_equal(surrogate.predict_mean(values), before)
