"""Folders written by released versions must open whole. Never rewrite one: add a folder for each new version."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.simulators.seir import SEIR

FOLDERS = sorted((Path(__file__).parent / "stored").iterdir())
SETTINGS = {"width": 4, "features": 2, "schedule": {"epochs": 1, "steps_per_epoch": 10}}
SCENARIO = {"beta": 2.5, "epsilon": 0.4}


def fit(folder, budget):
    simulator = SEIR(replicates=2, horizon=5)
    simulator.protocol = lambda: inp.Protocol()
    return inp.fit(
        simulator, output_dir=folder, model="np", model_settings=SETTINGS, budget=budget, initial=3
    )


@pytest.mark.parametrize("stored", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_surrogate_predicts_what_it_did(stored):
    study = inp.load(stored)
    expected = np.loadtxt(stored / "expected_mean.txt")
    np.testing.assert_allclose(
        study.surrogate.predict_mean(study.values(SCENARIO)).ravel(), expected, rtol=1e-3
    )
    np.testing.assert_allclose(study.predict(SCENARIO).median.ravel(), expected, rtol=0.2)


@pytest.mark.parametrize("stored", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_run_extends_with_one_new_scenario(stored, tmp_path, monkeypatch):
    simulated, run_replicates = set(), SEIR.run_replicates

    def counted(self, parameters, seeds):
        simulated.add(tuple(parameters.values()))
        return run_replicates(self, parameters, seeds)

    monkeypatch.setattr(SEIR, "run_replicates", counted)
    metrics = fit(shutil.copytree(stored, tmp_path / "out"), budget=5).metrics
    assert len(simulated) == 1
    pd.testing.assert_frame_equal(metrics.iloc[:-1], pd.read_csv(stored / "metrics.csv"))
