import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.data.space import ParameterSpace
from inp_lightning.loop.allocation import Allocation
from inp_lightning.loop.candidates import Chooser, among, fresh_values
from inp_lightning.loop.plans import make_plan
from inp_lightning.loop.settings import LoopSettings


@given(st.integers(1, 40), st.none() | st.integers(2, 5000))
def test_default_sizes_spend_the_budget_in_at_most_eight_rounds(dimension, wanted):
    budget, initial, batch_size = LoopSettings(budget=wanted).sizes(dimension, math.inf)
    assert budget == (wanted or budget)
    assert 2 <= initial <= max(budget / 2, 2)
    assert initial + 7 * batch_size >= budget


@given(st.integers(1, 30), st.integers(1, 40), st.integers(0, 30))
def test_fresh_values_of_a_discrete_space_are_new_until_it_runs_out(high, count, seen_count):
    space = ParameterSpace.parse({"n": {"low": 0, "high": high, "type": "integer"}, "fixed": [0.5, 0.5]})
    seen = np.array([[n, 0.5] for n in range(min(seen_count, high + 1))]).reshape(-1, 2)
    values = fresh_values(space, None, seen, count, seed=0)
    assert len(values) == len(np.unique(values, axis=0)) == min(count, high + 1 - len(seen))
    assert not among(values, seen).any()


def test_a_block_start_is_consecutive_pool_rows_chosen_by_the_seed():
    space, pool = ParameterSpace.parse({"row": [0, 242]}), np.arange(243.0)[:, None]
    settings, firsts = LoopSettings(budget=115, initial=27, start="block"), set()
    none = Allocation.of(pool[:0])
    for seed in range(6):
        plan = make_plan(space, Chooser(None, None, pool, 10, 1, seed), settings)
        rows = plan.propose(None, none, none).values[:, 0]
        assert list(rows) == list(range(int(rows[0]), int(rows[0]) + 27))
        assert rows[0] % 27 == 0
        firsts.add(rows[0])
    assert len(firsts) > 1


@given(st.integers(1, 40), st.integers(2, 5000), st.integers(1, 200))
def test_default_sizes_in_runs_fill_the_workers_and_leave_half_to_be_chosen(dimension, runs, workers):
    initial, batch_size = LoopSettings(runs=runs).sizes_in_runs(dimension, runs, workers)
    assert 2 <= initial <= max(runs / 2, 2)
    assert initial % workers == 0 or workers > runs // 2
    assert batch_size % workers == 0
    assert initial + 7 * batch_size >= runs


@given(st.lists(st.integers(0, 6), max_size=8), st.integers(-2, 60))
def test_spreading_runs_equals_dealing_them_one_by_one(most, total):
    turns = [scenario for level in range(6) for scenario, limit in enumerate(most) if limit > level]
    values = np.arange(len(most), dtype=float)[:, None]
    spread = Allocation.spread(values, total, np.array(most, dtype=int))
    assert spread.rows[:, 0].tolist() == sorted(turns[: max(total, 0)])
    assert (spread.counts > 0).all()
