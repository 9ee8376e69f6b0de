import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.loop import checkpoint
from inp_lightning.loop.checkpoint import LoopState
from tests.loop.toys import RANGES, TINY, fit, growth_function, outcome, small_seir


class Crash(Exception):
    pass


def test_a_crash_before_any_checkpoint_write_changes_nothing(tmp_path, monkeypatch):
    def run(folder):
        parameters = RANGES | {"rate": [0.0, 0.5]}
        with pytest.warns(inp.UserNotice):
            fit(growth_function(), folder, parameters, budget=6, initial=4, batch_size=2, replicates=2)

    run(tmp_path / "unbroken")
    save, attempts = LoopState.save, []

    def save_every_other_time(state, folder):
        attempts.append(state.rounds_done)
        if len(attempts) % 2:
            raise Crash
        save(state, folder)

    monkeypatch.setattr(LoopState, "save", save_every_other_time)
    for _ in range(12):
        try:
            run(tmp_path / "broken")
            break
        except (Crash, pytest.fail.Exception):
            continue
    assert len(attempts) >= 8
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "unbroken")


def test_a_larger_budget_extends_a_run_and_the_same_one_trains_nothing(tmp_path):
    sizes = {"initial": 2, "batch_size": 1}
    fit(small_seir(), tmp_path / "whole", budget=5, **sizes)
    fit(small_seir(), tmp_path / "parts", budget=3, **sizes)
    assert [each.index for each in fit(small_seir(), tmp_path / "parts", budget=5, **sizes)[1]] == [2, 3]
    assert fit(small_seir(), tmp_path / "parts", budget=5, **sizes)[1] == []
    assert outcome(tmp_path / "parts") == outcome(tmp_path / "whole")


def test_a_changed_model_or_acquisition_keeps_the_runs(tmp_path):
    sizes = {"initial": 2, "batch_size": 1}
    fit(small_seir(), tmp_path, budget=3, **sizes)
    with pytest.warns(inp.UserNotice, match="was lig and is now random"):
        study, _ = fit(small_seir(), tmp_path, budget=4, acquisition="random", **sizes)
    assert list(study.metrics.scenarios) == [2, 3, 4]
    runs = pd.read_csv(tmp_path / "runs.csv")

    with pytest.warns(inp.UserNotice, match=r"model\.width has changed"):
        study, _ = fit(small_seir(), tmp_path, budget=5, model_settings=TINY | {"width": 4}, **sizes)
    assert list(study.metrics.scenarios) == [4, 5]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "runs.csv")[: len(runs)], runs)


def test_extend_trains_on_the_given_scenarios_too(tmp_path):
    study, _ = fit(small_seir(), tmp_path, budget=2)
    known = study.surrogate.trained_values.numpy()
    extended = inp.extend(tmp_path, small_seir(), np.array([[2.22, 0.33], known[0]]))
    np.testing.assert_array_equal(extended.surrogate.trained_values, [*known, [2.22, 0.33]])
    assert list(extended.metrics.scenarios) == [2, 3]


def test_a_newer_or_damaged_checkpoint_is_refused(tmp_path, monkeypatch):
    fit(small_seir(), tmp_path, budget=2)
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 0)
    with pytest.raises(inp.UserError, match="Upgrade"):
        fit(small_seir(), tmp_path, budget=2)
    (tmp_path / checkpoint.FILE_NAME).write_bytes(b"half a file")
    with pytest.raises(inp.UserError, match="damaged"):
        fit(small_seir(), tmp_path, budget=2)
