"""Calibration in waves, its emulator, and the command that runs it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inp_lightning as inp
from inp_lightning.calibration.inference.fitting import FitSettings
from inp_lightning.calibration.observation import likelihood
from inp_lightning.calibration.observation.model import ObservationModel
from inp_lightning.calibration.waves import history
from inp_lightning.calibration.waves.emulator import LocalEmulator
from inp_lightning.calibration.waves.history import Waves
from inp_lightning.calibration.waves.kernel_regression import KernelRegression
from inp_lightning.calibration.waves.likelihood_power import best_power
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.simulators.execution.runner import Runner
from tests.cli.commands import run

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

DAYS = np.arange(12)
PRIORS = {"start": {"prior": "lognormal", "median": 30, "sigma": 1}, "growth": [-0.5, 0.5]}
PROBLEM = Problem(inp.ParameterSpace.parse(PRIORS), tuple(DAYS), ("cases",))
CASES = np.random.default_rng(0).poisson(50 * np.exp(0.2 * DAYS))
OBSERVED = Observed(("",), CASES[None, :, None].astype(float), (False,))
NO_REPORTING_ERROR = ObservationModel(reporting_noise=0, count_noise=0, drift=0)


def means(values):
    return values[..., :1] * np.exp(values[..., 1:] * DAYS)


def simulate(values, wave):
    return Runs(Scenarios(values), np.random.default_rng(wave).poisson(means(values))[:, None, :, None] + 0.0)


def calibrated(budget, simulate=simulate, record=None):
    waves = Waves(PROBLEM.space, FitSettings(draws=400), simulate, record)
    return waves, waves.calibrate(budget, lambda _: (PROBLEM, OBSERVED))


def test_left_out_errors_are_as_large_as_those_on_new_points():
    random = np.random.default_rng(0)
    points = random.random((400, 2))
    truth = np.column_stack([np.sin(4 * points[:, 0]) * points[:, 1], points[:, 0]])
    targets = truth + random.normal(0, [0.02, 0.1], truth.shape)
    regression, errors = KernelRegression.over(points[:100]).fitted(targets[:100])
    assert errors.std(0) == pytest.approx((regression(points[100:]) - targets[100:]).std(0), rel=0.2)
    assert (regression(points[100:]) - truth[100:]).std(0).max() < 0.03


@pytest.mark.parametrize("is_alike", [True, False])
def test_the_emulator_uses_another_source_only_if_it_helps(is_alike):
    def wavy(values, seed, sign=1):
        level = 200 * np.exp(sign * np.sin(14 * values[:, 1:] + DAYS / 4))
        return np.random.default_rng(seed).poisson(level)[:, None, :, None] + 0.0

    own, others, new = (PROBLEM.space.design(count, seed) for seed, count in enumerate([16, 128, 64]))
    others = Runs(Scenarios(others, source=np.ones(128, int)), 3 * wavy(others, 1, 1 if is_alike else -1))
    runs, problem = Runs(Scenarios(own), wavy(own, 0)), replace(PROBLEM, sources=("old",))
    alone, helped = LocalEmulator(PROBLEM, runs), LocalEmulator(problem, replace(runs, others=others))
    errors = [np.abs(each.predict_mean(new) - wavy(new, 2)[:, 0]).mean() for each in (alone, helped)]
    assert helped.uses_others == is_alike
    assert errors[1] < errors[0] / 2 if is_alike else errors[1] == pytest.approx(errors[0])


@pytest.mark.usefixtures("in_process")
def test_waves_go_on_after_a_wider_range_and_a_revision(tmp_path):
    calls, observed = [], pd.DataFrame({"day": DAYS, "cases": CASES})

    class Growth(inp.Simulator):
        def __init__(self, top, factor):
            self.space, self.factor = (
                inp.ParameterSpace.parse({"start": [20, top], "growth": [0.1, 0.3]}),
                factor,
            )

        def fingerprint(self):
            return {"factor": self.factor}

        def run(self, parameters, seed):
            calls.append(parameters)
            return {
                "cases": np.random.default_rng(seed).poisson(
                    self.factor * means(np.array([*parameters.values()]))
                )
            }

    for top, factor, runs in [(60, 1, 12), (80, 1, 24), (80, 1.2, 40)]:
        options = {"runs": runs, "revised": factor > 1, "train": False, "draws": 100}
        found = inp.calibrate_simulator(
            Growth(top, factor), observed=observed, output_dir=tmp_path, **options
        )
        assert len(calls) == runs
    assert found.values[..., 0].mean() == pytest.approx(50 / 1.2, rel=0.15)
    assert found.waves[-1].uses_others is not None
    assert (pd.read_csv(tmp_path / "runs.csv").groupby("version").size() / len(DAYS)).tolist() == [24, 16]


class Sized(inp.Simulator):
    space = inp.ParameterSpace.parse({"start": [20, 80], "growth": [0.1, 0.3]})

    def __init__(self):
        self.sizes = []

    def fingerprint(self):
        return {}

    def run(self, parameters, seed):
        self.sizes.append(parameters["size"])
        expected = parameters["size"] * means(np.array([parameters["start"], parameters["growth"]]))
        return {"cases": np.random.default_rng(seed).poisson(expected)}


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("costs", [{"costs": [1, 4]}, {}], ids=["given", "measured"])
def test_waves_share_their_budget_among_fidelities_and_pay_once(costs, tmp_path, monkeypatch):
    monkeypatch.setattr(Runner, "seconds", lambda runner, row: 1.0 if row[-1] else 4.0)
    options = {
        "observed": pd.DataFrame({"day": DAYS, "cases": CASES}),
        "fidelity": {"name": "size", "values": [0.5, 1]} | costs,
        "model_settings": {"members": 2, "width": 8, "schedule": {"epochs": 1, "steps_per_epoch": 1}},
    }
    simulator = Sized()
    for train in (False, bool(costs)):
        found = inp.calibrate_simulator(
            simulator, runs=40, output_dir=tmp_path, draws=100, train=train, **options
        )
        own, cheap = simulator.sizes.count(1), simulator.sizes.count(0.5)
        assert 39 < own + cheap / 4 <= 40
    assert cheap == sum(wave.cheap_runs for wave in found.waves) > own
    assert pd.read_csv(tmp_path / "runs.csv").groupby("size").size().tolist() == [12 * cheap, 12 * own]
    assert found.values[..., 0].mean() == pytest.approx(50, rel=0.15)
    if costs:
        assert inp.load(tmp_path).surrogate.source_use().runs == (cheap,)


@pytest.mark.usefixtures("in_process")
def test_waves_keep_their_cheap_runs_when_a_parameter_is_added(tmp_path):
    simulator, observed = Sized(), pd.DataFrame({"day": DAYS, "cases": CASES})
    sizes = {"name": "size", "values": [0.5, 1], "costs": [1, 4]}
    for runs, more in [(20, {}), (32, {"idle": {"low": 0, "high": 1, "was": 0}})]:
        simulator.space = inp.ParameterSpace.parse({"start": [20, 80], "growth": [0.1, 0.3]} | more)
        inp.calibrate_simulator(
            simulator,
            observed=observed,
            runs=runs,
            output_dir=tmp_path,
            draws=100,
            train=False,
            fidelity=sizes,
        )
        assert runs - 1 < simulator.sizes.count(1) + simulator.sizes.count(0.5) / 4 <= runs
    assert len(pd.read_csv(tmp_path / "runs.csv")) == len(DAYS) * len(simulator.sizes)


def test_the_emulator_learns_the_mean_and_the_correlations_of_the_noise():
    values, random = PROBLEM.space.design(200, seed=0), np.random.default_rng(0)
    noise = random.normal(0, 0.2, (200, 1)) + random.normal(0, 0.1, (200, 12))
    emulator = LocalEmulator(
        PROBLEM, Runs(Scenarios(values), (means(values) * np.exp(noise))[:, None, :, None])
    )
    logs = np.log(emulator.predict([[30, 0.1]], 2000).draws[0, :, :, 0])
    assert logs.mean(0) == pytest.approx(np.log(30) + 0.1 * DAYS, abs=0.07)
    assert np.cov(logs.T) == pytest.approx(0.04 + 0.01 * np.eye(12), abs=0.017)


def test_waves_find_the_exact_posterior_and_spend_their_runs_near_it():
    waves, found = calibrated(150)
    grid = np.stack(np.meshgrid(np.linspace(35, 70, 150), np.linspace(0.15, 0.25, 150)), -1).reshape(-1, 2)
    weights = np.exp(stats.poisson(means(grid)).logpmf(CASES).sum(1)) * stats.lognorm(1, scale=30).pdf(
        grid[:, 0]
    )
    mean, deviation = np.average(grid, 0, weights), np.sqrt(np.cov(grid.T, aweights=weights).diagonal())
    assert np.abs((found.values[:, 0].mean(0) - mean) / deviation).max() < 0.6
    assert found.values[:, 0].std(0) == pytest.approx(deviation, rel=0.3)
    assert waves.spent == 150 and np.abs((found.waves[-1].values - mean) / deviation).max() < 10
    assert found.waves[-1].prior_left < 0.01 < found.waves[0].prior_left
    assert found.check.agrees and not found.findings


@pytest.mark.parametrize("share", [None, [0.2, 1.0]], ids=["all reported", "share inferred"])
def test_the_likelihood_is_tempered_by_as_much_as_new_runs_are_noisier_than_it_says(share):
    space = inp.ParameterSpace.parse({"start": [190, 210], "growth": [0.1, 0.3]})
    reported = 0.25 if share else 1
    cases = np.random.default_rng(0).poisson(means(np.array([200, 0.2]))) * reported
    read = replace(PROBLEM, space=space), replace(OBSERVED, values=cases[None, :, None] + 0.0)
    model = replace(NO_REPORTING_ERROR, reported_share=share)
    waves = Waves(space, FitSettings(draws=100, model=model), simulate)
    waves.calibrate(300, lambda _: read, checks=False)
    trial = waves._narrowed(waves._fitting(lambda _: read))
    values, random = trial.non_implausible.draws, np.random.default_rng(1)
    for factor in (1, 2):
        runs = random.normal(means(values), factor * np.sqrt(means(values)))
        scores = trial.scores(Runs(Scenarios(values), runs[:, None, :, None]))
        assert best_power([scores]) == pytest.approx(factor**-2, rel=0.4)


def test_a_normal_posterior_widens_by_the_root_of_the_power(monkeypatch):
    monkeypatch.setattr(likelihood, "SPREADS", {1.0: 1.0})
    settings, deviations = FitSettings(draws=400, model=NO_REPORTING_ERROR), []
    for power in (1, 0.25):
        monkeypatch.setattr(history, "best_power", lambda scores, power=power: power)
        found = Waves(PROBLEM.space, settings, simulate).calibrate(40, lambda _: (PROBLEM, OBSERVED))
        deviations.append(found.values[:, 0].std(0))
    assert deviations[1] / deviations[0] == pytest.approx([2, 2], rel=0.15)


def test_a_broken_study_resumes_to_the_same_posterior(tmp_path):
    def breaking(values, wave):
        if wave == 2:
            raise KeyboardInterrupt
        return simulate(values, wave)

    with pytest.raises(KeyboardInterrupt):
        calibrated(50, breaking, tmp_path / "waves.json")
    np.testing.assert_array_equal(
        calibrated(50, record=tmp_path / "waves.json")[1].values, calibrated(50)[1].values
    )


def test_the_check_catches_real_runs_that_miss():
    def changing(values, wave):
        return simulate(values * [2 if len(values) == 4 else 1, 1], wave)

    def relabelled(values, wave):
        return Runs(Scenarios(values), changing(values, wave).outputs)

    found = calibrated(80, relabelled)[1]
    assert not found.check.agrees and "do not trust the draws" in found.findings[0]


MODEL = """
import numpy as np

def run(parameters, seed):
    with open({calls!r}, "a") as calls:
        print(parameters["home"] + parameters["work"], file=calls)
    rate = 0.2 * (parameters["home"] - parameters["work"])
    return {{"cases": np.random.default_rng(seed).poisson(200 * np.exp(rate * np.arange(10)))}}
"""
COMMAND = (
    "calibrate simulator=python simulator.function=model.py:run observed=cases.csv draws=100 model=gp "
    "'simulator.parameters={home:{prior:beta,a:2,b:5},work:[0,1]}' 'simulator.constraints=[\"home + work <= 1\"]'"
)


def test_from_a_simulator_to_a_what_if_by_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL.format(calls=str(tmp_path / "calls")))
    pd.DataFrame({"cases": (200 * np.exp(0.04 * np.arange(10))).round()}).to_csv(
        "cases.csv", index_label="day"
    )

    def calls():
        return np.loadtxt("calls", ndmin=1)

    run(f"{COMMAND} loop.runs=24 check=true")
    assert len(calls()) == 1 and "'cases' is 'cases' on that day" in capsys.readouterr().out
    run(f"{COMMAND} loop.runs=24 train=false")
    assert len(calls()) == 24
    run(f"{COMMAND} loop.runs=40")
    assert len(calls()) == 40 and calls().max() <= 1 and len(pd.read_csv("fit/runs.csv")) == 400
    posterior = pd.read_csv("fit/posterior.csv")
    assert posterior.eval("home - work").median() == pytest.approx(0.2, abs=0.03)
    assert posterior.sum(axis=1).max() <= 1
    assert "What each wave ruled out" in Path("fit/report.html").read_text()

    Path("policies.csv").write_text("work\n0.1\n0.3\n")
    run("predict surrogate=fit posterior=fit scenarios=policies.csv output=p.csv draws=40")
    last = pd.read_csv("p.csv").query("day == 9")
    expected = [(200 * np.exp(1.8 * (posterior["home"] - work))).median() for work in (0.1, 0.3)]
    assert last["median"].tolist() == pytest.approx(expected, rel=0.2)
    assert (pd.read_csv("p_comparison.csv").query("summary == 'sum'")["q95"] < 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("observed=x.csv", "Add surrogate=..., or a simulator"),
        ("observed=x.csv simulator=seir", "how many runs"),
        ("observed=x.csv simulator=seir loop.runs=3", "at least 12"),
        ("observed=x.csv simulator=seir loop.runs=30", "no file x.csv"),
        ("observed=x.csv surrogate=out loop.runs=30", "Leave surrogate out"),
    ],
)
def test_mistakes_end_with_a_message(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=message):
        run(f"calibrate {arguments}")
