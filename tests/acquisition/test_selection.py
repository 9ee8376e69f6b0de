import numpy as np
import pytest

from inp_lightning.acquisition.catalogue import (
    ACQUISITIONS,
    build_acquisition,
    check_pair,
    default_acquisition,
)
from inp_lightning.acquisition.initial import initial_design
from inp_lightning.acquisition.search import refined_batch
from inp_lightning.data.runs import Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.simulators.seir import SEIR
from inp_lightning.surrogates.catalogue import build_surrogate
from tests.support import problem_of, simulate, train

KNOWN = np.array([[1.2, 0.3], [1.3, 0.6], [1.6, 0.4], [1.8, 0.55]])
CANDIDATES = Scenarios(SEIR.space.design(32, seed=0))


@pytest.fixture(scope="module")
def surrogate():
    simulator = SEIR(replicates=5, horizon=10)
    runs = simulate(simulator, KNOWN)
    return train(
        build_surrogate("np", problem_of(simulator, runs), schedule={"epochs": 1, "steps_per_epoch": 30}),
        runs,
    )


def select(name, surrogate, count=3, failed=KNOWN[:0], **options):
    known = np.vstack([KNOWN, failed])
    return build_acquisition(name).select(
        surrogate, CANDIDATES, count, known=known, failed=failed, replicates=5, seed=0, **options
    )


@pytest.mark.parametrize("name", list(ACQUISITIONS))
def test_a_batch_is_distinct_candidates_and_repeats_with_its_seed(name, surrogate):
    selection = select(name, surrogate)
    assert len({*map(tuple, selection.values)} & {*map(tuple, CANDIDATES.values)}) == 3
    assert np.isfinite(selection.scores).all()
    np.testing.assert_array_equal(selection.values, select(name, surrogate).values)


@pytest.mark.parametrize("name", ["lig", "space_filling"])
def test_the_unexplored_side_is_chosen_until_it_fails(name, surrogate):
    assert select(name, surrogate, 1).values[0, 0] > 2.5
    failed = np.array([[3.5, 0.3], [3.5, 0.6]])
    assert select(name, surrogate, failed=failed, refine=True).values[:, 0].max() < 2.5


def test_refinement_raises_the_gain_within_bounds(surrogate):
    with surrogate.predicting():
        gain = surrogate.gain(surrogate.inputs(CANDIDATES), 5)
        moved = refined_batch(gain, SEIR.space, KNOWN[:2], 10, surrogate.device)
        assert gain.of_batch(surrogate.inputs(moved)) > 1.05 * gain.of_batch(surrogate.inputs(KNOWN[:2]))
    assert (np.abs(SEIR.space.to_unit(moved) - 0.5) <= 0.5).all()


def test_a_pair_that_cannot_work_names_those_that_can():
    with pytest.raises(UserError, match=r"gp works with: variance_reduction.*\nlig works with: np, stnp"):
        check_pair("gp", "lig")
    assert [default_acquisition(name) for name in ("np", "gp", "snl")] == [
        "lig",
        "variance_reduction",
        "space_filling",
    ]


@pytest.mark.parametrize("strategy", ["space_filling", "random"])
def test_a_small_discrete_space_is_not_repeated(strategy):
    space = ParameterSpace.parse({"n": {"low": 1, "high": 3, "type": "integer"}})
    assert sorted(initial_design(space, None, 5, seed=0, strategy=strategy)[:, 0]) == [1, 2, 3]
