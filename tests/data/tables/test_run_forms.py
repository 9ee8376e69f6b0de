"""Time, run numbers and long tables under other tools' names."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_table import read_run_table
from inp_lightning.errors import UserError
from tests.data.tables.truth import BETAS, CUBE, DAYS, OUTPUTS, run_numbers, tidy


@pytest.fixture
def read(tmp_path):
    """The table that a frame gives once saved, and its notices as one text."""

    def read(frame, parameters=("beta",), index=False, **reading):
        frame.to_csv(tmp_path / "runs.csv", index=index)
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            table = read_run_table(tmp_path / "runs.csv", parameters, Reading(**reading))
        return table, " ".join(str(notice.message) for notice in notices)

    return read


def assert_is_the_truth(table, days=range(DAYS), outputs=OUTPUTS):
    assert (table.problem.days, table.problem.outputs) == (tuple(days), outputs)
    assert_array_equal(table.runs.outputs[np.argsort(table.runs.scenarios.values[:, 0])], CUBE)


TIME_NAMES = [
    *[
        "tick",
        "Ticks",
        "[step]",
        "TimeStep",
        "time_step",
        "Time (days)",
        "time [d]",
        "t_days",
        "sim.time",
        "ti",
    ],
    *["times", "timevec", "generation", "Year", "month", "period", "Zeit", "día", "day_of_sim", "DayNumber"],
    *["step_count", "elapsed_time", "elapsed days", "days_since_start", "time_index", "epiweek", "tt"],
]


@pytest.mark.parametrize("has_runs", [True, False])
@pytest.mark.parametrize("name", TIME_NAMES)
def test_common_names_of_time(read, name, has_runs):
    frame = tidy().assign(day=lambda frame: 2 * frame.day + 10).rename(columns={"day": name})
    table, _ = read(frame if has_runs else frame.drop(columns="replicate"))
    assert_is_the_truth(table, range(10, 10 + 2 * DAYS, 2))


@pytest.mark.parametrize("runs", ["replicate", "k", None])
@pytest.mark.parametrize("name", ["epoch", "x", "Schritt", "iteration", "時間"])
def test_a_column_that_behaves_like_time_is_time_with_a_notice(read, name, runs):
    frame = tidy().rename(columns={"day": name, "replicate": runs or "replicate"})
    table, notices = read(frame if runs else frame.drop(columns="replicate"))
    assert_is_the_truth(table)
    assert f"{name!r} counts up evenly" in notices


@pytest.mark.parametrize("first", [5, 1990, 0.25])
def test_an_unknown_time_that_starts_late_is_never_an_output_unremarked(read, first):
    table, notices = read(tidy().assign(day=lambda frame: frame.day + first).rename(columns={"day": "q"}))
    assert_is_the_truth(table, first + np.arange(DAYS))
    assert "'q'" in notices


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT00:00:00Z"])
def test_any_column_of_dates_is_time(read, form):
    frame = tidy()
    dates = pd.Timestamp("2021-03-10") + pd.to_timedelta(frame.pop("day"), "D")
    table, _ = read(frame.assign(when=dates.dt.strftime(form), written="2024-05-17"))
    assert_is_the_truth(table)
    assert table.problem.start_date == "2021-03-10"


def test_a_second_clock_is_no_output_and_weeks_are_seven_days(read):
    table, _ = read(tidy().assign(year=lambda frame: 2020 + frame.day / 52).rename(columns={"day": "week"}))
    assert_is_the_truth(table)
    assert table.problem.step_days == 7
    assert read(tidy(), step_days=14)[0].problem.step_days == 14


@pytest.mark.parametrize("name", ["time", "peak_day", "steps", "duration", "[step]"])
def test_a_result_that_is_named_like_time_stays_a_result(read, name):
    frame = tidy().query("day == 11").drop(columns="day").rename(columns={"cured": name})
    table, notices = read(frame)
    assert (table.problem.days, table.problem.outputs) == ((0,), ("sick", name))
    assert ("named like time" in notices) == (name not in ("peak_day", "duration"))


def test_named_columns_overrule_the_rule(read):
    frame = tidy().rename(columns={"day": "a", "replicate": "b"}).assign(time=lambda frame: frame.a // 2)
    table, notices = read(frame, time_column="A", replicate_column="b", outputs=OUTPUTS)
    assert_is_the_truth(table)
    assert not notices
    with pytest.raises(UserError, match=r"no column 'c', which simulator.time_column names.*'a'"):
        read(frame, time_column="c")


RUN_NAMES = [
    "sim",
    "Sim_ID",
    "nsim",
    "trial",
    "realisation",
    ".id",
    "[run number]",
    "RunNo",
    "iter",
    "rand_seed",
]


@pytest.mark.parametrize("through_all", [False, True])
@pytest.mark.parametrize("name", [*RUN_NAMES, "Lauf", "k"])
def test_run_numbers_under_any_name(read, name, through_all):
    frame = tidy()
    frame["replicate"] = run_numbers(frame) if through_all else frame.replicate + 1
    table, _ = read(frame.rename(columns={"replicate": name}).sample(frac=1, random_state=0))
    assert_is_the_truth(table)


@pytest.mark.parametrize("name", ["k", "job_ref"])
def test_a_run_number_with_one_run_a_scenario_is_no_output_unremarked(read, name):
    frame = tidy().query("replicate == 0")
    table, notices = read(frame.assign(**{name: run_numbers(frame)}).drop(columns="replicate"))
    assert table.problem.outputs == OUTPUTS or repr(name) in notices


def test_of_several_run_columns_the_one_that_tells_runs_apart_is_used(read):
    table, _ = read(tidy().rename(columns={"replicate": "iteration"}).assign(seed=7, run=1), index=True)
    assert_is_the_truth(table)
    assert "told apart by 'iteration'" in table.understood[1]


def test_a_refusal_names_the_column_in_use_and_the_one_at_fault(read):
    with pytest.raises(UserError, match="told apart by 'seed'"):
        read(tidy().assign(seed=7).drop(columns="replicate"))
    doubled = pd.concat([tidy().assign(gamma=0.5), tidy().assign(gamma=0.7, sick=1)])
    with pytest.raises(UserError, match=r"'gamma'.*list it as one"):
        read(doubled)


@pytest.mark.parametrize("has_runs", [True, False])
@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("variable", "value"),
        ("compartment", "N"),
        ("name", "value"),
        ("Art", "count"),
        ("species", "abundance"),
    ],
)
def test_long_tables(read, names, values, has_runs):
    frame = tidy().melt(["beta", "replicate", "day"], var_name=names, value_name=values)
    table, notices = read(frame if has_runs else frame.drop(columns="replicate"))
    assert_is_the_truth(table)
    assert f"an output for each {names!r}" in notices


def test_outputs_pick_among_a_long_tables_names(read):
    table, _ = read(tidy().melt(["beta", "replicate", "day"]), outputs=["cured"])
    assert_array_equal(table.runs.outputs, CUBE[..., 1:])


def test_text_that_may_name_runs_or_outputs_is_asked_about(read):
    frame = tidy().query("replicate == 0").drop(columns="replicate")
    frame = frame.melt(["beta", "day"], var_name="kind", value_name="people")
    with pytest.raises(UserError, match=r"simulator.names_column=kind.*replicate_column"):
        read(frame)
    assert_array_equal(read(frame, names_column="kind")[0].runs.outputs, CUBE[:, :1])
    assert read(frame, replicate_column="kind")[0].runs.outputs.shape == (len(BETAS), 2, DAYS, 1)


def test_a_fixed_parameter_selects_its_rows_and_needs_no_column(read):
    doubled = pd.concat([tidy().assign(gamma=0.5), tidy().assign(gamma=0.7, sick=1)])
    table, notices = read(doubled, {"beta": None, "gamma": [0.5, 0.5], "size": [9, 9]})
    assert_is_the_truth(table)
    assert "left out" in notices


@pytest.mark.parametrize(
    ("twin", "way"), [("Open", "case"), ("open.", "a trailing point"), ("\uff4fpen", "character width")]
)
def test_labels_that_differ_by_spelling_alone(read, twin, way):
    frame = tidy().assign(policy=lambda frame: np.where(frame.beta > 0.2, twin, "open"))
    with pytest.raises(UserError, match=f"column 'policy'.* by {way} alone"):
        read(frame, ["beta", "policy"])
    long = tidy().rename(columns={"sick": "open", "cured": twin}).melt(["beta", "replicate", "day"])
    with pytest.raises(UserError, match=f"column 'variable'.* by {way} alone"):
        read(long)


def test_times_that_may_be_a_spreadsheets_dates_are_remarked_on(read):
    frame = tidy().assign(day=lambda frame: frame.day + 44265)
    assert "name the column 'date'" in read(frame.rename(columns={"day": "timevec"}))[1]
    assert read(frame.rename(columns={"day": "date"}))[0].problem.start_date == "2021-03-10"


@pytest.mark.parametrize("has_runs", [True, False])
def test_row_names_that_start_again_with_each_run_are_time(read, has_runs):
    frame = tidy().set_index("day").rename_axis(None).drop(columns=[] if has_runs else "replicate")
    assert_is_the_truth(read(frame, index=True)[0])
    assert_is_the_truth(read(frame.set_axis(pd.to_datetime(frame.index, unit="D")), index=True)[0])


def test_curves_with_no_time_at_all_are_remarked_on(read):
    assert (
        "'sick' moves from row to row as a curve does" in read(tidy().drop(columns=["day", "replicate"]))[1]
    )


def test_months_are_their_first_days(read):
    table, _ = read(tidy().assign(day=lambda frame: [f"2021-{day + 1:02}" for day in frame.day]))
    assert_is_the_truth(table, pd.date_range("2021", periods=DAYS, freq="MS").day_of_year - 1)


@pytest.mark.parametrize("word", ["t", "step_", "Week "])
def test_a_column_for_each_time(read, word):
    frame = tidy().pivot(index=["beta", "replicate"], columns="day", values="sick").add_prefix(word)
    table, _ = read(frame.reset_index(), outputs=["sick"])
    assert_array_equal(table.runs.outputs, CUBE[..., :1])
    assert table.problem.step_days == (7 if word == "Week " else None)


@pytest.mark.parametrize("has_runs", [True, False])
def test_time_that_cannot_be_read_becomes_no_run_number_and_no_output(read, has_runs):
    frame = tidy().drop(columns=[] if has_runs else "replicate")
    with pytest.raises(UserError, match="spread over 'day' and 'hour'"):
        read(frame.assign(day=frame.day // 4, hour=frame.day % 4 * 6))
    with pytest.raises(UserError, match="column 'time': '00:00' seems to be a time"):
        read(frame.assign(time=[f"{day:02}:00" for day in frame.day]).drop(columns="day"))


def test_a_long_table_with_numbered_names(read):
    table, _ = read(tidy().rename(columns={"sick": 1, "cured": 2}).melt(["beta", "replicate", "day"]))
    assert_is_the_truth(table, outputs=("variable1", "variable2"))


@pytest.mark.parametrize("has_runs", [True, False])
@pytest.mark.parametrize("name", ["sample", "batch", "age", "period", "trial"])
def test_small_counts_that_are_named_like_labels_stay_results(read, name, has_runs):
    frame = (
        tidy().assign(**{name: lambda frame: frame.sick % 3}).drop(columns=[] if has_runs else "replicate")
    )
    table, notices = read(frame)
    assert table.problem.outputs == (*OUTPUTS, name)
    assert (f"{name!r} is read as an output" in notices) == (name != "age")
    assert_array_equal(table.runs.outputs[..., 2], CUBE[..., 0] % 3)
