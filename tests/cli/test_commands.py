import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.cli.folders import folder_name, swept_keys
from tests.cli.commands import CHECKOUT, SMALL_SEIR, TINY, run

METRICS = [
    "round",
    "scenarios",
    "simulations",
    "val_mae",
    "test_mae",
    "test_crps",
    "test_coverage_90",
    "seconds",
]


@pytest.mark.parametrize("command", ["train", "predict", "suggest"])
def test_help_has_examples_and_loads_no_heavy_library(command):
    arguments = [sys.executable, "-X", "importtime", "-m", f"inp_lightning.{command}", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True, cwd=CHECKOUT)
    assert f"python -m inp_lightning.{command} " in result.stdout
    assert not {"torch", "numpy", "hydra"} & {line.split()[-1] for line in result.stderr.splitlines()}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train model=transformer", "There is no model 'transformer'. Choose one of"),
        ("train +experiment=nope", "There is no experiment 'nope'"),
        ("train loop.budgte=3", "Did you mean 'budget'"),
        ("train runs=24", "Did you mean 'loop.runs'"),
        ("train workers=2", "Did you mean 'runner.workers'"),
        ("train --runs 24", "such as loop.runs="),
        ("train simulator.function=model.py:run", "belongs to simulator=python"),
        ("optimize 'minimize=max(beds) + 1'", "'minimize=\"max"),
        ("optimize 'subject_to=[a <= 1,b <= 2]'", '"a <= 1","b <= 2"'),
        ("train +loop.budgte=3", "no option 'budgte'"),
        ("train +budget=3", "no setting 'budget'"),
        ("train loop.budget=-1", "loop.budget is -1"),
        ("train loop.batch_size=two", "loop.batch_size is 'two'"),
        ("train +experiment=seir_np_lig loop.initial=20", "less than the 20"),
        ("train seed=1.5", "seed is 1.5"),
        ("train model=np model.schedule.epochs=0", "model.schedule.epochs is 0"),
        ("train model=np +model.depth=2", "depth"),
        ("train model=gp acquisition=lig", "gp works with"),
        ("train trainer.precision=8", "trainer.precision is 8"),
        ("train trainer.accelerator=abacus", "abacus"),
        ("train +trainer.max_epochs=3", "max_epochs"),
        ("train simulator.horizon=long", "Cannot build the simulator"),
        ("train simulator=python", "Add simulator.function=... simulator.parameters=..."),
        ("train simulator=custom simulator._target_=nowhere.Model", "nowhere"),
        ("train loop.budget=[", "Cannot read"),
        ("train -m trainer=ddp seed=0,1", "only on Slurm"),
        ("predict surrogate=nowhere scenarios=a.csv", "holds no surrogate"),
    ],
)
def test_a_mistake_gets_a_short_message_before_any_simulation(command, message, tmp_path):
    with pytest.raises(SystemExit) as stop:
        run(command)
    assert message in stop.value.code
    assert len(stop.value.code.splitlines()) <= 4
    assert not list(tmp_path.glob("**/store"))


def test_train_predict_and_suggest(capsys, recwarn):
    run(f"train {SMALL_SEIR} seed=3 loop.budget=3 output_dir=out")
    metrics = pd.read_csv("out/metrics.csv")
    assert list(metrics)[: len(METRICS)] == METRICS
    assert list(metrics.scenarios) == [2, 3]
    assert list(pd.read_csv("out/runs.csv")) == ["beta", "epsilon", "replicate", "day", "infectious"]
    assert Path("out/report.html").exists()
    assert [path.name for path in Path().iterdir()] == ["out"]

    run("suggest surrogate=out count=70 acquisition=random output=next.csv")
    scenarios = pd.read_csv("next.csv")
    assert list(scenarios) == ["beta", "epsilon"]
    assert len(scenarios.drop_duplicates()) == 70
    assert [f"{each.filename}: {each.message}" for each in recwarn] == []
    assert "Note" not in capsys.readouterr().err

    scenarios.loc[69, "beta"] = 4.5
    scenarios.to_csv("what_if.csv", index=False)
    run("predict surrogate=out scenarios=what_if.csv output=p.csv trajectories=3")
    assert "beta is outside the trained range [1.1, 4] in 1 of 70" in capsys.readouterr().err
    table = pd.read_csv("p.csv")
    assert " ".join(table) == "scenario beta epsilon day output mean median std q05 q95"
    np.testing.assert_allclose(table.beta, scenarios.beta[table.scenario])
    assert list(table.day) == list(range(1, 9)) * 70
    expected = inp.load("out").predict(scenarios[:69], draws=2000)
    assert (np.abs(table["mean"][:-8] - expected.mean.ravel()) <= 0.3 * expected.std.ravel() + 1e-3).all()
    assert (table.q05 <= table["median"]).all() and (table["median"] <= table.q95).all()
    assert len(pd.read_csv("p_trajectories.csv")) == 70 * 3 * 8


def test_a_saved_folder_rebuilds_only_a_built_in_simulator(monkeypatch):
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)
    leam = "simulator=leam simulator.states=Delaware simulator.settings=9 simulator.replicates=2"
    run(f"train {leam} {TINY} loop.budget=2 output_dir=out")
    run("suggest surrogate=out count=2")
    run("predict surrogate=out/surrogate scenarios=next.csv draws=10 output=rebuilt.csv")
    assert len(pd.read_csv("rebuilt.csv")) == 2 * 28 * 24

    note = Path("out/surrogate/simulator.json")
    note.write_text(json.dumps({"format_version": 1, "name": "os.mkdir", "settings": {"path": "made"}}))
    with pytest.raises(SystemExit, match="does not describe one of"):
        run("predict surrogate=out scenarios=next.csv")
    assert not Path("made").exists()
    run(f"predict surrogate=out scenarios=next.csv draws=10 output=named.csv {leam}")
    assert Path("named.csv").read_text() == Path("rebuilt.csv").read_text()


def test_offline_replaces_an_experiments_budget(capsys):
    run("train +experiment=leam_stnp_lig loop=offline --cfg job -p loop")
    assert "budget: null" in capsys.readouterr().out


def test_a_jobs_folder_ignores_order_and_resources_unless_they_are_swept():
    name = folder_name(["seed=0", "+experiment=seir_np_lig", "loop.budget=9", "runner.workers=4"])
    assert name == folder_name(["+experiment=seir_np_lig", "seed=0"]) == "experiment-seir_np_lig+seed-0"
    swept = swept_keys(["-m", "loop.budget=8,16", "simulator.parameters=[a,b]"])
    assert folder_name(["loop.budget=8"], swept) == "loop.budget-8"
    awkward = {folder_name([f"simulator.path={path}"]) for path in ("../a/b.csv", "../a_b.csv", "x" * 400)}
    assert len(awkward) == 3
    assert all(name.isalnum() for name in awkward)
