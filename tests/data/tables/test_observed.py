import numpy as np
import pytest
from numpy.testing import assert_array_equal

from inp_lightning.data.observed.reader import read_observed
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, UserNotice

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

SPACE = ParameterSpace.parse({"beta": [0, 1]})
PROBLEM = Problem(SPACE, (1, 2, 3, 4), ("new_cases", "deaths"))
GAP = np.nan


def cases(observed):
    return observed.values[..., 0]


def test_days_match_by_number_and_gaps_are_masked(saved):
    observed = read_observed(saved("day,New Cases\n4,7\n1,0\n3,NA\n9,1\n"), PROBLEM)
    assert (observed.regions, observed.cumulative, observed.population) == (("",), (False, False), None)
    assert_array_equal(observed.values[0].T, [[0, GAP, GAP, 7], [GAP] * 4])


@pytest.mark.parametrize(
    "date", ["2020-06-23", "23/06/2020", "6/23/20", "23.06.2020", "23 Jun 2020", '"June 23, 2020"', "44005"]
)
def test_dates_count_from_day_zero(saved, date):
    observed = read_observed(saved(f"date,new_cases\n{date},5\n"), PROBLEM, "2020-06-21")
    assert_array_equal(cases(observed), [[GAP, 5, GAP, GAP]])


def test_without_a_start_date_the_first_date_is_the_first_day(saved):
    with pytest.warns(UserNotice, match="2020-06-22, is taken as day 1"):
        observed = read_observed(saved(",new_cases\n2020-06-24,6\n2020-06-22,5\n"), PROBLEM)
    assert observed.start_date == "2020-06-21"
    assert_array_equal(cases(observed), [[5, GAP, 6, GAP]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cumulative_new_cases", {}),
        ("cum_cases", {}),
        ("total_reported", {"columns": {"total_reported": "new_cases"}}),
        ("new_cases", {"cumulative": True}),
    ],
)
def test_totals_lose_their_baseline_and_keep_their_corrections(saved, name, options):
    with pytest.warns(UserNotice, match="row 4.*falls"):
        observed = read_observed(saved(f"day,{name}\n0,100\n1,110\n2,108\n4,130\n"), PROBLEM, **options)
    assert observed.cumulative == (True, False)
    assert_array_equal(cases(observed), [[10, 8, GAP, 30]])


@pytest.mark.parametrize(
    ("rows", "message", "first"),
    [("-1,100\n1,120\n", "interpolated", 10), ("1,5000\n2,5010\n", "starts high", 5000)],
)
def test_an_uncertain_baseline_is_announced(saved, rows, message, first):
    with pytest.warns(UserNotice, match=message):
        assert cases(read_observed(saved("day,cumulative_cases\n" + rows), PROBLEM))[0, 0] == first


def test_an_output_that_is_itself_a_total_is_left_alone(saved):
    observed = read_observed(saved("day,cum_deaths\n0,5\n1,7\n"), Problem(SPACE, (1,), ("cum_deaths",)))
    assert (observed.cumulative, observed.values.item()) == ((False,), 7)


def test_regions_and_populations(saved):
    path = saved("region,population,day,new_cases\nb,20,1,1\nNA,10,2,2\nb,,2,3\nlate,5,9,1\n")
    observed = read_observed(path, PROBLEM)
    assert (observed.regions, observed.population.tolist()) == (("NA", "b"), [10, 20])
    assert_array_equal(cases(observed)[:, :2], [[GAP, 2], [1, 3]])


def test_one_column_per_date(saved):
    path = saved("FIPS,Lat,6/21/20,6/22/20,6/23/20\n6001.0,37.6,4,6,\n")
    observed = read_observed(path, PROBLEM, "2020-06-21", {"values": "new_cases"}, cumulative=True)
    assert observed.regions == ("06001",)
    assert_array_equal(cases(observed), [[2, GAP, GAP, GAP]])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("day,new_cases\n50,1\n", {}, "days 1 to 4.*covers days 50 to 50"),
        ("day,new_cases,deths\n1,1,1\n", {}, "unknown output 'deths'"),
        ("day,a\n1,1\n", {"columns": {"a": "icu"}}, "unknown output 'icu'"),
        ("new_cases\n1\n2\n", {}, "no column 'day' or 'date'"),
        ("day,new_cases\n1,1\n1,2\n", {}, "rows 2 and 3"),
        ("day,population,new_cases\n1,10,1\n2,20,2\n", {}, "row 2.*differs from the population"),
        ("region,6/21/20,6/22/20\na,1,2\n", {}, "Say which"),
        ("region,6/30/20,6/31/20\na,1,2\n", {"columns": {"values": "deaths"}}, "'6/31/20' is not a date"),
        ("day,new_cases\n1,1\n", {"start_date": "June"}, "not a date"),
    ],
)
def test_faults(saved, content, options, message):
    with pytest.raises(UserError, match=message):
        read_observed(saved(content), PROBLEM, **options)


@pytest.mark.parametrize(
    ("name", "columns", "region_count"),
    [("metro_cases_2020", {"cumulative_cases": "infections"}, 15), ("california_cases_wide", None, 58)],
)
def test_published_counts(shared_data, name, columns, region_count):
    problem = Problem(SPACE, tuple(range(1, 29)), ("infections",))
    observed = read_observed(shared_data / "observed" / f"{name}.csv", problem, "2020-06-21", columns)
    assert (observed.values.shape, observed.cumulative) == ((region_count, 28, 1), (True,))
    assert np.isfinite(observed.values).all()
