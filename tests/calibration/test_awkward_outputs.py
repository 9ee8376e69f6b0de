import numpy as np
import pytest
import torch

from inp_lightning.calibration.fit import calibrate
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.reporting.calibration.page import write_calibration
from tests.calibration.linear import Linear

pytestmark = pytest.mark.filterwarnings("error", "ignore::inp_lightning.errors.UserNotice")


class Counts(Linear):
    """Cases at a rate from 0 to 200 a day, an output that is always zero, and one with rare stray counts."""

    def __init__(self, days, noisy=True):
        super().__init__()
        space = ParameterSpace.parse({"rate": [0, 200], "fixed": [1, 1]})
        self.problem, self.noisy = Problem(space, tuple(range(days)), ("cases", "never", "stray")), noisy

    def mean_curves(self, inputs):
        return inputs.features[:, None, :1] * torch.tensor([200.0, 0, 0]).expand(len(self.problem.days), 3)

    def draw_runs(self, inputs, count):
        means = self.mean_curves(inputs)[:, None].expand(-1, count, -1, -1)
        return torch.poisson(means + torch.tensor([0, 0, 0.02])) if self.noisy else means


def fit_counts(cases, others=0.0, cumulative=False, **settings):
    values = np.column_stack(np.broadcast_arrays(cases, others, others)).astype(float)
    observed = Observed(("",), values[None], (cumulative, False, False))
    return calibrate(Counts(len(cases), **settings), observed, draws=400, reporting_noise=0)


@pytest.mark.parametrize("others", [0.0, np.nan])
@pytest.mark.parametrize("days", [1, 10])
def test_poisson_counts_give_the_gamma_posterior(days, others, normal_tails):
    cases = np.random.default_rng(0).poisson(80, days)
    fit = fit_counts(cases, others)
    deviation = np.sqrt(cases.sum() + 1) / days
    assert fit.values[:, 0, 0].mean() == pytest.approx((cases.sum() + 1) / days, abs=0.3 * deviation)
    assert fit.values[:, 0, 0].std() == pytest.approx(deviation, rel=0.15)
    assert fit.fits and np.isfinite(fit.prediction.draws).all()


def test_nothing_but_zeros_points_to_the_lower_edge():
    fit = fit_counts(np.zeros(10))
    assert fit.values[:, 0, 0].max() < 2
    assert fit.summary["at_edge"].tolist() == [True, False]


def test_a_noiseless_surrogate_pins_the_parameter():
    fit = fit_counts(np.full(10, 80.0), noisy=False)
    assert fit.values[:, 0, 0] == pytest.approx(80, abs=0.01)
    assert fit.fits


def test_weekly_totals_are_fitted_and_reported(tmp_path):
    days = np.arange(1, 17)
    fit = fit_counts(np.where(days % 7, np.nan, 80 * days), np.nan, cumulative=True)
    assert np.median(fit.values[:, 0, 0]) == pytest.approx(80, abs=1)
    write_calibration(fit, tmp_path)
    assert "spread evenly over any gap" in (tmp_path / "report.html").read_text()
