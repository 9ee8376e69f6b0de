import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.simulators.execution.local import InProcess
from inp_lightning.simulators.execution.runner import Runner

MARKUP = "<b>rate"


@pytest.fixture
def prediction():
    """Draw d of scenario s, on day t and output o, is 1000 s + 100 t + 10 o + d."""
    space = inp.ParameterSpace.parse({"draw": [0, 1], "policy": {"choices": ["open", "shut"]}})
    scenario, draw, day, output = np.indices((2, 5, 3, 2))
    draws = 1000.0 * scenario + 100 * day + 10 * output + draw
    problem = inp.Problem(space, (7.0, 14.0, 21.0), ("cases", "beds"))
    return inp.LabelledPrediction(draws, problem, np.array([[0.25, 0], [0.5, 1]]))


def test_a_prediction_as_a_table(prediction):
    table = prediction.to_frame()
    assert " ".join(table) == "scenario draw policy day output mean median std q05 q95"
    assert len(table) == 12
    assert table.iloc[9].tolist() == pytest.approx(
        [1, 0.5, "shut", 14, "beds", 1112, 1112, 2**0.5, 1110.2, 1113.8]
    )


def test_a_prediction_for_xarray(prediction, monkeypatch):
    array = prediction.to_xarray()
    chosen = array.swap_dims(scenario="policy").sel(policy="shut", day=14, output="beds", draw=3)
    assert (chosen.item(), chosen.parameter_draw.item()) == (1113, 0.5)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(inp.UserError, match="pip install xarray"):
        prediction.to_xarray()


def growth(parameters, seed):
    return {"cases": np.random.default_rng(seed).poisson(50 * np.exp(parameters[MARKUP] * np.arange(8)))}


def test_a_study_and_a_calibration_show_themselves_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.setattr(Runner, "_make_pool", lambda runner: InProcess(runner.simulator))
    study = inp.fit(
        growth, {MARKUP: [0, 0.2]}, runs=16, offline=True, model="gp", output_dir=tmp_path / "out"
    )
    assert repr(study).endswith("on 8 days, from 1 parameter and 16 scenarios>")
    assert study.predict({MARKUP: [0.1, 0.15]}).to_frame()[MARKUP].unique().tolist() == [0.1, 0.15]
    assert all(part in study._repr_html_() for part in ("Can I trust it?", "image/png", "0 to 0.2"))

    alone = inp.load(shutil.copytree(tmp_path / "out" / "surrogate", tmp_path / "copy"))
    assert "trust" not in alone._repr_html_()

    pd.DataFrame(growth({MARKUP: 0.1}, 1)).to_csv(tmp_path / "cases.csv", index_label="day")
    fit = study.calibrate(tmp_path / "cases.csv", draws=200)
    assert repr(fit) == "<Calibration by smc: 200 draws, which fit the observations>"
    for shown in (study, alone, fit):
        assert "&lt;b&gt;rate" in shown._repr_html_() and MARKUP not in shown._repr_html_()


def test_a_function_takes_its_reading_from_fit_and_its_parameters_from_load(tmp_path):
    def run(parameters, seed):
        cases = np.random.default_rng(seed).poisson(10 + parameters["rate"] * np.arange(4))
        return {"date": pd.date_range("2025-01-06", periods=4, freq="7D"), "cases": cases, "other": cases + 1}

    inp.fit(run, {"rate": [0, 9]}, runs=6, offline=True, model="gp", outputs=["cases"], output_dir=tmp_path)
    study = inp.load(tmp_path, run)
    drawn = study.predict({"rate": 1}).to_xarray()
    assert drawn["output"].values.tolist() == ["cases"]
    assert drawn["date"].sel(day=21) == pd.Timestamp("2025-01-27")
    plan = study.optimize(["rate"], minimize="rate", subject_to=["max(cases) <= 1000"], runs=2)
    assert plan.check.met.tolist() == [True, True]
