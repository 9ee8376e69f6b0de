import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.loop.checkpoint import LoopState, runs_spent
from inp_lightning.surrogates.base import ErrorEstimate
from inp_lightning.surrogates.catalogue import MODELS
from tests.loop.toys import (
    RANGES,
    Average,
    Logged,
    fit_cheaply,
    growth_table,
    outcome,
    small_seir,
    some_scenarios,
)

pytestmark = pytest.mark.usefixtures("toys", "no_workers")
HALF_FAILING = RANGES | {"rate": [0.0, 0.7]}
SIZES = {"initial": 4, "batch_size": 3}


def replicates(finished):
    return (~np.isnan(finished.train.outputs).all(axis=(2, 3))).sum(axis=1).tolist()


@pytest.mark.parametrize("offline", [False, True])
def test_the_simulator_is_called_exactly_as_often_as_allowed(tmp_path, offline):
    simulator = Logged(tmp_path / "log")
    for runs in (11, 11, 17):
        study, _ = fit_cheaply(simulator, tmp_path / "out", runs=runs, offline=offline)
        assert len(simulator.calls) == len(set(simulator.calls)) == runs_spent(tmp_path / "out") == runs
        assert study.metrics.simulations.iloc[-1] == runs
        assert len(pd.read_csv(tmp_path / "out" / "runs.csv").query("day == 0")) == runs


@pytest.mark.filterwarnings("ignore::inp_lightning.UserNotice")
@pytest.mark.parametrize("options", [{"offline": True}, SIZES, {"initial": 8, "batch_size": 1}])
def test_failed_runs_count_and_their_retries_do_not(tmp_path, options):
    simulator = Logged(tmp_path / "log", HALF_FAILING)
    _, rounds = fit_cheaply(simulator, tmp_path / "out", runs=20, retries=1, **options)
    assert rounds[-1].failures
    assert len(set(simulator.calls)) == 20 < len(simulator.calls)


@pytest.mark.filterwarnings("ignore::inp_lightning.UserNotice")
def test_a_simulator_that_breaks_ends_the_study_and_its_control_runs_count(tmp_path, monkeypatch):
    simulator, sizes, run = Logged(tmp_path / "log"), {"initial": 4, "batch_size": 4}, Logged.run

    def broken(self, parameters, seed):
        return run(self, parameters, seed) / (1 // (len(self.calls) <= 4))

    with monkeypatch.context() as patch, pytest.raises(inp.UserError, match="now fails"):
        patch.setattr(Logged, "run", broken)
        fit_cheaply(simulator, tmp_path / "out", runs=20, acquisition="random", **sizes)
    study, _ = fit_cheaply(simulator, tmp_path / "out", runs=20, acquisition="random", **sizes)
    assert len(set(simulator.calls)) == 20
    assert study.metrics.simulations.iloc[-1] == 17


def test_a_scenario_gains_replicates_and_keeps_its_place_and_its_runs(tmp_path):
    _, (first, second, third) = fit_cheaply(Logged(tmp_path / "log"), tmp_path / "out", runs=10, **SIZES)
    assert replicates(first) == [1, 1, 1, 1]
    assert sorted(replicates(second)[:4]) == [1, 1, 1, 2]
    assert replicates(second)[4:] == [2]
    assert len(second.added) == 2
    np.testing.assert_array_equal(third.train.scenarios.values[:5], second.train.scenarios.values)
    np.testing.assert_array_equal(third.train.outputs[:4, :1], first.train.outputs)
    np.testing.assert_array_equal(second.holdout[1].scenarios.values, second.train.scenarios.values[4:])


def test_fixed_sets_keep_their_replicates_outside_the_budget(tmp_path):
    _, rounds = fit_cheaply(small_seir(), tmp_path, runs=5)
    assert rounds[-1].simulations == 5
    assert rounds[-1].test.simulation_count == rounds[-1].validation.simulation_count == 15 * 3


@pytest.mark.parametrize("offline", [False, True])
def test_a_small_space_or_a_cap_on_scenarios_sends_the_rest_to_replicates(tmp_path, offline):
    small = Logged(tmp_path / "small.log", {"rate": {"choices": [0.1, 0.2, 0.3]}, "start": [5, 5]})
    options = {"runs": 30, "offline": offline, "acquisition": "space_filling", "workers": 8}
    for name, simulator, budget in (("small", small, None), ("capped", Logged(tmp_path / "log"), 3)):
        _, rounds = fit_cheaply(simulator, tmp_path / name, budget=budget, **options)
        assert (rounds[-1].scenarios, rounds[-1].simulations, len(simulator.calls)) == (3, 30, 30)
        assert offline or [each.simulations for each in rounds] == [8, 16, 24, 30]


@pytest.mark.filterwarnings("ignore::inp_lightning.UserNotice")
@pytest.mark.parametrize("place", [(LoopState, "save"), (Logged, "run")], ids=["checkpoint", "simulation"])
def test_crashes_change_nothing_and_cost_no_run(tmp_path, monkeypatch, place):
    fit_cheaply(Logged(tmp_path / "first.log", HALF_FAILING), tmp_path / "unbroken", runs=13, **SIZES)
    work, attempts, simulator = getattr(*place), [], Logged(tmp_path / "log", HALF_FAILING)

    def every_other_time(*arguments):
        attempts.append(None)
        if len(attempts) % 2 == 0:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(*place, every_other_time)
    for _ in range(30):
        with suppress(KeyboardInterrupt):
            fit_cheaply(simulator, tmp_path / "broken", runs=13, **SIZES)
            break
    assert len(attempts) >= 8
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "unbroken")
    assert len(simulator.calls) == 13


def test_an_extended_study_equals_a_whole_one(tmp_path):
    for name, stages in {"whole": [13], "parts": [7, 13]}.items():
        for runs in stages:
            fit_cheaply(Logged(tmp_path / "log"), tmp_path / name, runs=runs, **SIZES)
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")


def test_a_study_may_change_between_the_two_kinds_of_budget(tmp_path):
    simulator, folder = Logged(tmp_path / "log", replicates=3), tmp_path / "out"
    fit_cheaply(simulator, folder, budget=2, acquisition="random")
    assert len(simulator.calls) == 7  # one repeats a seed, to check it
    _, rounds = fit_cheaply(simulator, folder, runs=9, acquisition="random")
    assert (len(simulator.calls), replicates(rounds[-1])) == (9, [3, 3, 1, 1])
    _, rounds = fit_cheaply(simulator, folder, budget=5, acquisition="random")
    assert replicates(rounds[-1]) == [3, 3, 1, 1, 3]
    with pytest.warns(inp.UserNotice, match="already has 11 runs"):
        assert fit_cheaply(simulator, folder, runs=9, acquisition="random")[1] == []


def test_a_new_model_trains_on_the_same_runs(tmp_path):
    simulator, settings = Logged(tmp_path / "log"), {"schedule": {"epochs": 2}}
    _, before = fit_cheaply(simulator, tmp_path / "out", runs=10, **SIZES)
    with pytest.warns(inp.UserNotice, match="start again"):
        _, after = fit_cheaply(simulator, tmp_path / "out", runs=10, model_settings=settings, **SIZES)
    assert (len(simulator.calls), sorted(replicates(after[-1]))) == (10, sorted(replicates(before[-1])))


def test_a_version_1_checkpoint_gives_every_scenario_its_replicates(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "version_1"
    folder = shutil.copytree(stored, tmp_path / "out")
    assert LoopState.load(folder).known.counts.tolist() == [2, 2, 2, 2]
    simulator = type(small_seir())(replicates=2, horizon=5)
    simulator.protocol = lambda: inp.Protocol()
    settings = {"width": 4, "features": 2, "schedule": {"epochs": 1, "steps_per_epoch": 10}}
    with pytest.warns(inp.UserNotice, match="is now replicating"):
        study, _ = fit_cheaply(simulator, folder, runs=11, batch_size=3, model="np", model_settings=settings)
    assert study.metrics.simulations.tolist() == [6, 8, 11]
    kept, runs = pd.read_csv(stored / "runs.csv"), pd.read_csv(folder / "runs.csv")
    assert len(kept.merge(runs)) == len(kept)


def test_extend_gives_each_row_a_run_within_a_cap(tmp_path):
    simulator, folder = Logged(tmp_path / "log"), tmp_path / "out"
    fit_cheaply(simulator, folder, runs=4)
    rows = np.array([[0.1, 9], [0.2, 9], [0.1, 9]])
    for _ in range(2):
        inp.extend(folder, simulator, rows)
        assert LoopState.load(folder).known.counts[-2:].tolist() == [2, 1]
    inp.extend(folder, simulator, rows, replicates=9, runs=10)
    assert len(simulator.calls) == runs_spent(folder) == 10


@pytest.mark.parametrize("offline", [False, True])
def test_a_table_gives_no_more_runs_than_it_has(tmp_path, offline):
    table = growth_table(some_scenarios(6)).iloc[:-6]
    table.to_csv(tmp_path / "table.csv", index=False)
    simulator = inp.TableSimulator(tmp_path / "table.csv", RANGES)
    _, rounds = fit_cheaply(simulator, tmp_path / "out", runs=8, offline=offline)
    assert rounds[-1].simulations == 8
    with pytest.warns(inp.UserNotice, match="only 11 runs"):
        _, rounds = fit_cheaply(simulator, tmp_path / "out", runs=50, offline=offline)
    assert np.nansum(rounds[-1].train.outputs) == table.cases.sum()


def test_suggested_replicates_join_a_table_and_training_goes_on_warm(tmp_path):
    path, table = tmp_path / "table.csv", growth_table(some_scenarios(5))
    table.to_csv(path, index=False)
    study, _ = fit_cheaply(inp.TableSimulator(path, RANGES), tmp_path / "out", offline=True)
    asked = study.suggest(runs=3, acquisition="replicating")
    assert list(asked) == ["rate", "start", "runs"]
    assert asked.runs.tolist() == [1, 2]
    assert list(study.suggest(2, "random")) == ["rate", "start"]

    again, new = (growth_table([row]) for row in asked[list(RANGES)].to_dict("records"))
    pd.concat([table, again.query("replicate == 0").assign(replicate=2), new]).to_csv(path, index=False)
    study, _ = fit_cheaply(inp.TableSimulator(path, RANGES), tmp_path / "out", offline=True)
    assert study.metrics.simulations.tolist() == [8, 10, 13]


class Estimating(Average):
    """Its error left is one over its scenarios, and its out-of-fold predictions are 7 too high."""

    cross_validates = True

    def condition(self, runs):
        super().condition(runs)
        self.runs = runs

    def out_of_fold(self):
        return inp.Prediction(self.runs.outputs[:, :1].repeat(2, axis=1) + 7), self.runs

    def error_estimate(self):
        error = 1 / len(self.trained_values)
        return ErrorEstimate((error,), error, error / 2)


@pytest.fixture
def fit_estimating(tmp_path, monkeypatch):
    monkeypatch.setitem(MODELS, "estimating", f"{__name__}:Estimating")
    simulator = Logged(tmp_path / "log")
    return lambda **options: (
        fit_cheaply(simulator, tmp_path / "out", model="estimating", acquisition="random", **options)[
            0
        ].metrics
    )


def test_a_target_stops_the_study_and_a_lower_one_goes_on(fit_estimating):
    for _ in range(2):
        with pytest.warns(inp.UserNotice, match="0.143, under the target of 0.2"):
            assert fit_estimating(runs=13, target=0.2, **SIZES).simulations.tolist() == [4, 7]
    with pytest.warns(inp.UserNotice, match="not reached: the estimated error left is 0.0769"):
        assert fit_estimating(runs=13, target=0.01, **SIZES).simulations.tolist() == [4, 7, 10, 13]


def test_a_model_that_cross_validates_trains_once_offline(fit_estimating):
    assert fit_estimating(runs=10, offline=True)[["scenarios", "val_mae"]].to_numpy().tolist() == [[10, 7]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 1}, "loop.runs is 1"),
        ({"runs": 4.5}, "loop.runs is 4.5"),
        ({"runs": 4, "initial": 5}, "less than the 5 runs"),
        ({"target": 10}, "between 0 and 1"),
        ({"target": 0.1}, "model=average does not"),
        ({"target": 0.1, "offline": True}, "loop=active"),
        ({"asynchronous": True}, "loop.runs"),
        ({"run": 4}, "no option 'run'"),
    ],
)
def test_mistakes_are_refused_before_any_run(tmp_path, options, message):
    with pytest.raises(inp.UserError, match=message):
        fit_cheaply(Logged(tmp_path / "log"), tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_no_runs_is_refused_and_not_taken_for_no_limit(tmp_path):
    simulator = Logged(tmp_path / "log")
    with pytest.raises(inp.UserError, match=r"loop\.runs is 0"):
        fit_cheaply(simulator, tmp_path / "out", runs=0)
    assert not simulator.log.exists()


def test_the_run_that_checks_a_design_is_one_of_its_own(tmp_path):
    simulator = Logged(tmp_path / "log")
    design = simulator.space.design(6, seed=7)
    inp.check(simulator, output_dir=tmp_path / "out", design=design)
    assert len(simulator.calls) == 1
    fit_cheaply(simulator, tmp_path / "out", design=design)
    assert len(simulator.calls) == len(design)
