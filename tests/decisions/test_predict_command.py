"""`predict` with courses of inputs, a posterior and real runs, on a surrogate that adds up its input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtr

import inp_lightning as inp
from inp_lightning.data.runs import Problem
from tests.cli.commands import run

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

SPACE = inp.ParameterSpace.parse({"base": [0, 1], "dose": [0, 1]})
MODEL = """
import numpy as np

def run(parameters, seed):
    given = parameters["dose"] * (np.arange(4) >= 2)
    return {"y": parameters["base"] + given.cumsum() + np.random.default_rng(seed).normal(0, 1, 4)}
"""


class Adding(inp.Surrogate):
    causal_inputs = ("given",)
    condition = loss = None

    def __init__(self):
        super().__init__(Problem(SPACE, (0, 1, 2, 3), ("y",), inputs={"given": "dose * (day >= 2)"}))
        self.keep("trained_values", torch.tensor([[0.5, 0.5]]).double())

    def mean_curves(self, inputs):
        given = inputs.features[:, 1, None, None] * (torch.arange(4) >= 2)[:, None]
        if inputs.timed is not None:
            given = torch.where(inputs.timed.isnan(), given, inputs.timed)
        return inputs.features[:, 0, None, None] + given.cumsum(1)

    def draw_runs(self, inputs, count):
        return self.mean_curves(inputs)[:, None].repeat(1, count, 1, 1)


class UnsureOfDose(Adding):
    def draw_means(self, inputs, count, seed=0):
        errors = torch.randn(count, 1, 1, generator=torch.Generator().manual_seed(seed))
        return self.mean_curves(inputs)[:, None] + inputs.features[:, 1, None, None, None] * errors


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inp_lightning.cli.studies.load", lambda folder: inp.Study(Adding(), tmp_path))
    Path("courses.csv").write_text("scenario,day,given\n0,0,0\n1,0,0\n1,1,0.5\n1,3,0\n")


def test_a_course_stands_for_the_parameters_behind_it():
    Path("what_if.csv").write_text("base\n0.25\n0.25\n")
    run("predict surrogate=out scenarios=what_if.csv inputs=courses.csv output=p.csv trajectories=1")
    table = pd.read_csv("p.csv")
    assert table["mean"].tolist() == [0.25] * 5 + [0.75, 1.25, 1.25] and table["dose"].isna().all()
    assert pd.read_csv("p_trajectories.csv")["y"].tolist() == table["mean"].tolist()
    with pytest.raises(SystemExit, match="overwrite an input"):
        run("predict surrogate=out scenarios=what_if.csv inputs=courses.csv output=courses.csv")


def test_courses_are_compared_under_a_posterior(capsys):
    Path("what_if.csv").write_text("name\nnone\npulse\n")
    pd.DataFrame({"base": [0, 1], "dose": 1}).to_csv("draws.csv", index=False)
    run(
        "predict surrogate=out scenarios=what_if.csv inputs=courses.csv posterior=draws.csv output=p.csv trajectories=2"
    )
    assert pd.read_csv("p_difference.csv")["mean"].tolist() == [0, 0.5, 1, 1]
    assert (
        pd.read_csv("p.csv")["dose"].isna().all() and pd.read_csv("p_trajectories.csv")["dose"].isna().all()
    )
    assert "From the posterior: base." in capsys.readouterr().out


def test_a_plot_tells_courses_apart_by_number(tmp_path):
    posterior = pd.DataFrame({"base": [0.5]})
    figure = inp.Study(Adding(), tmp_path).plot([{}, {}], inputs="courses.csv", posterior=posterior)
    assert figure.legends[0].get_texts()[1].get_text() == "scenario 1: base = 0.5"
    assert figure.axes[0].lines[1].get_ydata().tolist() == [0.5, 1, 1.5, 1.5]


def test_real_runs_check_the_differences_without_the_parameters_being_given_again():
    Path("model.py").write_text(MODEL)
    Path("what_if.csv").write_text("base,dose\n0.5,0\n0.5,1\n")
    simulator = "simulator=python simulator.function=model.py:run"
    run(f"predict surrogate=out scenarios=what_if.csv output=p.csv {simulator} loop.runs=12")
    check = pd.read_csv("p_check.csv").set_index("summary").loc[["sum", "last"]]
    assert check["real"].tolist() == pytest.approx([3, 2]) and check["agrees"].all()


def test_a_differences_interval_holds_nine_tenths_of_the_surrogates_error(tmp_path):
    study = inp.Study(UnsureOfDose(), tmp_path)
    ends = [
        study.compare({"base": 0, "dose": [0, 1]}, seed=seed).difference.loc[0, ["q05", "q95"]]
        for seed in range(8)
    ]
    assert np.diff(ndtr(np.array(ends, float))).mean() == pytest.approx(0.9, abs=0.015)
