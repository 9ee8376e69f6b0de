import os

from inp_lightning.data.files import remove_partial_files, write_atomically
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.seir import SEIR


def test_a_write_removes_what_a_killed_write_of_that_file_left(tmp_path):
    for name in (".p[1].csv.77.partial", ".other.csv.77.partial"):
        (tmp_path / name).touch()
    write_atomically(tmp_path / "p[1].csv", "new")
    assert {path.name for path in tmp_path.iterdir()} == {"p[1].csv", ".other.csv.77.partial"}


def test_a_resumed_study_removes_all_of_its_own(tmp_path):
    left = [
        ".runs.csv.7.partial",
        "surrogate/.weights-1.safetensors.7.partial",
        "store/runs/a/.0-0.npz.7.partial",
    ]
    for name in [*left, "notes.partial"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    with Runner(SEIR(), tmp_path, 0):
        assert list(tmp_path.rglob("*.partial")) == [tmp_path / "notes.partial"]


def test_a_cluster_job_that_is_writing_just_then_loses_nothing(tmp_path, monkeypatch):
    def resume_meanwhile(descriptor):
        monkeypatch.undo()
        remove_partial_files(tmp_path)

    monkeypatch.setattr(os, "fsync", resume_meanwhile)
    write_atomically(tmp_path / "run", "finished")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["finished"]
