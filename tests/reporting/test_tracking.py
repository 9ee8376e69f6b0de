"""What W&B is told, read back from its offline logs."""

import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest
from wandb.proto.wandb_internal_pb2 import Record

from inp_lightning.reporting.training.tracking import Tracker
from tests.cli.commands import CHECKOUT

LABELS = {"simulator": "s", "model": "m", "acquisition": "a", "batch_size": 1, "seed": 0}
# A process of its own, since W&B's logs are whole only once its service has ended.
# That service starts in another folder, as it may in a notebook.
TWO_PARTS = f"""
import os, wandb
from inp_lightning.reporting.training.tracking import Tracker
os.mkdir("elsewhere"), os.chdir("elsewhere"), wandb.init(dir=".").finish(), os.chdir("..")
for runs, more in (4, {{}}), (9, {{"replicates": "chosen"}}):
    with Tracker("out", {LABELS} | more) as tracker:
        tracker.log_round({{"simulations": runs, "val_mae": 0.5}}, {{"beta": [1.0]}})
"""
HEADER = struct.Struct("<IHB")


def records(path, kind):
    """Of a log that fits in one block of 32 KiB."""
    content, position = path.read_bytes(), HEADER.size
    while position < len(content):
        start = position + HEADER.size
        position = start + HEADER.unpack_from(content, position)[1]
        if (record := Record.FromString(content[start:position])).HasField(kind):
            yield getattr(record, kind)


def test_a_resumed_offline_run_appends_against_runs_and_stages_in_its_folder(tmp_path):
    home = {"HOME": str(tmp_path / "home"), "XDG_DATA_HOME": str(tmp_path / "home")}
    environment = os.environ | home | {"PYTHONPATH": str(CHECKOUT)}
    environment.pop("WANDB_SERVICE", None)  # which an earlier test may have left
    subprocess.run([sys.executable, "-c", TWO_PARTS], cwd=tmp_path, env=environment, check=True)
    logs = sorted(tmp_path.glob("out/wandb/offline-run-*/*.wandb"))
    first, second = (next(records(log, "run")) for log in logs)
    assert first.run_id == second.run_id
    assert first.resume and second.resume
    assert {first.run_group, second.run_group} == {"s-m-a-batch1", "s-m-a-batch1-xchosen"}
    assert {each.step_metric for each in records(logs[0], "metric") if each.glob_name} == {"simulations"}
    staged = [path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("staging/*")]
    assert set(staged) == {"out"}


@pytest.mark.parametrize(("command", "variable"), [("offline", None), ("disabled", None), (None, "offline")])
def test_a_user_with_a_key_who_went_offline_stays_offline(command, variable, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    if command:
        subprocess.run([Path(sys.executable).with_name("wandb"), command], check=True, capture_output=True)
    monkeypatch.setenv("WANDB_MODE", variable or "")
    monkeypatch.setattr("inp_lightning.reporting.training.tracking._has_key", lambda: True)
    monkeypatch.setattr(Tracker, "_open", lambda tracker, mode: mode)
    assert Tracker("out", LABELS)._start() == (command or variable)
