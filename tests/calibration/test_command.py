import numpy as np
import pandas as pd
import pytest

from inp_lightning.simulators.seir import SEIR
from tests.cli.commands import TINY, run

SIMULATOR = "simulator=seir simulator.replicates=3 simulator.horizon=8"
CALIBRATE = "calibrate surrogate=out observed=cases.csv draws=40"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrate")
    run(f"train {SIMULATOR} {TINY} loop=offline loop.budget=6 output_dir={folder / 'out'}")
    return folder


@pytest.fixture
def cases(trained, monkeypatch):
    monkeypatch.chdir(trained)
    infectious = SEIR(horizon=6).run({"beta": 2.5, "epsilon": 0.4}, seed=0)[:, 0]
    frame = pd.DataFrame({"day": np.arange(1, 7), "infectious": infectious})
    frame.to_csv("cases.csv", index=False)
    return frame


def test_regions_and_dates_reach_the_files_and_names_stay_text(cases, trained):
    dated = cases.assign(date=pd.date_range("2021-03-01", periods=6)).drop(columns="day")
    names = ["<script>alert(1)</script>", "$north^$"]
    pd.concat([dated.assign(region=name) for name in names]).to_csv("cases.csv", index=False)
    run(f"{CALIBRATE} start_date=2021-02-28 last_day=5 local=[beta] output_dir=joint")

    posterior, forecast = pd.read_csv("joint/posterior.csv"), pd.read_csv("joint/forecast.csv")
    assert list(posterior) == ["region", "beta", "epsilon", "draw"]
    assert posterior["region"].value_counts().to_dict() == dict.fromkeys(names, 40)
    assert posterior["beta"].between(1.1, 4.0).all()
    sixth = forecast.query("day == 6").iloc[0]
    assert (sixth["date"], sixth["period"], sixth["observed"]) == ("2021-03-06", "forecast", cases.iloc[5, 1])
    page = (trained / "joint" / "report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page and "<script>alert" not in page


def test_a_hopeless_fit_is_said_in_the_terminal_and_on_the_page(cases, trained, capsys):
    cases.assign(infectious=1e7).to_csv("cases.csv", index=False)
    run(CALIBRATE)
    assert "No parameters fit the observations" in capsys.readouterr().err
    assert "No parameters fit the observations" in (trained / "fit" / "report.html").read_text()
    assert list(pd.read_csv("fit/posterior.csv")) == ["beta", "epsilon"]


def test_refinement_adds_its_budget_to_the_run(cases):
    before = pd.read_csv("out/metrics.csv")["scenarios"].iloc[-1]
    run(f"{CALIBRATE} refine=1 {SIMULATOR}")
    assert pd.read_csv("out/metrics.csv")["scenarios"].iloc[-1] == before + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("refine=4", "Name it as you did for training"),
        ("output_dir=out", "holds a training run"),
        ("output_dir=cases.csv", "is a file"),
        ("method=nuts", "Choose one of smc"),
        ("columns={infectious:deaths}", "unknown output"),
    ],
)
def test_mistakes_end_with_a_message(cases, arguments, message):
    with pytest.raises(SystemExit, match=message):
        run(f"{CALIBRATE} {arguments}")
