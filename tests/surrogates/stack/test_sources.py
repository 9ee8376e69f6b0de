"""The stack beside runs of other sources."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import inp_lightning as inp
from inp_lightning.acquisition.search import greedy_for_cost
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.saving import load_surrogate, save_surrogate
from inp_lightning.surrogates.stack.sources.pool import SourceDropped
from inp_lightning.surrogates.stack.uncertainty.reference import design_gap
from tests.support import train

DAYS = np.arange(3)
SPACE = inp.ParameterSpace.parse({"a": [0, 1], "b": [0, 1]})
PROBLEM = Problem(SPACE, tuple(DAYS), ("cases",), sources=("tenth", "mirrored"))
SCHEDULE = {"epochs": 1, "steps_per_epoch": 30}


def expected(values):
    return 2000 * np.exp(np.sin(7 * values[:, :1] + DAYS / 4) + values[:, 1:])[..., None]


def runs_of(count, seed, source=None, curves=expected):
    values = SPACE.design(count, seed)
    outputs = np.random.default_rng(seed).poisson(curves(values))[:, None] + 0.0
    return Runs(Scenarios(values, source=source and np.full(count, source)), outputs)


@pytest.fixture(scope="module")
def trained():
    others = [runs_of(48, 1, 1, lambda x: expected(x) / 10), runs_of(48, 2, 2, lambda x: 2e7 / expected(x))]
    runs = replace(runs_of(8, 0), others=Runs.join(others))
    with pytest.warns(SourceDropped, match="mirrored would mislead"):
        return train(build_surrogate("np", PROBLEM, schedule=SCHEDULE), runs)


def test_a_like_source_is_rescaled_and_used_and_a_misleading_one_is_not(trained):
    alone = train(build_surrogate("np", replace(PROBLEM, sources=()), schedule=SCHEDULE), runs_of(8, 0))
    new = SPACE.design(64, 3)
    errors = [np.abs(each.predict_mean(new) - expected(new)).mean() for each in (alone, trained)]
    assert errors[1] < errors[0] / 2
    use = trained.source_use()
    assert (use.runs, use.is_used) == ((48, 48), (True, False))
    assert use.worth > 2
    assert float(trained.pool.scale[0]) == pytest.approx(10, rel=0.1)


def test_only_the_targets_runs_are_judged(trained):
    _, runs = trained.out_of_fold()
    assert sorted(runs.outputs.ravel()) == sorted(runs_of(8, 0).outputs.ravel())
    assert len(trained.trained_values) == 8


def test_a_saved_surrogate_predicts_and_chooses_alike(trained, tmp_path):
    save_surrogate(trained, tmp_path)
    loaded, new = load_surrogate(tmp_path), SPACE.design(8, 3)
    np.testing.assert_array_equal(loaded.predict(new, 4).draws, trained.predict(new, 4).draws)
    assert loaded.source_use() == trained.source_use()
    with trained.predicting(), loaded.predicting():
        torch.testing.assert_close(
            *(each.gain(each.inputs(new), 1).added_to([]) for each in (loaded, trained))
        )


def test_a_rough_run_teaches_less_and_is_chosen_only_where_it_is_cheap(trained):
    source = np.repeat([0, 1, 2], 16)
    with trained.predicting():
        gain = trained.gain(trained.inputs(Scenarios(np.tile(SPACE.design(16, 3), (3, 1)), source=source)), 1)
    target, like, dropped = gain.added_to([]).reshape(3, -1).mean(1)
    assert target > like > 100 * dropped

    def chosen(cost):
        return set(source[greedy_for_cost(gain, source >= 0, np.array([1, cost, cost])[source], 1, [], 100)])

    assert (chosen(1), chosen(0.02)) == ({0}, {1})


def test_a_design_of_seed_0_is_not_the_one_that_judges_its_gaps():
    space = inp.ParameterSpace.parse({name: [0, 1] for name in "abcde"})

    def gap(seed):
        known, new = (
            Inputs.of(Scenarios(space.design(128, each)), space, torch.device("cpu")) for each in (seed, 9)
        )
        return design_gap(space, known, torch.arange(128) % 5, new, new.features[:, None])

    assert gap(0) == pytest.approx(np.mean([gap(seed) for seed in range(1, 6)]), rel=0.12)


def test_a_round_is_no_longer_for_having_lost_a_source(trained):
    learner = trained.components["pooled_observed_state"]
    assert learner.round_length(10) <= learner.round_length(int(learner.trained_on)) == 1
