"""One small study, with names that would break a careless page, seen as a reader sees it."""

import os
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning import report
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserNotice
from inp_lightning.reporting.training.rollout import median_of_members
from inp_lightning.reporting.training.tracking import Tracker
from inp_lightning.simulators.base import Simulator

AWKWARD = "</script><b id=injected>$\\x$"


class Ramp(Simulator):
    """The first parameter explains 0.8 of the variance, and the second 0.2."""

    space = ParameterSpace.parse({AWKWARD: [0, 1], "offset": [0, 1]})
    outputs = ("cases & <i>",)
    replicates = 3

    def run(self, parameters, seed):
        level = 1000 + 200 * parameters[AWKWARD] + 100 * parameters["offset"]
        return level * np.linspace(0.5, 1, 4) + np.random.default_rng(seed).normal(size=4)

    def run_replicates(self, parameters, seeds):
        return [self.run(parameters, seed) for seed in seeds]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    for seed in (0, 1):
        options = {"model": "gp", "budget": 16, "initial": 10, "batch_size": 6, "logger": {"mode": "offline"}}
        inp.fit(Ramp(), output_dir=folder / f"seed={seed}", seed=seed, **options)
    return folder


@pytest.fixture
def browser(tmp_path):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [
        *flags.split(),
        "disable-sync",
        f"user-data-dir={tmp_path}",
        *["no-sandbox"] * (os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def test_a_slider_moves_the_curve_and_names_stay_text(sweep, browser):
    from selenium.webdriver import Keys

    browser.get((sweep / "seed=0" / "report.html").as_uri())
    assert "at 1,150" in browser.find_element("id", "reading").text
    browser.find_element("css selector", "input[type=range]").send_keys(Keys.END)
    assert "cases & <i> peaks on day 3 at 1,250" in browser.find_element("id", "reading").text
    assert AWKWARD in browser.find_element("id", "controls").text
    assert not browser.find_elements("id", "injected")
    assert "Yes, within the trained ranges" in browser.find_element("id", "trust").text


def growth(parameters, seed):
    rates = parameters["rate"] * (1 - parameters["cut"] * (np.arange(20) >= parameters["start"]))
    return {"cases": np.random.default_rng(seed).poisson(300 * np.exp(rates.cumsum()))}


GROWTH = {"rate": [0.1, 0.2], "start": [4, 14], "cut": [0.5, 1]}


def test_an_input_added_to_a_study_can_be_drawn_on_its_page(tmp_path, browser):
    from selenium.webdriver import ActionChains

    folder, options = tmp_path / "study", {"runs": 32, "offline": True}
    inp.fit(growth, GROWTH, output_dir=folder, model="gp", **options)
    browser.get((folder / "report.html").as_uri())
    assert [each.text for each in browser.find_elements("css selector", "#inputs b")] == ["start"]

    inputs, quick = {AWKWARD: "cut * (day >= start)"}, {"schedule": {"epochs": 1, "steps_per_epoch": 20}}
    with pytest.warns(UserNotice, match="All runs are kept"):
        surrogate = inp.fit(
            growth, GROWTH, output_dir=folder, inputs=inputs, model_settings=quick, **options
        ).surrogate
    browser.get((folder / "report.html").as_uri())
    assert f"{AWKWARD} = cut * (day >= start). The runs do not" in browser.find_element("id", "inputs").text
    assert not browser.find_elements("id", "injected")

    def drawn():
        return np.array(browser.execute_script("return predict(controls.flatMap((read) => read()), 0)[0]"))

    before, part = drawn(), surrogate.components["latent_state"]
    assert before == pytest.approx(
        median_of_members(surrogate, part, np.array([[0.15, 9, 0.75]])).ravel(), rel=1e-3
    )
    editor = browser.find_element("css selector", "svg.course")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", editor)
    wide, tall = editor.size["width"], editor.size["height"]
    drag = (
        ActionChains(browser).move_to_element_with_offset(editor, wide // 8, tall // 2 - 1).click_and_hold()
    )
    drag.move_by_offset(wide // 3, 0).release().perform()
    assert drawn()[:12].tolist() == before[:12].tolist()
    assert drawn()[-1] > 1.2 * before[-1]  # the cut now ends on day 12


def test_sobol_indices_match_the_known_shares(sweep):
    indices = pd.read_csv(sweep / "seed=0" / "sensitivity.csv").query("summary == 'mean'")
    assert indices["total_order"].tolist() == pytest.approx([0.8, 0.2], abs=0.03)


def test_a_sweep_is_averaged_over_its_seeds(sweep, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["report", str(sweep)])
    report.main()
    errors = [pd.read_csv(path)["val_mae"].iloc[-1] for path in sweep.glob("*/metrics.csv")]
    last = pd.read_csv(sweep / "comparison.csv").iloc[-1]
    assert last[["seeds", "mae", "mae_std"]].tolist() == pytest.approx(
        [2, np.mean(errors), np.std(errors, ddof=1)]
    )
    assert "gp, variance_reduction" in (sweep / "report.html").read_text()


def test_each_job_is_its_own_offline_run_in_one_group(sweep):
    logs = [path.read_bytes() for path in sweep.glob("*/wandb/offline-run-*/*.wandb")]
    assert len(logs) == 2
    for name in (b"ramp-gp-variance_reduction-batch6", b"val_mae", b"chosen_scenarios", b"summary_figure"):
        assert all(name in log for log in logs)


def test_a_broken_wandb_is_only_a_notice(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    labels = {"simulator": "s", "model": "m", "acquisition": "a", "batch_size": 1, "seed": 0}
    with pytest.warns(UserNotice, match="goes on without it"), Tracker(tmp_path, labels) as tracker:
        tracker.log_round({"simulations": 1}, {"beta": [1.0]})


def test_the_dashboard_plots_logged_figures_against_simulations(sweep):
    pytest.importorskip("wandb_workspaces")
    script = runpy.run_path(Path(__file__).parents[2] / "scripts" / "build_dashboard.py")
    curves = script["dashboard"]("team", "project").sections[0].panels
    assert {curve.x for curve in curves} == {"simulations"}
    assert {curve.y[0] for curve in curves} <= set(pd.read_csv(sweep / "seed=0" / "metrics.csv"))
