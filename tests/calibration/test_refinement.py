import numpy as np
import pytest

from inp_lightning.calibration.fit import calibrate
from inp_lightning.calibration.waves.refinement import refine
from tests.calibration.linear import Linear, observe, run_of


@pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")
def test_the_budget_goes_to_the_posterior_and_is_spent_once(tmp_path):
    simulated = set()

    def extend(values):
        simulated.update(map(tuple, values))
        return Linear()

    def fit(surrogate):
        return calibrate(surrogate, observe(run_of(0.3, -0.2)), draws=50, seed=len(simulated))

    for budget, spent in [(5, 5), (5, 5), (7, 7)]:
        refine(fit(Linear()), budget, extend, fit, tmp_path)
        assert len(simulated) == spent
    assert np.abs(np.array(list(simulated))[:, :2] - [0.3, -0.2]).max() < 0.1
