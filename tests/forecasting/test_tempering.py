"""What `calibrate` takes from the outlook."""

import numpy as np
import pytest

from inp_lightning.calibration.outlook.tempering import REMARK
from tests.calibration.test_surveillance import WEEK, WEEKDAYS, fit, wave

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


def test_noisy_surveillance_is_tempered_and_widened_unless_a_key_says_otherwise():
    random = np.random.default_rng(0)
    reports = random.poisson(wave(20) * WEEK[WEEKDAYS] ** 2 * np.exp(0.3 * random.normal(size=56)))
    learnt, whole = (fit(reports, last_day=16, weekday_effect=0.35, trend_kept=kept) for kept in (None, 1))
    assert REMARK in learnt.findings and REMARK not in whole.findings
    np.testing.assert_array_equal(learnt.values, whole.values)
    ours, theirs = (each.prediction.draws[0, ..., 0] for each in (learnt, whole))
    np.testing.assert_array_equal(ours[:, :17], theirs[:, :17])
    assert np.log1p(ours[:, 24:31].sum(1)).std() > 1.2 * np.log1p(theirs[:, 24:31].sum(1)).std()


def test_reports_that_the_simulator_explains_keep_its_whole_trend():
    found = fit(np.random.default_rng(0).poisson(wave(12) * WEEK[WEEKDAYS]), last_day=24)
    assert REMARK not in found.findings
    assert found.prediction.median[0, 25:39, 0] == pytest.approx((wave(12) * WEEK[WEEKDAYS])[25:39], rel=0.15)
