from pathlib import Path

import pandas as pd

from tests.cli.commands import CHECKOUT, finish, run, start

STORED = CHECKOUT / "tests" / "stored" / "version_3"


def test_predict_gives_the_same_without_importing_lightning(monkeypatch):
    pd.read_csv(STORED / "runs.csv").head(1).drop(columns="day").to_csv("one.csv", index=False)
    command = f"predict surrogate={STORED} scenarios=one.csv output="
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    imported = {line.rpartition("|")[2].strip() for line in finish(start(command + "alone.csv")).splitlines()}
    assert "torch" in imported and not {"pytorch_lightning", "scipy.stats", "matplotlib"} & imported
    run(command + "here.csv")
    assert Path("alone.csv").read_text() == Path("here.csv").read_text()
