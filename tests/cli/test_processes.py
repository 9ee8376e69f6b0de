"""Real kills, real distributed training, real launchers and a real wheel."""

import os
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pandas as pd

from tests.cli.commands import CHECKOUT, OWN_FUNCTION, SMALL_SEIR, finish, run, start, write_model
from tests.loop.toys import outcome


def simulator_calls():
    """Without the one deliberate repeat, which checks that the simulator obeys its seed."""
    calls = Path("calls").read_text().splitlines()
    calls.remove(calls[0])
    return sorted(calls)


def test_a_killed_or_interrupted_run_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr("inp_lightning.api.write_run_report", lambda folder: None)
    write_model(tmp_path)
    run(f"train {OWN_FUNCTION} output_dir=unbroken")
    unbroken_calls = simulator_calls()
    for number in (signal.SIGKILL, signal.SIGINT):
        command = f"train {OWN_FUNCTION} output_dir={number.name}"
        Path("calls").unlink()
        Path("pause").touch()
        process = start(command)
        while Path("pause").exists():
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.05)
        os.killpg(process.pid, number)
        output = process.communicate(timeout=120)[0]
        assert process.returncode == (130 if number == signal.SIGINT else -9)
        assert "Traceback" not in output

        run(command)
        assert outcome(tmp_path / number.name) == outcome(tmp_path / "unbroken")
        assert simulator_calls() == unbroken_calls


DISTRIBUTED = """
import json, os, sys
import inp_lightning as inp, inp_lightning.api
from inp_lightning.simulators.base import Protocol
import numpy as np

class Validated(inp.FunctionSimulator):
    def protocol(self):
        return Protocol(validation=np.array([[0.1], [0.2]]))

if __name__ == "__main__":
    inp_lightning.api.write_run_report = lambda folder: None
    schedule = {"epochs": 4, "steps_per_epoch": 2, "patience": 1}
    surrogate = inp.fit(
        Validated("model.py:run", {"rate": [0, 0.3]}, replicates=2), output_dir="out",
        budget=6, initial=2, batch_size=2, candidates=16, trainer={"devices": 2},
        model_settings={"members": 2, "width": 8, "schedule": schedule},
    ).surrogate
    weights = sum(weight.abs().sum().item() for weight in surrogate.parameters())
    with open(f"rank{os.environ['LOCAL_RANK']}.json", "w") as file:
        json.dump([surrogate.trained_values.tolist(), surrogate.round_step, weights], file)
"""


def test_two_processes_simulate_each_scenario_once_and_agree(tmp_path):
    write_model(tmp_path)
    Path("distributed.py").write_text(DISTRIBUTED)
    environment = {**os.environ, "PYTHONPATH": str(CHECKOUT), "GLOO_SOCKET_IFNAME": "lo"}
    # Reading to the end of the output also waits for the second process.
    result = subprocess.run(
        [sys.executable, "distributed.py"], env=environment, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    assert Path("rank0.json").read_text() == Path("rank1.json").read_text()
    assert list(pd.read_csv("out/metrics.csv").scenarios) == [2, 4, 6]
    calls = simulator_calls()
    assert len(calls) == len(set(calls)) == (6 + 2) * 2


def test_a_sweep_resumes_in_the_same_folders_under_another_launcher():
    sweep = f"train -m {SMALL_SEIR} output_dir=sweep"
    run(f"{sweep} seed=0,1 loop.budget=2 hydra/launcher=joblib hydra.launcher.n_jobs=2")
    first, second = sorted(Path("sweep").glob("*/metrics.csv"))
    before = first.read_text()
    assert before != second.read_text()

    finish(start(f"{sweep} seed=0 loop.budget=3 hydra/launcher=submitit_local"))
    assert sorted(Path("sweep").glob("*/metrics.csv")) == [first, second]
    assert first.read_text().startswith(before)
    assert list(pd.read_csv(first).scenarios) == [2, 3]


def test_the_slurm_config_asks_for_a_task_per_gpu_and_requeues(capsys):
    run("train +cluster=slurm_gpu trainer.devices=4 --cfg all -p hydra.launcher --resolve")
    lines = capsys.readouterr().out.splitlines()
    assert {"gpus_per_node: 4", "tasks_per_node: 4", "max_num_timeout: 20"} <= set(lines)


def test_the_wheel_holds_every_file_and_finds_its_configs(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", CHECKOUT]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(Path("dist").glob("*.whl"))).extractall("site")
    for source, packed in {"inp_lightning": "site/inp_lightning", "conf": "site/inp_lightning/conf"}.items():
        for path in (CHECKOUT / source).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                assert (packed / path.relative_to(CHECKOUT / source)).is_file()
    output = finish(start("train +experiment=leam_stnp_lig --info searchpath", path=tmp_path / "site"))
    assert str(tmp_path / "site" / "inp_lightning" / "conf") in output
