import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.calibration.observation.observations import MOST_READINGS, Readings

NAN = np.nan


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([2, NAN, NAN, 9, 10], {(0,): 2, (1, 2, 3): 7, (4,): 1}),
        ([2, 2, 8, 8, 8], {(0,): 2, (1, 2): 6, (3,): 0, (4,): 0}),
        ([2, 5, 90, 9, 12, 16], {(0,): 2, (1,): 3, (5,): 4}),
    ],
    ids=["gap", "no report", "fall"],
)
def test_totals_become_sums_over_days(totals, expected):
    readings = Readings.of(np.array(totals, dtype=float)[:, None], (True,))
    days = [tuple(np.flatnonzero(row)) for row in readings.cells.toarray()]
    assert dict(zip(days, readings.values, strict=True)) == expected


@given(st.integers(1, 400), st.tuples(st.booleans(), st.booleans()), st.floats(0, 1), st.integers(0, 99))
def test_a_run_gives_its_own_readings(days, cumulative, gap_share, seed):
    random = np.random.default_rng(seed)
    run = random.poisson(1, (days, 2)).astype(float)
    observed = np.where(random.random(run.shape) < gap_share, NAN, np.where(cumulative, run.cumsum(0), run))
    readings = Readings.of(observed, cumulative)
    assert readings.taken_from(run).tolist() == readings.values.tolist()
    assert len(readings) <= MOST_READINGS + 2
