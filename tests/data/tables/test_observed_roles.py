"""Columns of time and of version, cells that are no plain numbers, and files made at random."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.calibration.observed_files import OUTCOMES, is_right, outcome, write_case
from inp_lightning.data.observed.reader import read_observed
from inp_lightning.errors import UserError, UserNotice
from tests.data.tables.test_observed_periods import SUNDAY, WEEKS, dates, problem, readings, table

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

ENDS, STARTS, FRIDAYS_AFTER = dates("2024-01-13"), dates(SUNDAY), dates("2024-01-19")
COUNTS, SHARES = np.arange(28.0)[None, :, None], np.linspace(0, 0.5, 28)[None, :, None]
GAP = np.nan


def frame(**columns):
    return pd.DataFrame({"cases": [30, 20, 50]} | columns)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"as_of": FRIDAYS_AFTER, "date": ENDS}, {}),
        ({"report_date": FRIDAYS_AFTER, "year": 2024, "week": [2, 3, 4]}, {}),
        ({"report_date": ENDS, "year": 2024, "week": [2, 3, 4]}, {}),
        ({"date": "2024-06-01", "week_ending": ENDS}, {}),
        ({"date": STARTS, "week": [2, 3, 4]}, {}),
        ({"date": dates("2024-01-10"), "epiweek": [202402, 202403, 202404]}, {}),
        ({"date": ENDS, "week": [21, 22, 23]}, {}),
        ({"from": STARTS, "to": ENDS}, {}),
        ({"start": STARTS, "end": dates("2024-01-14")}, {}),
        ({"season": "2023/24", "week": [2, 3, 4]}, {}),
        ({"date": FRIDAYS_AFTER, "onset": ENDS}, {"time_column": "onset"}),
        ({"date": FRIDAYS_AFTER, "year": 2024, "week": [2, 3, 4]}, {"time_column": "week"}),
        ({"as_of": ENDS, "date": FRIDAYS_AFTER}, {"time_column": "as_of"}),
    ],
)
def test_columns_of_time_settle_each_other(columns, options):
    assert readings(read_observed(frame(**columns), problem(), SUNDAY, **options)) == WEEKS


@pytest.mark.parametrize(
    ("columns", "key"),
    [
        ({"date": FRIDAYS_AFTER, "onset": ENDS}, "time_column=onset"),
        ({"date": FRIDAYS_AFTER, "year": 2024, "week": [2, 3, 4]}, "time_column=week"),
        ({"date": FRIDAYS_AFTER, "week": [2, 3, 4]}, "time_column=week"),
        ({"date": FRIDAYS_AFTER, "week": [0, 1, 2]}, "time_column=week"),
        ({"as_of": ENDS, "date": FRIDAYS_AFTER}, "time_column=as_of"),
        ({"day": [0, 9, 4], "date": ENDS}, "time_column=day"),
        ({"date": dates("2024-01-15")}, "period_dated=start"),
        ({"date": dates("2015-01-04"), "year": 2015, "week": [1, 2, 3]}, "weeks=iso"),
        ({"day": 0, "trust": list("abc")}, "region_column=trust"),
        ({"date": ENDS[:1] + ENDS[:2], "report_date": FRIDAYS_AFTER}, "version_column=report_date"),
    ],
)
def test_what_the_values_leave_open_is_asked(columns, key):
    with pytest.raises(UserError, match=key):
        read_observed(frame(**columns), problem(), SUNDAY)


def test_a_census_stays_on_its_date_within_a_week():
    beds = pd.DataFrame({"date": STARTS, "year": 2024, "week": [2, 3, 4], "beds": [3, 4, 5]})
    assert readings(read_observed(beds, problem("beds"), SUNDAY)) == {
        (0, 0, 0): 3,
        (0, 7, 7): 4,
        (0, 14, 14): 5,
    }


@pytest.mark.parametrize(
    ("start", "years", "weeks"),
    [
        ("2021-12-20", [2021, 2022, 2022], [51, 52, 1]),
        ("2024-12-23", [2024, 2024, 2025], [52, 1, 2]),
        ("2024-12-23", [2024, 2024, 2024], [52, 1, 2]),
    ],
)
def test_a_week_finds_its_own_year(start, years, weeks):
    assert readings(read_observed(frame(year=years, iso_week=weeks), problem(), start)) == WEEKS


def test_every_column_is_listed_and_a_key_sets_each_role():
    columns = frame(when=ENDS, trust="a", people=100, pulled=FRIDAYS_AFTER, state="x", beds=4)
    keys = {"region_column": "trust", "population_column": "people", "version_column": "pulled"}
    observed = read_observed(columns, problem(), SUNDAY, **keys)
    assert (observed.regions, observed.population.tolist(), observed.version) == (("a",), [100], "2024-02-02")
    assert observed.understood.endswith(
        "Columns: 'cases' is observed; 'when' is the time; 'trust' is the region; 'people' is the population; "
        "'pulled' is the version; 'state', 'beds' are unused."
    )


def change_log(shares, seed=0, weeks=12):
    """Each week is published a day after its end, and then weekly, at each region's `shares` of its final value."""
    final = np.random.default_rng(seed).integers(500, 1500, (len(shares), weeks))
    rows = [
        (date + pd.Timedelta(days=1 + 7 * age), f"{region:02}", date, round(final[region, week] * share))
        for week, date in enumerate(pd.date_range("2024-01-13", periods=weeks, freq="7D"))
        for region, own in enumerate(shares)
        for age, share in enumerate([*own, 1])
    ]
    return pd.DataFrame(rows, columns=["as_of", "location", "date", "cases"]), final


WEEKLY = problem(days=range(12), step_days=7)


def test_completeness_by_age_and_region_is_learnt():
    log, final = change_log([(0.5, 0.8), (0.9, 1.0), (0.7, 0.9)])
    observed = read_observed(log, WEEKLY, SUNDAY, as_of="2024-03-31")
    assert observed.regions == ("00", "01", "02") and observed.version == "2024-03-31"
    assert_allclose(observed.completeness[:, -3:, 0], [[1, 0.8, 0.5], [1, 1, 0.9], [1, 0.9, 0.7]], atol=0.005)
    assert_allclose((observed.values / observed.completeness)[..., 0], final, rtol=0.01)
    assert observed.completeness_sd.max() < 0.01


def test_no_later_version_reaches_an_earlier_date():
    log, _ = change_log([(0.5, 0.8), (0.9, 1.0)])
    is_later = log["as_of"] > "2024-03-03"
    one, other = (
        read_observed(each, WEEKLY, SUNDAY, as_of="2024-03-03")
        for each in (
            log[~is_later],
            log.assign(cases=log["cases"].where(~is_later, 7)).sample(frac=1, random_state=0),
        )
    )
    for name in ("values", "completeness", "completeness_sd"):
        assert_allclose(getattr(one, name), getattr(other, name))


def test_a_recount_of_all_weeks_is_no_late_report():
    first = pd.DataFrame(
        {"date": dates("2024-01-13", 10), "cases": 100 * np.arange(1, 11), "as_of": "2024-03-20"}
    )
    both = pd.concat([first, first.assign(cases=2 * first["cases"], as_of="2024-03-27")])
    observed = read_observed(both, WEEKLY, SUNDAY)
    assert observed.values[0, 0, 0] == 200 and observed.completeness is None


def test_an_empty_value_withdraws_a_week():
    log = pd.concat(
        [frame(date=ENDS, as_of="2024-02-01"), frame(date=ENDS, as_of="2024-02-08", cases=[31, None, 50])]
    )
    earlier, later = (
        read_observed(log, WEEKLY, SUNDAY, as_of=date).values[0, :3, 0] for date in ("2024-02-07", None)
    )
    assert_array_equal([earlier, later], [[30, 20, 50], [31, GAP, 50]])


def test_versions_may_be_dated_by_a_spreadsheets_numbers():
    log = pd.concat([frame(date=ENDS, as_of=45323), frame(date=ENDS, as_of=45330)])
    assert read_observed(log, WEEKLY, SUNDAY).version == "2024-02-08"


def test_without_versions_as_of_drops_the_weeks_that_had_not_ended():
    assert len(readings(read_observed(frame(week_start=STARTS), problem(), SUNDAY, as_of="2024-01-26"))) == 2


def test_flusight_reads_as_its_protocol_says(shared_data):
    path = shared_data / "flusight" / "admissions_as_of.csv.gz"
    log = pd.read_csv(path, dtype={"location": str})
    known = log[log.as_of <= "2025-01-11"].drop_duplicates(["location", "date"], keep="last")
    wanted = known[known.date >= "2024-09-01"].pivot(index="location", columns="date", values="admissions")
    observed = read_observed(
        path, problem("admissions", range(18), step_days=7), "2024-09-01", as_of="2025-01-11"
    )
    assert observed.regions == tuple(wanted.index)
    assert_array_equal(observed.values[..., 0], wanted)


@pytest.mark.parametrize(
    ("cell", "other", "bounds"),
    [
        ("<5", 7, (0, 4)),
        ("< 5", 0, (1, 4)),
        ("\u22645", 7, (0, 5)),
        ("1-4", 7, (1, 4)),
        ("10 to 19", 7, (10, 19)),
        (">100", 7, (101, np.inf)),
        ("100+", 7, (100, np.inf)),
        ("<0.5", 7.5, (0, 0.5)),
        ("*", 5, (0, 4)),
    ],
)
def test_a_cell_may_give_bounds(saved, cell, other, bounds):
    observed = read_observed(saved(table("day,cases", [0, 1], [cell, other])), problem())
    assert_array_equal(
        [observed.lower[0, :2, 0], observed.upper[0, :2, 0]], np.transpose([bounds, (GAP, GAP)])
    )


def test_bounds_may_stand_in_a_column_per_day(saved):
    observed = read_observed(saved("region,2024-01-07,2024-01-08\na,<5,6\nb,9,<5\n"), problem(), SUNDAY)
    assert_array_equal(observed.upper[:, :2, 0], [[4, GAP], [GAP, 4]])


@pytest.mark.parametrize(
    ("cell", "options", "value", "notice"),
    [
        (-99, {}, GAP, "code for a gap"),
        (9999, {}, GAP, "code for a gap"),
        (-3, {}, -3, "below zero"),
        (-99, {"missing_values": []}, -99, "below zero"),
    ],
)
def test_a_value_that_no_run_could_give_is_named(cell, options, value, notice):
    with pytest.warns(UserNotice, match=f"row 2.*{notice}"):
        observed = read_observed(frame(day=range(3), cases=[5, cell, 6]), problem(), runs=COUNTS, **options)
    assert_array_equal(observed.values[0, :3, 0], [5, value, 6])


@pytest.mark.parametrize(
    ("name", "cell", "value"), [("share", "20%", 0.2), ("pct", 20, 0.2), ("share", 20, 20)]
)
def test_percentages_for_a_share_are_named(name, cell, value):
    with pytest.warns(UserNotice, match="percent="):
        observed = read_observed(
            pd.DataFrame({"day": [3], name: [cell]}), problem("share"), None, {name: "share"}, runs=SHARES
        )
    assert observed.values[0, 3, 0] == pytest.approx(value)


def test_absent_days_among_large_counts_stay_gaps_unless_told():
    with pytest.warns(UserNotice, match="absent_days=zero"):
        assert np.isnan(read_observed(frame(day=[0, 1, 3]), problem()).values[0, 2, 0])
    assert read_observed(frame(day=[0, 1, 3]), problem(), absent_days="zero").values[0, 2, 0] == 0


@pytest.mark.parametrize(
    ("name", "back"), [("cases_7day_avg", 0), ("cases_smoothed", 0), ("cases_centred_7day_mean", 3)]
)
def test_a_moving_average_is_read_as_sums(name, back):
    counts = np.random.default_rng(0).poisson(200, 42)
    means = pd.DataFrame(
        {"day": np.arange(6, 42) - back, name: np.convolve(counts, np.ones(7) / 7, "valid").round(2)}
    )
    sums = {(0, 7 * week, 7 * week + 6): total for week, total in enumerate(counts.reshape(6, 7).sum(1))}
    assert readings(read_observed(means, problem(days=range(42)))) == pytest.approx(sums, abs=0.04)


@pytest.mark.parametrize(
    "options",
    [{"as_of": "soon"}, {"absent_days": 0}, {"completeness": [2]}, {"where": "x"}, {"hidden_below": -1}],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(UserError, match=f"{next(iter(options))} is"):
        read_observed(frame(day=range(3)), problem(), **options)


@pytest.mark.parametrize("seed", range(40))
def test_a_generated_file_is_never_misread_in_silence(tmp_path, seed):
    case = write_case(seed, path := tmp_path / "observed.csv")
    assert outcome(case, path, read_observed)[0] in OUTCOMES[:3]


def test_the_judge_of_generated_files_sees_a_shift_of_one_day(tmp_path):
    case = write_case(0, path := tmp_path / "observed.csv")
    observed = read_observed(path, case.problem, **case.given, **case.keys)
    assert is_right(case, observed)
    case.truth = np.roll(case.truth, 1, axis=1)
    assert not is_right(case, observed)
