"""Which runs a study keeps, pays for and hands to its surrogate, after its simulator or its parameters change."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import inp_lightning as inp
from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.calibration.waves.emulator import single_runs
from inp_lightning.data.runs import Problem
from inp_lightning.data.store import RunStore
from inp_lightning.loop.allocation import Allocation, Budget
from inp_lightning.loop.checkpoint import LoopState, runs_spent
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.sources.source import Source, matched
from inp_lightning.surrogates.stack.sources.pool import SourceDropped
from tests.loop.toys import fit, fit_cheaply, outcome
from tests.surrogates.towns import EachTown, Towns

pytestmark = [
    pytest.mark.usefixtures("toys", "no_workers"),
    pytest.mark.filterwarnings("ignore::inp_lightning.UserNotice"),
]
RANGES = {"rate": [0.0, 0.2], "kind": {"choices": ["a", "b"]}}
SIZES = {"name": "agents", "values": [100, 1000], "costs": [1, 4]}
QUICK = {"model_settings": {"members": 2, "width": 8, "schedule": {"epochs": 1, "steps_per_epoch": 1}}}


class Model(inp.Simulator):
    """Its second output is its own settings, so a run that is taken for another scenario's shows."""

    def __init__(self, parameters=RANGES, edition=1):
        self.space, self.edition, self.calls = inp.ParameterSpace.parse(parameters), edition, []

    def fingerprint(self):
        return {"source": {"model.py": f"edition = {self.edition}"}}

    def run(self, parameters, seed):
        self.calls.append(parameters)
        expected = self.edition * parameters.get("agents", 1000) * np.exp(parameters["rate"] * np.arange(4))
        mark = parameters["rate"] + 10 * "abc".index(parameters["kind"]) + 100 * parameters.get("cut", 0)
        return {"cases": np.random.default_rng(seed).poisson(expected), "mark": np.full(4, 2 + mark)}


def assert_runs_are_of_their_scenarios(folder):
    table = pd.read_csv(folder / "runs.csv")
    expected = 2 + table["rate"] + 10 * table["kind"].map("abc".index) + 100 * table.get("cut", 0)
    np.testing.assert_allclose(table["mark"], expected)
    return table[table["day"] == 0]


@pytest.mark.parametrize(
    "parameters",
    [
        RANGES | {"rate": [0.0, 0.3]},
        RANGES | {"rate": [0.1, 0.2]},
        RANGES | {"rate": 0.1},
        RANGES | {"kind": {"choices": ["c", "b", "a"]}},
        RANGES | {"kind": {"choices": ["c", "b"]}},
        dict(reversed(RANGES.items())),
        {"cut": {"low": 0, "high": 1, "was": 0}} | RANGES,
        {"cut": {"low": 0.5, "high": 1, "was": 0}} | RANGES,
    ],
    ids=str,
)
def test_changed_parameters_keep_every_run_and_pay_only_for_the_rest(parameters, tmp_path):
    fit_cheaply(Model(), tmp_path, runs=8, offline=True)
    changed = Model(parameters)
    _, rounds = fit_cheaply(changed, tmp_path, runs=12, batch_size=4)
    assert len(changed.calls) == 4
    assert (
        len(assert_runs_are_of_their_scenarios(tmp_path))
        == rounds[-1].runs_spent
        == runs_spent(tmp_path)
        == 12
    )
    assert changed.space.contains(rounds[-1].train.scenarios.values).all()
    assert fit_cheaply(changed, tmp_path, runs=12, batch_size=4)[1] == []
    assert len(changed.calls) == 4


def test_runs_come_back_with_their_choice_and_was_is_remembered(tmp_path):
    fit_cheaply(Model(), tmp_path, runs=8, offline=True)
    cut = {"low": 0, "high": 1}
    fit_cheaply(
        Model({"rate": [0, 0.2], "kind": {"choices": ["a"]}, "cut": cut | {"was": 0}}), tmp_path, runs=10
    )
    _, rounds = fit_cheaply(last := Model(RANGES | {"cut": cut}), tmp_path, runs=10)
    assert (last.calls, rounds[-1].simulations) == ([], 10)
    assert_runs_are_of_their_scenarios(tmp_path)


def test_a_change_that_nothing_explains_is_refused_with_its_remedy(tmp_path):
    fit_cheaply(Model(), tmp_path, runs=4, offline=True)
    with pytest.raises(inp.UserError, match=r"simulator\.revised=true"):
        fit_cheaply(Model(edition=2), tmp_path, runs=8)
    with pytest.raises(inp.UserError, match="was:0"):
        fit_cheaply(Model(RANGES | {"cut": [0, 1]}), tmp_path, runs=8)
    with pytest.raises(inp.UserError, match="seed: was 0"):
        fit_cheaply(Model(edition=2), tmp_path, runs=8, revised=True, seed=1)
    with pytest.raises(inp.UserError, match=r"counts the 4 runs.*loop\.runs=16"):
        fit_cheaply(Model(edition=2), tmp_path, runs=4, revised=True)
    assert fit_cheaply(Model(), tmp_path, runs=4, offline=True)[1] == []  # the edit is undone
    with pytest.warns(inp.UserNotice, match="taken to give the results so far at cut=0"):
        fit_cheaply(Model(RANGES | {"cut": {"low": 0, "high": 1, "was": 0}}, edition=2), tmp_path, runs=4)


def test_each_revision_is_a_version_and_a_repeated_command_is_none(tmp_path):
    fit_cheaply(Model(), tmp_path, runs=8, offline=True)
    for edition, revised, runs, calls in [
        (2, True, 12, 4),
        (2, True, 12, 0),
        (2, False, 13, 1),
        (3, True, 16, 3),
    ]:
        _, rounds = fit_cheaply(model := Model(edition=edition), tmp_path, runs=runs, revised=revised)
        assert len(model.calls) == calls
    for _ in range(2):
        fit_cheaply(model, tmp_path, runs=20, revised="new_data")
    table = assert_runs_are_of_their_scenarios(tmp_path)
    assert table.groupby("version").size().to_dict() == {1: 8, 2: 5, 3: 3, 4: 4}
    np.testing.assert_allclose(table.groupby("version")["cases"].mean(), [1000, 2000, 3000, 3000], rtol=0.1)
    train = rounds[-1].train
    assert (train.simulation_count, train.others.simulation_count) == (3, 13)


def test_a_change_that_shows_nowhere_can_be_declared(tmp_path):
    fit_cheaply(Model(), tmp_path, runs=4, offline=True)
    study, _ = fit_cheaply(Model(), tmp_path, runs=8, offline=True, revised=True)
    assert study.surrogate.problem.sources == ("version 1",)
    assert len(study.experience.runs) == 4


@pytest.mark.parametrize("version", ["version_1", "version_2", "version_3"])
def test_a_released_folder_serves_as_a_related_study(version, tmp_path):
    (stored,) = (Path(__file__).parents[1] / "stored" / version).glob("**/store")
    shutil.copytree(stored.parent, old := tmp_path / "old")
    before = {path: path.read_bytes() for path in old.rglob("*") if path.is_file()}
    problem, table = inp.load(old).surrogate.problem, pd.read_csv(old / "runs.csv")

    def model(parameters, seed):
        return {"day": problem.days} | {name: np.arange(len(problem.days)) + 2.0 for name in problem.outputs}

    _, rounds = fit_cheaply(
        model, tmp_path / "new", parameters=problem.space, runs=2, offline=True, related=[old]
    )
    assert np.nansum(rounds[-1].train.others.outputs) >= table[list(problem.outputs)].sum().sum() > 0
    assert {path: path.read_bytes() for path in old.rglob("*") if path.is_file()} == before


def test_a_related_study_and_its_table_give_the_same_runs_for_no_budget(tmp_path):
    fit_cheaply(Model(), tmp_path / "old", runs=6, offline=True)
    fit_cheaply(Model(edition=2), tmp_path / "old", runs=10, offline=True, revised=True)
    found = []
    for index, related in enumerate(["old", "old/runs.csv"]):
        model = Model(edition=3)
        _, rounds = fit_cheaply(
            model, tmp_path / str(index), runs=3, offline=True, related=[tmp_path / related]
        )
        others = rounds[-1].train.others
        found.append(
            sorted(np.c_[others.scenarios.source, others.scenarios.values, others.outputs[:, 0, 0]].tolist())
        )
        assert (len(model.calls), len(others)) == (3, 10)
    np.testing.assert_allclose(*found)


@pytest.mark.parametrize(
    ("related", "message"),
    [("absent", "cannot be read"), ("other.csv", "none of the parameters"), ("out", "this study's own")],
)
def test_a_useless_related_source_is_refused_before_any_run(related, message, tmp_path):
    pd.DataFrame({"beta": [1, 2], "cases": [3, 4]}).to_csv(tmp_path / "other.csv", index=False)
    with pytest.raises(inp.UserError, match=message):
        fit_cheaply(model := Model(), tmp_path / "out", runs=4, related=[tmp_path / related])
    assert not model.calls


def test_a_source_is_matched_by_name_and_day_and_says_what_it_lost():
    space = inp.ParameterSpace.parse({"rate": [0, 1], "cut": [0, 4], "dose": {"low": 0, "high": 1, "was": 1}})
    problem = Problem(space, (0, 1, 2, 3), ("beds", "cases"), start_date="2025-01-02")
    values = np.tile(np.array([[0.0, 7], [20, 7], [40, 7]]), (3, 1, 1, 1))
    settings = {"Rate": [0.5, 1.5, 9.0], "gone": [1, 2, 3]}
    match = matched(Source("old", settings, values, (0, 2, 4), ("Cases", "deaths"), "2024-12-31"), problem)
    assert match.values.tolist() == [[0.5, 2, 1], [1.5, 2, 1]]
    np.testing.assert_array_equal(match.outputs[0, 0], [[np.nan, each] for each in (20, 30, 40, np.nan)])
    assert match.is_guess
    for said in (
        "days 0 to 2, interpolated",
        "lacks 'cut', taken to be '2'",
        "'gone'",
        "'deaths'",
        "1 scenarios far",
    ):
        assert said in match.account


def test_fidelities_share_one_budget_and_resume_alike(tmp_path, monkeypatch):
    def run(folder):
        return fit(model := Model(), folder, runs=7, initial=5, fidelity=SIZES, **QUICK), model

    (study, rounds), model = run(tmp_path / "unbroken")
    sizes = pd.Series([call["agents"] for call in model.calls]).value_counts()
    assert 6 < sizes[1000] + sizes[100] / 4 <= 7 == rounds[-1].runs_spent
    assert study.surrogate.problem.space.names == ["rate", "kind"] == list(study.suggest(1))
    assert rounds[-1].simulations == sizes[1000]
    assert np.nanmin(rounds[-1].train.outputs[..., 0]) > 500
    table = assert_runs_are_of_their_scenarios(tmp_path / "unbroken")
    assert table["agents"].value_counts().to_dict() == sizes.to_dict()

    save = LoopState.save
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            LoopState, "save", lambda state, folder: save(state, folder) or 1 / (1 - state.rounds_done)
        )
        run(tmp_path / "broken")
    run(tmp_path / "broken")
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "unbroken")


def test_a_small_budget_tries_the_cheap_fidelity_too(tmp_path):
    _, rounds = fit(model := Model(), tmp_path, runs=4, fidelity=SIZES, **QUICK)
    assert (rounds[0].train.simulation_count, rounds[0].train.others.simulation_count) == (2, 4)
    assert sum(1 if call["agents"] == 1000 else 0.25 for call in model.calls) <= 4


def test_a_fidelity_that_never_ran_is_not_said_to_be_dropped(tmp_path):
    design = Model().space.design(4, 0)
    with warnings.catch_warnings(action="error", category=SourceDropped):
        study, _ = fit(Model(), tmp_path, design=design, fidelity=SIZES, offline=True, **QUICK)
    assert study.surrogate.source_use().runs == (0,)


def test_costs_are_measured_once_by_runs_that_are_then_used(tmp_path, monkeypatch):
    sizes, options = {"name": "agents", "values": [100, 1000]}, {"runs": 6, "offline": True, **QUICK}
    monkeypatch.setattr(Runner, "seconds", lambda runner, row: 1.0 if row[-1] else 5.0)
    fit(model := Model(), tmp_path, fidelity=sizes, **options)
    assert pd.Series([call["agents"] for call in model.calls]).value_counts().to_dict() == {100: 15, 1000: 3}
    monkeypatch.setattr(Runner, "seconds", lambda runner, row: 1.0)
    assert fit(model, tmp_path, fidelity=sizes, **options)[1] == []
    assert RunStore(tmp_path / "store").read_manifest()["costs"] == {"1000": 1, "100": 0.2}

    table = inp.TableSimulator(tmp_path / "runs.csv", RANGES, fidelity=sizes)
    train = fit_cheaply(table, tmp_path / "table", offline=True)[1][-1].train
    assert (len(train), len(train.others)) == (3, 15)
    related = fit_cheaply(Model(), tmp_path / "new", runs=2, offline=True, related=tmp_path / "runs.csv")[1][
        -1
    ]
    assert sorted(np.bincount(related.train.others.scenarios.source)[1:]) == [3, 15]
    with pytest.warns(inp.UserNotice, match="Only those with agents=1000"):
        assert len(inp.TableSimulator(tmp_path / "runs.csv", RANGES).protocol().pool) == 3


def test_a_fidelity_joins_a_study_and_later_real_runs_are_of_the_target(tmp_path, monkeypatch):
    fit_cheaply(Model(), tmp_path, runs=4, offline=True)
    monkeypatch.setattr(Runner, "seconds", lambda runner, row: 1.0 if row[-1] else 2.0)
    sizes = {"name": "agents", "values": [100, 1000], "was": 1000}
    fit(model := Model(), tmp_path, runs=8, fidelity=sizes, **QUICK)
    assert len(assert_runs_are_of_their_scenarios(tmp_path)) == 4 + len(model.calls)
    assert sum(1 if call["agents"] == 1000 else 0.5 for call in model.calls) <= 4
    with inp.load(tmp_path, plain := Model())._runner("check", None, 0, {}) as runner:
        runner.simulate(np.array([[0.1, 0]]), replicates=1)
    assert {call["agents"] for call in plain.calls} == {1000}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelity": {"name": "agents"}}, "its name and values"),
        ({"fidelity": SIZES | {"values": [1, 1]}}, "different values"),
        ({"fidelity": SIZES | {"costs": [1]}}, "a cost above 0"),
        ({"fidelity": SIZES | {"costs": [4, 1]}}, "no other can cost more"),
        ({"fidelity": SIZES | {"name": "rate"}}, "both a parameter"),
        ({"fidelity": SIZES, "runs": None}, "needs a total cost"),
        ({"fidelity": SIZES, "model": "gp", "model_settings": {}}, "several fidelities"),
        ({"related": 3}, "studies or run tables"),
    ],
)
def test_a_wrong_declaration_costs_nothing(options, message, tmp_path):
    with pytest.raises(inp.UserError, match=message):
        fit(Model(), tmp_path / "out", **{"runs": 8} | options)
    assert not (tmp_path / "out").exists()


@given(st.lists(st.integers(0, 2), max_size=30), st.integers(0, 8))
def test_what_is_affordable_fits_and_the_next_run_would_not(fidelities, runs):
    rows = np.column_stack([np.arange(len(fidelities)), fidelities]).astype(float)
    budget, none = Budget(100, runs, (1.0, 0.1, 0.3)), Allocation.of(rows[:0])
    taken = budget.affordable(Allocation.of(rows), none, none)
    assert budget.cost(taken) <= runs
    assert len(taken) == len(rows) or budget.cost(Allocation.of(rows[: len(taken) + 1])) > runs


def test_calibration_reads_the_runs_that_are_left_after_a_choice_is_gone(tmp_path):
    fit_cheaply(Model(), tmp_path, runs=12, offline=True)
    study, rounds = fit_cheaply(Model(RANGES | {"kind": {"choices": ["c", "b"]}}), tmp_path, runs=14)
    record = TrainingRecord(study.surrogate, tmp_path)
    assert sorted(record.runs.ravel()) == sorted(single_runs(rounds[-1].train)[1].ravel())


@pytest.mark.parametrize("kind", [Towns, EachTown])
def test_a_revision_of_a_simulator_with_covariates_or_places_learns_from_its_old_runs(kind, tmp_path):
    fit_cheaply(kind(days=8), tmp_path, runs=12, offline=True)
    study, _ = fit(kind(days=9), tmp_path, runs=18, initial=5, revised=True, **QUICK)
    use = study.surrogate.source_use()
    assert use.runs == (12,)
    assert use.agreement[0] > 0.8
    assert study.metrics["simulations"].tolist() == [5, 6]
