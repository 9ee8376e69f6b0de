"""Periods, steps and running totals in observed files."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.calibration.observation.observations import Readings
from inp_lightning.data.observed.reader import read_observed
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, UserNotice

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

SUNDAY = "2024-01-07"


def problem(outputs="cases", days=range(28), **more):
    return Problem(ParameterSpace.parse({"beta": [0, 1]}), tuple(days), tuple(outputs.split()), **more)


def table(header, times, *columns):
    columns = columns or ([30, 20, 50, 40][: len(times)],)
    return (
        header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(times, *columns, strict=True))
    )


def dates(first, count=3, every=7):
    return pd.date_range(first, periods=count, freq=f"{every}D").strftime("%Y-%m-%d").tolist()


def readings(observed):
    """{(output, first step, last step): value}"""
    spans = None if observed.spans is None else observed.spans[0]
    found = Readings.of(observed.values[0], observed.cumulative, spans)
    steps = [np.flatnonzero(row) // len(observed.cumulative) for row in found.cells.toarray()]
    return {
        (o, at[0], at[-1]): value for o, at, value in zip(found.outputs, steps, found.values, strict=True)
    }


WEEKS = {(0, 0, 6): 30, (0, 7, 13): 20, (0, 14, 20): 50}


@pytest.mark.parametrize("start", [SUNDAY, None])
@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("date,cases", dates("2024-01-13"), {}),
        ("Week Ending Date,weekly_cases", dates("2024-01-13"), {}),
        ("week,NewCases", dates("2024-01-13"), {}),
        ("week_start,cases", dates(SUNDAY), {}),
        ("Week commencing,cases", dates(SUNDAY), {}),
        ("date,cases", dates(SUNDAY), {"period_dated": "start"}),
        ("date,y", dates("2024-01-13"), {"period_days": 7, "columns": {"y": "cases"}}),
        (
            "week_start,week_end,cases",
            [*map(",".join, zip(dates(SUNDAY), dates("2024-01-13"), strict=True))],
            {},
        ),
        ("YEAR,WEEK,cases", ["2024,2", "2024,3", "2024,4"], {}),
        ("MMWR Year,MMWR Week,cases", ["2024,02", "2024,03", "2024,04"], {}),
        ("epiweek,cases", [202402, 202403, 202404], {}),
        ("day,cases", [6, 13, 20], {}),
        ("week,cases", [1, 2, 3], {"step_days": 1}),
    ],
)
def test_weekly_sums(saved, header, times, options, start):
    assert readings(read_observed(saved(table(header, times)), problem(), start, **options)) == WEEKS


@given(st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)))
def test_iso_weeks_are_those_of_the_calendar(tmp_path_factory, date):
    monday, path = date - datetime.timedelta(date.weekday()), tmp_path_factory.mktemp("iso") / "weeks.csv"
    weeks = [(monday + datetime.timedelta(7 * at)).strftime("%G-W%V") for at in range(3)]
    path.write_text(table("year_week,cases", weeks))
    assert readings(read_observed(path, problem(), monday)) == WEEKS


def test_mmwr_weeks_cross_a_year_of_53(saved):
    path = saved(table("year,week,cases", ["2014,52", "2014,53", "2015,1"]))
    assert readings(read_observed(path, problem(), "2014-12-21")) == WEEKS


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("date,cases", ["2024-01-31", "2024-02-29", "2024-03-31"]),
        ("date,cases", ["2024-01-01", "2024-02-01", "2024-03-01"]),
        ("month,cases", ["2024-01", "2024-02", "2024-03"]),
        ("Year,Month,cases", ["2024,Jan", "2024,February", "2024,3"]),
    ],
)
def test_monthly_sums(saved, header, times):
    observed = read_observed(saved(table(header, times)), problem(days=range(100)), "2024-01-01")
    assert readings(observed) == {(0, 0, 30): 30, (0, 31, 59): 20, (0, 60, 90): 50}


def test_a_missing_week_is_a_gap(saved):
    path = saved(table("day,cases", [6, 13, 27]))
    assert readings(read_observed(path, problem())) == {(0, 0, 6): 30, (0, 7, 13): 20, (0, 21, 27): 50}


@pytest.mark.parametrize("options", [{}, {"period_days": 7}, {"period_days": {"cases": 7}}])
def test_a_census_is_no_sum(saved, options):
    path = saved(table("day,cases,icu_beds", [6, 13], [30, 20], [4, 3]))
    observed = read_observed(path, problem("cases icu_beds"), **options)
    assert readings(observed) == {(0, 0, 6): 30, (0, 7, 13): 20, (1, 6, 6): 4, (1, 13, 13): 3}
    assert (
        "'cases', summed over 7 days" in observed.understood
        and "'icu_beds' on that day" in observed.understood
    )


@pytest.mark.parametrize(
    ("shape", "times", "options"),
    [
        ({"days": range(3)}, dates("2024-01-13"), {}),
        ({"step_days": 7}, dates("2024-01-13"), {}),
        ({"step_days": 7}, dates("2024-01-13"), {"start_date": SUNDAY, "period_days": 7}),
        ({}, dates(SUNDAY), {"step_days": 7, "start_date": SUNDAY}),
        ({"days": (0, 7, 14, 21)}, dates(SUNDAY), {}),
        ({"days": (0, 7, 14, 21)}, dates("2024-01-13"), {"step_days": 7, "start_date": SUNDAY}),
        ({"step_days": 30.44}, ["2024-01-01", "2024-02-01", "2024-03-01"], {}),
    ],
)
def test_a_simulator_with_longer_steps_takes_one_value_a_step(saved, shape, times, options):
    observed = read_observed(saved(table("date,cases", times)), problem(**shape), **options)
    assert readings(observed) == {(0, 0, 0): 30, (0, 1, 1): 20, (0, 2, 2): 50}


def test_days_are_added_up_to_a_simulators_weeks(saved):
    counts = np.arange(16)[::-1]
    path = saved(table("date,cases,beds,cum_deaths", dates(SUNDAY, 16, 1), counts, counts, counts.cumsum()))
    found = readings(read_observed(path, problem("cases beds deaths", step_days=7), SUNDAY))
    sums = {(output, week, week): value for output in (0, 2) for week, value in enumerate([84, 35])}
    assert found == sums | {(1, 0, 0): 15, (1, 1, 1): 8, (1, 2, 2): 1}


RISING = np.arange(20, 48) + np.tile([0, 6], 14)
GROWING = (100 * np.exp(0.05 * np.arange(28))).round()
RUNS = {"daily": RISING, "total": RISING.cumsum(), "smooth": GROWING}


def relation(saved, column, values, output, kind, **options):
    path, runs = saved(table(f"day,{column}", range(28), values)), RUNS[kind][None, :, None].astype(float)
    observed = read_observed(path, problem(output), columns={column: output}, runs=runs, **options)
    return "column" if observed.cumulative[0] else "output" if observed.rises else "neither"


@pytest.mark.parametrize(
    ("column", "values", "output", "kind", "options", "only_total"),
    [
        ("cum_cases", RISING.cumsum(), "cum_cases", "total", {"cumulative": True}, "neither"),
        ("cum_cases", RISING.cumsum(), "cum_cases", "total", {"cumulative": False}, "neither"),
        ("TotalCases", RISING.cumsum(), "cumulative_infections", "total", {}, "neither"),
        ("reported", RISING.cumsum(), "cum_cases", "total", {}, "neither"),
        ("deaths", RISING.cumsum(), "deaths", "total", {}, "neither"),
        ("new_cases", GROWING, "cum_cases", "total", {}, "output"),
        ("reported", RISING, "total_cases", "total", {}, "output"),
        ("new_deaths", RISING, "D", "total", {"cumulative_outputs": ["D"]}, "output"),
        ("cases_to_date", RISING.cumsum(), "cases", "daily", {}, "column"),
        ("total_cases", RISING.cumsum(), "cases", "smooth", {}, "column"),
        ("cum_cases", RISING.cumsum(), "total_cases", "daily", {}, "column"),
        ("total_cases", RISING, "cases", "daily", {}, "neither"),
        ("total_patients_hospitalized", GROWING, "in_hospital", "daily", {}, "neither"),
        ("Total ICU", GROWING, "load", "daily", {}, "neither"),
        ("infected", GROWING, "total_infected", "smooth", {}, "neither"),
        ("a", RISING.cumsum(), "cases", "daily", {"cumulative": {"a": True}}, "column"),
    ],
)
def test_either_side_may_be_a_running_total(saved, column, values, output, kind, options, only_total):
    assert relation(saved, column, values, output, kind, **options) == only_total


@pytest.mark.parametrize(
    ("column", "values", "output", "kind", "key"),
    [
        ("cum_deaths", RISING.cumsum(), "deaths", "total", r"cumulative_outputs=\[deaths\]"),
        ("new_deaths", RISING, "D", "total", r"cumulative_outputs=\[D\]"),
        ("total_hospitalized", RISING.cumsum(), "hospital", "daily", "cumulative=false"),
        ("total_load", GROWING, "load", "daily", "cumulative=false"),
        ("cum_cases", RISING, "cases", "daily", "cumulative=false"),
    ],
)
def test_where_name_and_values_disagree_it_asks(saved, column, values, output, kind, key):
    with pytest.raises(UserError, match=key):
        relation(saved, column, values, output, kind)


def test_a_short_total_with_a_plain_name_draws_a_hint_and_fast_growth_none(saved, recwarn):
    read_observed(saved(table("day,cases", range(6), [164, 257, 321, 454, 669, 976])), problem())
    assert not recwarn
    with pytest.warns(UserNotice, match="cumulative=true"):
        read_observed(saved(table("day,cases", range(6), RISING[:6].cumsum())), problem())


def test_new_counts_find_their_total_but_never_a_census(saved):
    assert read_observed(saved("day,new_cases\n1,5\n"), problem("cum_cases")).rises == ("cum_cases",)
    with pytest.raises(UserError, match="unknown output 'new_infected'"):
        read_observed(saved("day,new_infected\n1,5\n"), problem("infected"))


@pytest.mark.parametrize(
    ("content", "outputs", "options", "message"),
    [
        (table("day,y", [6, 13, 20]), "y", {}, "period_days=7.*period_days=1"),
        (table("day,cases", [4, 9, 14]), "cases", {}, "period_days=5"),
        (table("day,daily_cases", [6, 13, 20]), "cases", {}, "period_days=7"),
        (table("day,cases", [0, 7, 14]), "cases", {}, "period_dated=start"),
        (table("date,cases", dates(SUNDAY, 20), range(20)), "cases", {}, "step_days=7.*step_days=1"),
        (table("week,cases", [1, 2, 3]), "cases", {}, "step_days=7"),
        (table("year,week,cases", ["2015,1", "2015,2"]), "cases", {"start_date": "2015-01-01"}, "weeks=iso"),
        (table("year,iso_week,cases", ["2023,52", "2023,53"]), "cases", {}, "row 3.*not among the ISO weeks"),
        (table("day,cases", [1, 2]), "cases", {"period_days": 2.5}, "do not line up"),
        (table("day,cases", [1, 2]), "cases", {"period_days": 0}, "period_days is 0"),
        (table("day,cases", [1, 2]), "cases", {"period_days": {"beds": 7}}, "names 'beds'"),
        (table("day,cases", [1, 2]), "cases", {"cumulative_outputs": "cases"}, "Give a list"),
    ],
)
def test_what_is_unclear_names_its_key(saved, content, outputs, options, message):
    with pytest.raises(UserError, match=message):
        read_observed(saved(content), problem(outputs), **options)


def dated_weeks(output):
    return problem(output, days=(0, 7, 14, 21), start_date=SUNDAY)


@pytest.mark.parametrize(
    ("header", "times", "counts"),
    [
        ("week_ending", dates("2024-01-13"), [28, 14, 49]),
        ("year,week", ["2024,2", "2024,3", "2024,4"], [28, 14, 49]),
        ("date", dates(SUNDAY, 21, 1), np.repeat([4, 2, 7], 7)),
    ],
)
def test_what_is_new_in_a_dated_weekly_step_is_that_weeks_sum(saved, header, times, counts):
    with pytest.warns(UserNotice, match="step_days=1"):
        observed = read_observed(saved(table(f"{header},new_cases", times, counts)), dated_weeks("new_cases"))
    assert readings(observed) == {(0, 0, 0): 28, (0, 1, 1): 14, (0, 2, 2): 49}
    assert any("step_days=1" in notice for notice in observed.notices)


def test_weeks_that_straddle_a_dated_simulators_steps_are_not_assumed_to_be_them(saved):
    with pytest.raises(UserError, match="between them"):
        read_observed(saved(table("week_ending,new_cases", dates("2024-01-10"))), dated_weeks("new_cases"))


def test_a_dated_weekly_step_can_be_said_to_be_one_day(saved):
    path = saved(table("date,new_cases", dates(SUNDAY, 21, 1), np.repeat([4, 2, 7], 7)))
    found = readings(read_observed(path, dated_weeks("new_cases"), step_days=1))
    assert found == {(0, 0, 0): 4, (0, 1, 1): 2, (0, 2, 2): 7}


@pytest.mark.parametrize(
    ("options", "message"), [({}, "between them.*step_days=7"), ({"step_days": 30}, "have dates")]
)
def test_rows_that_miss_a_dated_simulators_days_are_explained(saved, options, message):
    with pytest.raises(UserError, match=message):
        read_observed(saved(table("date,beds", dates("2024-01-13"))), dated_weeks("beds"), **options)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("date"),
        lambda frame: frame.set_index("date", drop=False),
        lambda frame: frame.set_index("date").rename_axis(None),
        lambda frame: frame.iloc[::-1].astype(object),
    ],
)
def test_a_dataframe_reads_as_its_file_does(arrange):
    frame = pd.DataFrame({"date": pd.to_datetime(dates("2024-01-13", 4)), "cases": [30, 20, 50, np.nan]})
    assert readings(read_observed(arrange(frame), problem(), SUNDAY)) == WEEKS
