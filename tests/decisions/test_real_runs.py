"""Real runs that improve a plan or check a comparison, and objectives that are undefined."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtr

import inp_lightning as inp
from inp_lightning.decisions.correction import Correction, Discrepancy
from inp_lightning.decisions.retraining import retrained
from tests.calibration.linear import DAYS, SPACE, Linear
from tests.cli.commands import run
from tests.decisions.test_decisions import GOAL, POSTERIOR

pytestmark = pytest.mark.filterwarnings("ignore:At the edge")

FIXED = {"trend": 0.1, "idle": 0}


def simulator(log, shift=0.0, noise=0.2, slope=8, pairs=True):
    days = DAYS  # a closure, so that a worker need not import torch

    def run(parameters, seed):
        with log.open("a") as file:
            file.write(".")
        curve = slope * parameters["level"] + 1.5 * days * parameters["trend"] + shift
        random = np.random.default_rng([seed, 0 if pairs else abs(hash(parameters["level"]))])
        return {"day": days, "y": random.normal(curve, noise)}

    return inp.FunctionSimulator(run, SPACE)


def test_a_discrepancy_is_found_with_honest_doubt():
    random, errors, spreads = np.random.default_rng(0), [], []
    for _ in range(30):
        unit = random.normal(0.5, 0.05, (40, 2))
        found = Discrepancy(unit, 6 + 20 * (unit[:, 0] - 0.5) + random.normal(0, 1, 40), np.full(40, 2.0))
        mean, variance = found.at(np.array([[0.5, 0.5], [0, 0]]))
        errors.append((mean[0] - 6) / variance[0] ** 0.5)
        spreads.append(found.spread)
        assert variance[1] > 10 * variance[0]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.3
    assert np.mean(spreads) == pytest.approx(0.5, rel=0.1)


def test_a_quantity_that_is_mostly_one_value_is_not_shifted():
    random, space = np.random.default_rng(0), Linear().problem.space
    real = np.column_stack([random.normal(size=20), np.arange(20) > 15])
    assert list(
        Correction.fit(space, space.design(20, 0), real, random.normal(size=(20, 50, 2))).discrepancies
    ) == [0]


@pytest.mark.parametrize(("shift", "noise"), [(1, 0.2), (-1, 0.5)])
def test_real_runs_move_the_winner_to_where_the_chance_holds(tmp_path, shift, noise):
    study = inp.Study(Linear(), tmp_path, simulator(tmp_path / "calls", shift, noise))
    plan = study.optimize(["level"], **GOAL, fixed=FIXED, runs=60, refine=True)
    assert 0.85 < ndtr((2.2 - shift - 8 * plan.policy["level"]) / noise) < 0.985
    assert len((tmp_path / "calls").read_text()) == len(plan.real) == 60 and len(plan.check.met) == 15


def test_no_run_is_paid_for_twice(tmp_path):
    study = inp.Study(Linear(), tmp_path, simulator(tmp_path / "calls", 1))
    plans, calls = [], []
    for runs in (12, 12, 8, 20):
        plans.append(study.optimize(["level"], **GOAL, posterior=POSTERIOR[::250], runs=runs, refine=True))
        calls.append(len((tmp_path / "calls").read_text()))
    assert calls == [12, 12, 12, 20] and plans[0].policy == plans[1].policy


def test_retraining_learns_from_new_runs_and_leaves_the_study_alone(tmp_path):
    def line(parameters, seed):
        return np.random.default_rng(seed).normal(parameters["x"] + np.arange(3), 0.05)

    study = inp.fit(line, {"x": [0, 1]}, runs=8, offline=True, model="gp", output_dir=tmp_path)
    before, new = study.surrogate.predict_mean([[0.5]]), np.full((6, 1), 0.5)
    copy = retrained(study.experience, new, before.repeat(6, 0) + 0.1, study.with_covariates, 0)
    assert len(copy.trained_values) == 9 and (copy.predict_mean([[0.5]]) > before + 0.01).all()
    np.testing.assert_array_equal(study.surrogate.predict_mean([[0.5]]), before)
    table = pd.read_csv(tmp_path / "runs.csv")
    table[3:].to_csv(tmp_path / "runs.csv", index=False)
    assert (
        retrained(inp.load(tmp_path).experience, new, before.repeat(6, 0), study.with_covariates, 0) is None
    )


class Outbreak(Linear):
    """More `level` means fewer cases, and mostly none."""

    def draw_runs(self, inputs, count):
        return torch.poisson(
            0.5 * torch.exp(-3 * inputs.features[:, :1, None, None]).expand(-1, count, 12, 1)
        )


def test_an_objective_that_is_undefined_in_some_runs_is_judged_by_the_others(tmp_path):
    with pytest.warns(inp.UserNotice, match=r"undefined or infinite in 7\d%"):
        plan = inp.Study(Outbreak(), tmp_path).optimize(
            ["level"], minimize="(2 - level) * sum(y) / sum(y)", fixed=FIXED, output_dir=tmp_path
        )
    assert plan.policy["level"] > 0.98
    assert plan.best["undefined"][0] == pytest.approx(np.exp(-6 * np.exp(-3)), abs=0.05)
    assert "<strong>Yes</strong>" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("key", ["minimize", "maximize"])
def test_an_objective_that_never_has_a_value_is_refused_before_any_run(tmp_path, key):
    study = inp.Study(Linear(), tmp_path, simulator(tmp_path / "calls"))
    with pytest.raises(inp.UserError, match="undefined or infinite"):
        study.optimize(["level"], **{key: "1 / (level - level)"}, fixed=FIXED, runs=10)
    assert not (tmp_path / "calls").exists()


def test_a_condition_that_is_undefined_is_reported(tmp_path):
    with pytest.warns(inp.UserNotice, match="count as not meeting it"):
        inp.Study(Outbreak(), tmp_path).optimize(
            ["level"], maximize="level", subject_to="max(y) / sum(y) <= 1", chance=0.5, fixed=FIXED
        )


def test_shared_seeds_measure_a_difference_exactly_where_the_noise_is_the_same(tmp_path):
    study = inp.Study(Linear(), tmp_path, simulator(tmp_path / "calls", shift=3))
    check = study.compare({"level": [0, 0.5, 0]}, POSTERIOR, runs=22).check
    first = check.query("scenario == 1")
    assert pytest.approx(np.array([[48, 4, 4]] * 2), rel=1e-4) == first[["real", "real_q05"]].to_numpy().T
    assert check["agrees"].all() and (first["pairing_gain"] > 1e6).all()
    assert (check.query("scenario == 2")["real"] == 0).all()
    study.compare({"level": [0, 0.5]}, POSTERIOR, runs=24)
    assert len((tmp_path / "calls").read_text()) == 24


def test_a_wrong_difference_is_named_and_a_gain_is_not_assumed(tmp_path):
    study = inp.Study(Linear(), tmp_path, simulator(tmp_path / "calls", slope=6, pairs=False))
    with pytest.warns(inp.UserNotice, match="contradict 3 of 3"):
        check = study.compare({"level": [0, 0.5]}, POSTERIOR, runs=120).check
    assert check["real"].tolist() == pytest.approx([36, 3, 3], rel=0.05)
    assert check["pairing_gain"].between(0.6, 1.6).all()
    with pytest.raises(inp.UserError, match="need at least 12"):
        study.compare({"level": [0, 0.5]}, POSTERIOR, runs=8)


def test_too_many_trajectories_are_refused_before_any_is_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inp_lightning.cli.studies.load", lambda folder: inp.Study(Linear(), tmp_path))
    monkeypatch.setattr(Linear, "draw_runs", None)
    POSTERIOR.to_csv("posterior.csv", index=False)
    pd.DataFrame({"level": [0, 0.1, 0.2]}).to_csv("policies.csv", index=False)
    with pytest.raises(SystemExit, match="Lower trajectories"):
        run("predict surrogate=out posterior=posterior.csv scenarios=policies.csv trajectories=1000000")
