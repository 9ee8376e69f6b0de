import pandas as pd
import pytest
from hydra import compose, initialize_config_dir

from inp_lightning.errors import UserError
from inp_lightning.forecast import main
from inp_lightning.keys import config_folder
from tests.forecasting.seasons import START, study


def run(*overrides):
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        main(
            compose(
                "forecast", ["surrogate=flu", f"start_date={START}", "reference_date=2024-11-17", *overrides]
            )
        )


def test_scenarios_are_written_for_a_scenario_hub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inp_lightning.cli.studies.open_study", lambda config: study(tmp_path))
    (tmp_path / "policies.csv").write_text("peak,height\n14,200\n14,400\n")
    (tmp_path / "people.csv").write_text("location,population\n01,2000000\n")
    run("scenarios=policies.csv", "populations=people.csv", "scenario_ids=[low,high]", "horizons=[4]")
    table = pd.read_parquet(tmp_path / "forecast" / "2024-11-17-inp-lightning.parquet")
    assert len(table) == 600 and set(table["location"]) == {"01"}
    assert table.groupby("scenario_id")["value"].mean().to_dict() == pytest.approx(
        {"low": 410, "high": 810}, rel=0.02
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [([], "Give one of observed"), (["observed=a.csv", "posterior=fit"], "posterior has no effect")],
)
def test_keys_of_the_other_kind_of_hub_are_refused(overrides, message):
    with pytest.raises(UserError, match=message):
        run(*overrides)
