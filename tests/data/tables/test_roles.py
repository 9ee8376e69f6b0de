"""Every column has a role and a key, and the columns of time must agree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import inp_lightning as inp
from inp_lightning.data.reading.scenarios import read_scenarios
from tests.data.tables.truth import BETAS, CUBE, DAYS, OUTPUTS, tidy

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


@pytest.fixture
def read(tmp_path):
    def read(frame, parameters=("beta",), header=True, **reading):
        frame.to_csv(tmp_path / "runs.csv", index=False, header=header)
        return inp.TableSimulator(tmp_path / "runs.csv", parameters, **reading)

    return read


def dates(frame, start="2020-12-26", step=1):
    return pd.Timestamp(start) + pd.to_timedelta(step * frame.day, "D")


def assert_is_the_truth(table, days=range(DAYS), start_date=None):
    assert (table.days, table.problem.start_date, table.outputs) == (tuple(days), start_date, OUTPUTS)
    assert_array_equal(table.recorded(np.array(BETAS)[:, None]).outputs, CUBE)


def test_every_column_is_listed(read, tmp_path):
    pd.DataFrame({"scenario": range(4), "beta": BETAS, "author": "a"}).to_csv(
        tmp_path / "design.csv", index=False
    )
    frame = tidy().assign(date=dates, scenario=lambda rows: rows.pop("beta").map(BETAS.index), spare=1.5)
    frame = frame.melt([name for name in frame if name not in OUTPUTS])
    table = read(frame, design=tmp_path / "design.csv", unused_columns=["Spare"])
    assert table.understood[1].endswith(
        "from the column 'day', dated by 'date'. Runs: 12 in 4 scenarios, told apart by 'replicate'."
    )
    assert table.understood[2] == (
        "Outputs (2): 'sick', 'cured'. Named by: 'variable'. Values from: 'value'. Linked by: 'scenario'. "
        "Not learned: 'spare', 'author'."
    )
    with pytest.raises(inp.UserError, match=r"no column 'other', which simulator\.unused_columns names"):
        read(tidy(), unused_columns=["other"])


def test_a_setting_in_a_table_by_place_is_remarked_on(read):
    frame = pd.concat([tidy().assign(node="a"), tidy().assign(node="b", sick=3)]).assign(size=500)
    with pytest.warns(inp.UserNotice, match="'size' is read as an output, but is the same in every row"):
        read(frame)


def test_a_file_with_no_header_takes_names_from_a_key(read):
    with pytest.raises(inp.UserError, match=r"no header.*simulator\.columns"):
        read(tidy(), header=False)
    assert_is_the_truth(read(tidy(), header=False, columns=list(tidy())))


def test_values_beat_names(read):
    frame = tidy()
    assert_is_the_truth(read(frame.assign(date=dates, day=dates(frame).dt.day)), start_date="2020-12-26")
    assert_is_the_truth(read(frame.assign(step=frame.day, day=dates(frame).dt.day)))
    assert_is_the_truth(read(frame.assign(date="2024-05-17").rename(columns={"day": "x"})))
    released = dates(frame, step=7) + pd.to_timedelta(frame.day**2 % 5, "D")
    assert_is_the_truth(read(frame.assign(release_date=released).rename(columns={"day": "week"})))


@pytest.mark.parametrize("start", ["2020-11-30", "2021-11-29"])
def test_weeks_run_on_over_new_year_whether_it_has_52_or_53(read, start):
    calendar = dates(tidy(), start, 7).dt.isocalendar()
    table = read(tidy().drop(columns="day").assign(year=calendar.year, week=calendar.week))
    assert_is_the_truth(table, calendar.week[0] + np.arange(DAYS))
    assert table.problem.step_days == 7


def test_a_calendar_in_parts(read):
    date = dates(tidy()).dt
    assert_is_the_truth(read(tidy().assign(year=date.year, day=date.day_of_year)), start_date="2020-12-26")
    frame = tidy().assign(year=date.year, month=date.month, day=date.day)
    assert_is_the_truth(read(frame), start_date="2020-12-26")
    date = dates(tidy(), "2021-03-26").dt
    with pytest.raises(inp.UserError, match="spread over 'month' and 'day', with no year"):
        read(tidy().assign(month=date.month, day=date.day))


def test_columns_of_time_that_disagree_are_asked_about(read):
    frame = tidy().assign(date=dates(tidy(), step=7))
    with pytest.raises(inp.UserError, match=r"'day' and 'date' disagree.*simulator\.time_column"):
        read(frame)
    assert_is_the_truth(read(frame, time_column="date"), range(0, 7 * DAYS, 7), "2020-12-26")
    assert_is_the_truth(read(frame, time_column="day"))
    with pytest.warns(inp.UserNotice, match="'begins' is read as time, and 'ends'"):
        read(
            tidy()
            .assign(begins=dates(tidy(), step=7), ends=dates(tidy(), "2021-01-01", 7))
            .drop(columns="day")
        )


@pytest.mark.filterwarnings("error")
def test_parts_of_days_agree_with_their_dates(read):
    frame = tidy().assign(day=lambda rows: 1.5 * rows.day)
    assert_is_the_truth(read(frame.assign(when=dates)), 1.5 * np.arange(DAYS), "2020-12-26")
    assert_is_the_truth(read(frame.assign(date=dates(frame).dt.date)), 1.5 * np.arange(DAYS))


def test_a_week_that_starts_again_with_no_year_is_asked_about(read):
    frame = tidy().assign(week=lambda rows: (rows.day + 46) % 52 + 1).drop(columns="day")
    with pytest.raises(inp.UserError, match=r"'week' falls from 52 to 1.*simulator\.time_column"):
        read(frame)


def test_schedules_and_vectors_have_a_column_for_each_value(read, tmp_path):
    frame = tidy().assign(
        contact_0=0.5, contact_14=lambda rows: rows.beta, t_0=1, t_1=lambda rows: rows.pop("beta")
    )
    specs = {"contact": {"low": 0, "high": 1, "changes": [0, 14]}, "t": {"low": 0, "high": 1, "shape": 2}}
    table = read(frame, specs)
    assert table.outputs == OUTPUTS and list(table.space.schedules) == ["contact"]
    assert_array_equal(table.run({"contact": [0.5, 0.2], "t": [1, 0.2]}, 1), CUBE[1, 1])
    assert_array_equal(read_scenarios(tmp_path / "runs.csv", table.space)[-1], [0.5, 0.4, 1, 0.4])
