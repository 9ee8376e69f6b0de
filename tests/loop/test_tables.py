import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.loop.candidates import among
from tests.loop.toys import RANGES, fit, growth_table, outcome, some_scenarios


def fit_table(path, folder, parameters=RANGES, **options):
    return fit(inp.TableSimulator(path, parameters), folder, offline=True, **options)


def test_offline_trains_once_with_a_model_that_cross_validates(tmp_path):
    growth_table(some_scenarios(14)).to_csv(tmp_path / "table.csv", index=False)
    study, (only,) = fit_table(tmp_path / "table.csv", tmp_path / "out", budget=10)
    prediction, runs = only.holdout
    assert len(runs) == len(only.train) == 10
    assert study.metrics.val_mae[0] == pytest.approx(
        np.abs(prediction.median[:, None] - runs.outputs).mean(), rel=1e-4
    )


def test_offline_otherwise_holds_some_out_and_then_trains_on_the_first_rows(tmp_path):
    scenarios = some_scenarios(14)
    growth_table(scenarios).to_csv(tmp_path / "table.csv", index=False)
    study, (first, last) = fit_table(
        tmp_path / "table.csv", tmp_path / "out", budget=10, model="gp", model_settings={}
    )
    assert list(study.metrics.scenarios) == [8, 10]
    assert not among(last.holdout[1].scenarios.values, first.train.scenarios.values).any()
    trained = np.sort(last.train.scenarios.values[:, 0])
    np.testing.assert_allclose(trained, sorted(scenario["rate"] for scenario in scenarios[:10]))


@pytest.mark.parametrize("table_name", ["table.csv", "out/runs.csv"])
def test_ask_and_tell(tmp_path, table_name):
    path, folder = tmp_path / table_name, tmp_path / "out"
    folder.mkdir()
    table = growth_table(some_scenarios(5))
    table.to_csv(path, index=False)
    study, _ = fit_table(path, folder, list(RANGES))

    asked = study.suggest(3)
    told = pd.concat([table, growth_table(asked.to_dict("records"))])
    told.sample(frac=1, random_state=0).to_csv(path, index=False)
    study, (finished,) = fit_table(path, folder, list(RANGES))
    assert list(study.metrics.scenarios) == [5, 8]
    np.testing.assert_allclose(np.sort(finished.added[:, 0]), np.sort(asked.rate))
    assert len(pd.read_csv(path)) == len(told)


def test_corrected_rows_start_training_again(tmp_path):
    path, table = tmp_path / "table.csv", growth_table(some_scenarios(5))
    table.to_csv(path, index=False)
    fit_table(path, tmp_path / "out")
    table.loc[0, "cases"] = 999
    table.to_csv(path, index=False)
    with pytest.warns(inp.UserNotice, match="Earlier runs"):
        study, rounds = fit_table(path, tmp_path / "out")
    assert list(study.metrics.scenarios) == [5]
    assert rounds[-1].train.outputs.max() == 999


def test_shuffled_rows_give_the_same_surrogate(tmp_path):
    table = growth_table(some_scenarios(5))
    for name, rows in {"clean": table, "shuffled": table.sample(frac=1, random_state=0)}.items():
        rows.to_csv(tmp_path / "table.csv", index=False)
        fit_table(tmp_path / "table.csv", tmp_path / name)
    assert outcome(tmp_path / "shuffled") == outcome(tmp_path / "clean")
