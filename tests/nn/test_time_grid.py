import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.nn.time_grid import TimeGrid


@pytest.mark.parametrize("days", [[5], [0, 9], range(0, 70, 7), [0, 31, 59, 90, 120]])
def test_even_days_and_months_are_their_own_steps(days):
    assert TimeGrid(days).is_identity


def test_missing_days_become_gaps():
    grid = TimeGrid([10, 12, 14, 20])
    assert grid.onto_steps(torch.tensor([[[0.0], [1], [2], [8]]])).ravel().tolist() == pytest.approx(
        [0, 1, 2, 4, 6, 8]
    )
    assert grid.evidence(torch.ones(1, 4, 1)).ravel().tolist() == [1, 1, 1, 0, 0, 1]
    assert grid.onto_days(torch.arange(6.0).square().view(1, 1, 6, 1)).ravel().tolist() == [0, 1, 4, 25]


@given(st.lists(st.floats(0.01, 50), min_size=2, max_size=90), st.integers(4, 64))
def test_a_straight_line_survives_any_spacing(gaps, most):
    days = np.cumsum([0, *gaps, 2 * max(gaps)])
    grid, line = TimeGrid(days, most), torch.tensor(days / days[-1]).float()[None, :, None]
    assert grid.steps <= most + 1
    torch.testing.assert_close(grid.onto_days(grid.onto_steps(line)[None])[0], line, atol=1e-4, rtol=0)
