"""A study by place, from training to its report and a calibration."""

import base64
import json
import re

import numpy as np
import pandas as pd

import inp_lightning as inp
from inp_lightning.surrogates.stack.mixture import Mixture
from tests.places.conftest import DAYS, SIZES, TOWNS, waves

TRUTH = 2 * SIZES * np.exp(-(((DAYS[:, None] - 3 - np.arange(4)) / 3) ** 2))


def test_predictions_have_an_axis_for_place(towns):
    prediction = inp.load(towns.folder).predict({"height": 2.0})
    np.testing.assert_array_equal(prediction.draws, towns.predict({"height": 2.0}).draws)
    cube, frame = prediction.to_xarray(), prediction.to_frame()
    assert cube.dims == ("scenario", "draw", "day", "node", "output") and tuple(cube.node) == TOWNS
    medians = cube.sel(output="cases", scenario=0).median("draw").to_numpy()
    assert np.abs(medians - TRUTH).mean() < 0.05 * TRUTH.mean()
    cases = frame.query("output == 'cases'").pivot(index="day", columns="node", values="median")
    np.testing.assert_allclose(cases, medians)
    assert frame.query("output == 'tests'")["node"].isna().all()
    pair = cube.sel(output="cases", node=["Ash", "Elm"]).sum("node")
    np.testing.assert_allclose(prediction.total(["Ash", "elm"]).draws[..., 0], pair)


def test_both_components_for_places_are_in_the_stack(towns):
    assert {"low_rank", "graph"} <= set(towns.surrogate.components)
    assert inp.load(towns.folder).surrogate.problem.graph.edge_index.tolist() == [[0, 1, 2], [1, 2, 3]]


def test_the_report_shows_real_runs_by_place(towns):
    page = (towns.folder / "report.html").read_text()
    maps = json.loads(re.search(r'id="place-maps" type="application/json">(.*?)</script>', page)[1])
    assert maps["kind"] == "ranking" and tuple(maps["names"]) == TOWNS
    shown = np.frombuffer(base64.b64decode(maps["run"]), "<f4").reshape(-1, 40)
    runs = pd.read_csv(towns.folder / "runs.csv")["cases"].to_numpy().reshape(-1, 40)
    assert all((runs == each).all(1).any() for each in shown)


def test_calibration_to_two_towns_finds_the_truth(towns, tmp_path):
    cases = pd.DataFrame(waves({"height": 2.4}, 5)["cases"], columns=TOWNS)[["Elm", "Birch"]]
    cases.rename_axis(index="day", columns="node").stack().rename("cases").to_csv(tmp_path / "seen.csv")
    fit = towns.calibrate(tmp_path / "seen.csv", draws=200)
    assert abs(fit.posterior["height"].median() - 2.4) < 0.15
    seen = fit.forecast.dropna(subset="observed")
    assert seen.query("node == 'Elm'")["observed"].tolist() == cases["Elm"].tolist() and len(seen) == 20
    assert towns.experience.runs.shape == (24, 10, 5)


def test_a_field_in_a_goal_is_its_total(towns):
    limit = TRUTH.sum(1).max()
    plan = towns.optimize(["height"], maximize="height", subject_to=f"max(cases) <= {limit:.0f}", chance=0.5)
    assert abs(plan.best["height"].iloc[0] - 2) < 0.15


def test_predicting_only_some_candidates_hardly_changes_their_gains(towns, monkeypatch):
    surrogate, predicted = towns.surrogate, []
    field, blend = "inp_lightning.surrogates.stack.gain.error_field", Mixture.blend
    candidates = surrogate.inputs(surrogate.problem.space.design(512, seed=0))
    with surrogate.predicting():
        exact = surrogate.gain(candidates, 1).added_to([])
        monkeypatch.setattr(f"{field}.MOST_FORESEEN_VALUES", 0)
        monkeypatch.setattr(
            Mixture, "blend", lambda self, some: predicted.append(len(some)) or blend(self, some)
        )
        np.testing.assert_allclose(surrogate.gain(candidates, 1).added_to([]), exact, rtol=0.1)
    assert sum(predicted) == 128
