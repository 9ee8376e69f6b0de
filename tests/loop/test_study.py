import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from tests.loop.toys import RANGES, TINY, fit, growth_function


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, parameters = tmp_path_factory.mktemp("study"), RANGES | {"idle": {"choices": ["a", "b"]}}
    settings = TINY | {"schedule": {"epochs": 1, "steps_per_epoch": 30}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inp_lightning.api.write_run_report", lambda folder: None)
        fit(growth_function(), folder, parameters, budget=16, offline=True, model_settings=settings)
    return inp.load(folder)


def test_scenarios_may_be_named_in_any_order_or_be_an_array(study, tmp_path):
    named = {"idle": "b", "start": 10, "rate": [0.1, 0.2]}
    expected = study.predict(np.array([[0.1, 10, 1], [0.2, 10, 1]]))
    np.testing.assert_array_equal(study.predict(named).draws, expected.draws)
    np.testing.assert_array_equal(study.predict(pd.DataFrame(named)).draws, expected.draws)
    figure = study.plot(named, tmp_path / "what_if.png")
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), expected.median[1, :, 0])
    assert (tmp_path / "what_if.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "scenarios",
    [
        {"rate": 0.1},
        {"rate": 0.1, "start": 9, "idle": "c"},
        {"rate": np.nan, "start": 9, "idle": "a"},
        [1, 2],
    ],
)
def test_unreadable_scenarios_are_refused(study, scenarios):
    with pytest.raises(inp.UserError, match="Cannot read the scenarios"):
        study.predict(scenarios)


def test_sensitivity_finds_the_parameter_that_does_nothing(study):
    total = study.sensitivity(samples=128).groupby("parameter").total_order.max()
    assert total["idle"] < 0.1 < min(total["rate"], total["start"])


def test_calibration_recovers_a_growth_rate(study, tmp_path):
    observed = pd.DataFrame({"day": range(6), "output": np.round(18 * np.exp(0.27 * np.arange(6)))})
    observed.rename(columns={"output": study.surrogate.problem.outputs[0]}).to_csv(
        tmp_path / "cases.csv", index=False
    )
    posterior = study.calibrate(tmp_path / "cases.csv", draws=200).posterior
    assert posterior.rate.median() == pytest.approx(0.27, abs=0.05)
