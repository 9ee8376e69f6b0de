import numpy as np
import pytest
from scipy.optimize import brentq

from inp_lightning.errors import UserError
from inp_lightning.simulators.seir import SEIR


def test_people_are_conserved():
    history = SEIR().compartments(beta=4.0, epsilon=0.65, seed=0)
    assert (history.sum(axis=1) == 100_000).all()
    assert history.min() >= 0


def test_mean_run_follows_the_difference_equations():
    beta, epsilon = 2.2, 0.4
    susceptible, exposed, infectious, expected = 96_000, 2_000, 2_000, []
    for _ in range(100):
        infections, onsets = beta * susceptible * infectious / 100_000, epsilon * exposed
        susceptible, exposed, infectious = susceptible - infections, exposed + infections - onsets, onsets
        expected.append(infectious)
    runs = SEIR().run_replicates({"beta": beta, "epsilon": epsilon}, range(300))[..., 0]
    np.testing.assert_allclose(runs.mean(axis=0), expected, rtol=0.01, atol=2)


@pytest.mark.parametrize("beta", [1.5, 3.0])
def test_final_size_is_that_of_r0_equal_to_beta(beta):
    simulator = SEIR(population=10**9, exposed=10_000, infectious=0, horizon=5000)
    removed = simulator.compartments(beta, epsilon=0.01, seed=1)[-1, 3] / 10**9
    # A long latent period keeps daily steps small, as the final-size equation assumes.
    assert removed == pytest.approx(brentq(lambda z: 1 - z - np.exp(-beta * z), 0.01, 1), abs=0.003)


def test_a_run_depends_on_its_seed_alone():
    simulator, parameters = SEIR(), {"beta": 2.0, "epsilon": 0.5}
    first, second = simulator.run_replicates(parameters, [0, 1])
    np.testing.assert_array_equal(second, simulator.run(parameters, 1))
    assert not np.array_equal(first, second)


def test_protocol_has_the_papers_disjoint_grids():
    protocol = SEIR().protocol()
    parts = [protocol.pool, protocol.validation, protocol.test]
    assert [len(part) for part in parts] == [270, 15, 15]
    assert len(np.unique(np.concatenate(parts), axis=0)) == 300


def test_more_infected_than_people_is_refused():
    with pytest.raises(UserError, match="fit in the population"):
        SEIR(population=100)
