import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.forecasting.periods import is_level, period_sums
from inp_lightning.forecasting.populations import PopulationTable
from inp_lightning.forecasting.scores import flat_baseline, weighted_interval_score
from tests.forecasting.seasons import PEOPLE, POPULATIONS, SATURDAYS, START, admissions, study, versions, wave

DATE = SATURDAYS[12]
USUAL = {"start_date": START, "populations": POPULATIONS}
HUB = {"target": "wk inc flu hosp", "model_id": "team-model", "samples": 100, "horizons": [-1, 0, 1, 2, 3]}
COLUMNS = [
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("inp_lightning.calibration.observation.discrepancy.MOST_PASSES", 20)


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    folder = tmp_path_factory.mktemp("season")
    made = study(folder).forecast(versions(0.7), [DATE, SATURDAYS[16]], output_dir=folder, **USUAL, **HUB)
    return made, folder


def forecast(data, date=DATE, step_days=7, **options):
    return study(Path("absent"), step_days).forecast(data, date, **USUAL | options)


def medians(table):
    rows = table[(table["output_type_id"] == "0.5") & (table["reference_date"] == DATE)]
    return rows.pivot(index="location", columns="horizon", values="value")


def test_each_region_is_forecast_at_its_own_size_with_late_reports_allowed_for(season):
    found = medians(season[0].table)
    truth = np.outer(list(POPULATIONS.values()), wave(np.arange(11, 16))) / PEOPLE
    assert found.to_numpy() == pytest.approx(truth, rel=0.25)
    assert found.loc[["01", "04"], -1].to_numpy() == pytest.approx(truth[[0, 2], 0], rel=0.08)
    assert season[0].summary()["relative_log_wis"].item() < 0.7


def test_trajectories_have_the_quantiles_and_hang_together(season):
    table = season[0].table.query("reference_date == @DATE and horizon >= 0")
    samples = table[table["output_type"] == "sample"]
    paths = np.log(samples["value"].to_numpy(float)).reshape(3, 4, 100)
    low, high = (
        np.log(table["value"][table["output_type_id"] == level].to_numpy(float)) for level in ("0.1", "0.9")
    )
    inside = (low[:, None] <= paths.reshape(12, -1)) & (paths.reshape(12, -1) <= high[:, None])
    assert inside.mean() == pytest.approx(0.8, abs=0.08)
    assert np.corrcoef(paths[0, 2], paths[0, 3])[0, 1] > 0.6
    assert np.corrcoef(paths[0, 3], paths[2, 3])[0, 1] > 0.2


def test_scores_are_of_the_final_values_and_the_page_has_them(season):
    scores = pd.read_csv(season[1] / "scores.csv", dtype={"location": str})
    final = admissions().set_index(["location", "date"])["admissions"]
    assert len(scores) == 2 * 3 * 5
    assert (
        scores["observed"].tolist()
        == final[zip(scores["location"], scores["target_end_date"], strict=True)].tolist()
    )
    ratio = scores["wis"].sum() / scores["baseline_wis"].sum()
    assert f"WIS is {ratio:.2f} of a flat" in (season[1] / "report.html").read_text()


def test_the_file_is_what_flusight_defines_and_hubdata_reads_it(season, shared_data, tmp_path):
    path, tasks = season[1] / f"{DATE}-team-model.csv", shared_data / "flusight" / "tasks.json"
    table = pd.read_csv(path, dtype=str)
    [task] = [
        each
        for each in json.loads(tasks.read_text())["rounds"][0]["model_tasks"]
        if each["task_ids"]["target"]["optional"] == [HUB["target"]]
    ]
    assert list(table) == COLUMNS and not table.duplicated(COLUMNS[:-1]).any()
    for name, allowed in task["task_ids"].items():
        assert set(table[name]) <= set(map(str, allowed["optional"]))
    ends = pd.to_datetime(table["reference_date"]) + pd.to_timedelta(7 * table["horizon"].astype(int), "D")
    assert (ends == pd.to_datetime(table["target_end_date"])).all() and table["value"].str.isdigit().all()
    levels = list(map(str, task["output_type"]["quantile"]["output_type_id"]["required"]))
    for _, rows in table.query("output_type == 'quantile'").groupby(["location", "horizon"]):
        assert rows["output_type_id"].tolist() == levels and rows["value"].astype(int).is_monotonic_increasing
    rules, samples = (
        task["output_type"]["sample"]["output_type_id_params"],
        table.query("output_type == 'sample'"),
    )
    assert set(samples.groupby(["location", "horizon"]).size()) == {rules["min_samples_per_task"]}
    assert (samples.groupby("output_type_id")[rules["compound_taskid_set"]].nunique() == 1).all(axis=None)
    assert samples["output_type_id"].str.len().max() <= rules["max_length"]

    hubdata = pytest.importorskip("hubdata")
    for target, content in {
        "hub-config/tasks.json": tasks.read_bytes(),
        "hub-config/admin.json": b'{"file_format": ["csv"]}',
        "hub-config/model-metadata-schema.json": b"{}",
        f"model-output/team-model/{path.name}": path.read_bytes(),
    }.items():
        (tmp_path / target).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / target).write_bytes(content)
    read = hubdata.connect_hub(tmp_path).get_dataset().to_table().to_pandas()
    assert set(read["model_id"]) == {"team-model"} and read["location"].tolist() == table["location"].tolist()
    assert read["value"].tolist() == table["value"].astype(float).tolist()


@pytest.mark.parametrize("has_versions", [True, False])
def test_no_later_value_reaches_an_earlier_forecast(has_versions):
    data = versions(0.7) if has_versions else admissions()
    is_later = data["as_of"] > DATE if has_versions else data["date"] >= DATE
    spoilt = data.assign(admissions=np.where(is_later, 9.5 * data["admissions"], data["admissions"]))
    spoilt = pd.concat([spoilt, spoilt[is_later & (data["location"] == "01")].assign(location="05")])
    people = POPULATIONS | {"05": 1000}
    alone = forecast(data[~is_later], samples=5)
    among = forecast(spoilt, [DATE, SATURDAYS[14]], samples=5, populations=people)
    pd.testing.assert_frame_equal(
        alone.table, among.table.query("reference_date == @DATE"), check_dtype=False
    )
    assert not (alone.scores["horizon"] >= 0).any() and len(among.scores) > 12


def test_a_backtest_resumes_and_does_again_only_what_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr("inp_lightning.reporting.forecasts.page.write_forecasts", lambda *_: None)

    def run(data, dates):
        lines = []
        made = forecast(data, dates, output_dir=tmp_path, announce=lines.append, samples=2)
        return made, [line.split()[0] for line in lines[1:]]

    data, dates = admissions(), list(SATURDAYS[[8, 12]])
    first, _ = run(data, dates[0])
    both, done = run(data, dates)
    assert done == ["Kept", "Wrote"]
    pd.testing.assert_frame_equal(first.table, both.table[: len(first.table)])
    pd.testing.assert_frame_equal(first.scores, both.scores[: len(first.scores)])
    data.loc[10, "admissions"] += 1
    assert run(data, dates)[1] == ["Kept", "Wrote"]
    (tmp_path / f"{dates[0]}-inp-lightning.csv").write_text("cut short")
    assert run(data, dates)[1] == ["Wrote", "Kept"]


def test_weeks_forecast_alike_from_daily_steps_daily_counts_and_running_totals():
    weekly = admissions()
    daily = weekly.loc[weekly.index.repeat(7)].reset_index(drop=True)
    day = np.arange(len(daily)) % 7
    daily["date"] = pd.to_datetime(daily["date"]) - pd.to_timedelta(6 - day, "D")
    daily["admissions"] = (daily["admissions"] + day) // 7
    totals = daily.assign(admissions=daily.groupby("location")["admissions"].cumsum())
    expected = medians(forecast(weekly).table).to_numpy()
    for data, options in [(weekly, {"period_days": 7}), (daily, {}), (totals, {"cumulative": True})]:
        found = forecast(data, step_days=1, horizon_days=7, **options)
        assert medians(found.table).to_numpy() == pytest.approx(expected, rel=0.06)


def test_earlier_seasons_are_learnt_from_and_the_season_may_be_overrun():
    now = admissions()
    earlier = admissions(1).assign(
        date=lambda rows: (pd.to_datetime(rows["date"]) - pd.Timedelta(weeks=52)).astype(str)
    )
    with pytest.warns(UserNotice, match="held level"):
        made = forecast(pd.concat([earlier, now]), SATURDAYS[-1])
    assert made.understood[1].endswith("learn from: 1.") and made.table["value"].between(0, 5000).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_date": None}, "Add start_date"),
        ({"date": "2025-11-01"}, "outside the simulator's season"),
        ({"date": "11 January"}, "not a date"),
        ({"date": []}, "reference_date is empty"),
        ({"populations": {"01": 5}}, "no row for '02', '04'"),
        ({"populations": POPULATIONS | {"02": 0}}, "above 0"),
        ({"model_id": "../team-model"}, "one hyphen"),
        ({"horizons": [0.5]}, "whole numbers"),
        ({"horizons": [-30]}, "before the season"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"samples": 10**9}, "at most"),
        ({"horizon_days": 10}, "multiple of 7"),
        ({"output": "deaths"}, "not observed"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(UserError, match=message):
        forecast(admissions(), **options)


def test_populations_are_found_by_any_name_of_a_region():
    table = PopulationTable.read(pd.DataFrame({"code": [1, 2], "state": ["AL", "AK"], "Population": [5, 7]}))
    assert table.of(["02", "01"]).tolist() == table.of(["AK", "AL"]).tolist() == [7, 5]


def test_periods_are_summed_only_where_values_tile_them():
    values, spans = np.array([[1, np.nan, 5, 2, np.nan, 4.0]]), np.array([[1, 1, 2, 1, 1, 2]])
    sums = period_sums(values, np.arange(1, 7), 3, spans)[0]
    np.testing.assert_array_equal(sums, [np.nan, 6, 7, np.nan, 6, np.nan])


def test_wis_is_the_published_one_of_a_real_submission(shared_data):
    rows = pd.read_csv(shared_data / "flusight/2025-01-11-FluSight-ensemble.csv.gz", dtype={"location": str})
    rows = rows.query("horizon >= 0").pivot(
        index=["location", "target_end_date"], columns="output_type_id", values="value"
    )
    final = pd.read_csv(shared_data / "flusight/admissions.csv", dtype={"location": str}, index_col=[0, 1])
    scores = weighted_interval_score(
        rows.to_numpy(), rows.columns.to_numpy(), final["admissions"][rows.index].to_numpy()
    )
    assert scores.mean() == pytest.approx(308.177, abs=0.001)


def test_the_baseline_walks_from_the_last_value_by_past_changes():
    quantiles = flat_baseline(np.array([[10, 13, 10, 13.0]]), np.array([0, 1, 2]), np.array([0.1, 0.5, 0.9]))
    assert quantiles[0].tolist() == [[13, 13, 13], [10, 13, 16], [7, 13, 19]]


def test_policies_become_paired_trajectories(tmp_path):
    heights = {"01": np.linspace(100, 500, 40), "02": np.full(40, 100)}
    posterior = pd.concat(
        pd.DataFrame({"region": name, "height": heights[name], "peak": 16}) for name in ("01", "02")
    )
    study(tmp_path).project(
        {"peak": [14, 18]}, "2024-11-17", posterior, samples=40, output_dir=tmp_path, **USUAL
    )
    table = pd.read_parquet(tmp_path / "2024-11-17-inp-lightning.parquet")
    assert " ".join(table) == (
        "origin_date scenario_id target horizon location age_group output_type output_type_id value run_grouping "
        "stochastic_run"
    )
    assert set(table["scenario_id"]) == {"A-2024-11-17", "B-2024-11-17"} and set(table["horizon"]) == set(
        range(1, 16)
    )
    first = table.query("location == '01' and horizon == 1")
    pairs = first.pivot(index=["run_grouping", "stochastic_run"], columns="scenario_id", values="value")
    assert pairs.mean().to_numpy() == pytest.approx(5 * wave(11, np.array([14, 18])), rel=0.06)
    assert pairs.corr().iloc[0, 1] > 0.9
    alike = study(tmp_path).project({"peak": 14, "height": 200}, "2024-11-17", samples=20, **USUAL)
    shares = alike.groupby("location")["value"].mean() / pd.Series(POPULATIONS)
    assert shares.to_numpy() == pytest.approx(
        [wave(np.arange(11, 26), 14, 200).mean() / PEOPLE] * 3, rel=0.03
    )
    with pytest.raises(UserError, match="must begin one of"):
        study(tmp_path).project({"peak": 14, "height": 200}, "2024-11-16", **USUAL)


def test_a_census_or_a_running_total_is_not_summed():
    curves = wave(np.arange(26))[None]
    assert is_level("icu_beds", curves) and is_level("total_cases", curves.cumsum(1))
    assert not is_level("admissions", curves) and not is_level("total_cases", curves)
