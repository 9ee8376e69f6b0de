"""Folders written by released versions must open whole. Never rewrite one: add a folder for each new version."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.simulators.seir import SEIR
from inp_lightning.surrogates.catalogue import MODELS
from inp_lightning.surrogates.saving import load_surrogate
from tests.stored.write import SCENARIO, fit, mean_and_median

FOLDERS = sorted((Path(__file__).parent / "stored").glob("version_*"))
SURROGATES = [path for folder in FOLDERS for path in sorted(folder.glob("models/*"))]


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


@pytest.mark.parametrize("stored", SURROGATES, ids=lambda path: f"{path.parents[1].name}-{path.name}")
def test_each_stored_model_predicts_what_it_did(stored):
    (mean, median), expected = mean_and_median(load_surrogate(stored)), np.loadtxt(stored / "expected.txt")
    np.testing.assert_allclose(mean, expected[0], rtol=1e-3)
    np.testing.assert_allclose(median, expected[1], rtol=0.15)  # torch's random stream may change


def test_every_built_in_model_is_stored():
    built_in = {name for name, place in MODELS.items() if place.startswith("inp_lightning.")}
    assert built_in <= {path.name for path in SURROGATES}
