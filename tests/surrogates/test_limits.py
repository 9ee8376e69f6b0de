"""No prediction is impossible."""

import numpy as np
import pytest

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserNotice
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.saving import load_surrogate, save_surrogate
from tests.support import train

SPACE = ParameterSpace.parse({"x": [0, 1]})


def draws(bounds, folder):
    rng, values = np.random.default_rng(0), SPACE.design(12, seed=0)
    share = rng.binomial(20, 0.7 + 0.29 * values[:, None], (12, 2, 8)) / 20
    new = rng.poisson(0.4, (12, 2, 8))
    runs = Runs(Scenarios(values), np.stack([share, new.cumsum(-1), new], axis=-1).astype(float))
    problem = Problem(SPACE, tuple(range(8)), ("share", "total", "new"), bounds=bounds)
    save_surrogate(train(build_surrogate("gp", problem, schedule={"steps_per_epoch": 5}), runs), folder)
    return np.moveaxis(load_surrogate(folder).predict([[0.5], [1.0]]).draws, -1, 0)


def test_shares_are_kept_within_one_and_totals_never_fall(tmp_path):
    with pytest.warns(UserNotice, match="All runs of share lie between 0 and 1"):
        share, total, new = draws({}, tmp_path)
    assert share.max() == 1
    assert np.diff(total).min() == 0
    assert np.diff(new).min() < 0


@pytest.mark.filterwarnings("error::inp_lightning.UserNotice")
def test_declared_bounds_take_the_place_of_assumed_ones(tmp_path):
    share, _, new = draws({"share": [0.75, None], "new": [None, 2]}, tmp_path)
    assert (share.min(), new.max()) == (0.75, 2)
    assert share.max() > 1
