"""The gain in a Gaussian field, against the same latent written as weights."""

import pytest
import torch

from inp_lightning.surrogates.field_gain import GaussianFieldGain
from inp_lightning.surrogates.linear_gain import LinearGaussianGain
from inp_lightning.surrogates.stack.gain.field_prior import (
    LEAST_RELEVANCE,
    RELEVANCE_POWER,
    gap_ratio,
    relevance,
)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_field_of_finite_rank_gains_what_its_weights_do(is_weighted):
    torch.manual_seed(0)
    rows, noise, weights = torch.randn(9, 4).double(), torch.rand(9).double() + 0.1, torch.rand(5).double()
    field = GaussianFieldGain(
        rows, rows.square().sum(1), noise, lambda a, b: a @ b.T, rows[:5], weights if is_weighted else None
    )
    precisions = (rows[:, :, None] * rows[:, None] / noise[:, None, None])[:, None]
    linear = LinearGaussianGain(precisions, (rows[:5].T * weights @ rows[:5])[None] if is_weighted else None)
    groups = torch.tensor([[0, 3, 3], [8, 1, 2]])
    torch.testing.assert_close(field.joint(groups), linear.joint(groups), rtol=1e-3, atol=0)
    for chosen in ([], [2, 2, 7]):
        torch.testing.assert_close(field.added_to(chosen), linear.added_to(chosen), rtol=1e-3, atol=0)


def test_relevance_follows_each_parameters_effect():
    static = 2 * torch.quasirandom.SobolEngine(3).draw(512).double() - 1
    scale = relevance(static, 4 * static[:, :1] + static[:, 1:2])
    assert (scale / scale[0]).tolist() == pytest.approx(
        [1, 0.25**RELEVANCE_POWER, LEAST_RELEVANCE**RELEVANCE_POWER], rel=0.01
    )


def test_folds_of_a_design_at_the_edges_overstate_the_error_most():
    unseen, folds = torch.linspace(-1, 1, 50).double()[:, None], torch.arange(5)
    even, inner = (reach * torch.linspace(-1, 1, 5).double()[:, None] for reach in (1, 0.3))
    assert gap_ratio(even, folds, unseen) < 0.6
    assert gap_ratio(inner, folds, unseen) == 1
