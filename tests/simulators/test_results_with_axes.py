"""Results whose shape alone does not say which way time runs, and what one run can show of it."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import inp_lightning as inp
from inp_lightning.data.reading.series import read_series
from inp_lightning.simulators.execution.runner import Runner

pytestmark = [
    pytest.mark.usefixtures("in_process"),
    pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice"),
]
LEVELS, STEPS = np.array([[20.0], [50], [110]]), np.arange(10)
CURVE = np.array([3, 5, 4, 9, 12, 11, 7, 8, 2, 1.0])
BANDS = np.outer([1, 2, 3, 4], CURVE)


def simulated(form, folder, **reading):
    """The problem, and the (day, output) run at a level of 1."""
    simulator = inp.FunctionSimulator(
        lambda given, _: form(given["level"]), {"level": [20, 120]}, 1, **reading
    )
    simulator.fingerprint = dict
    with Runner(simulator, folder, 0) as runner:
        runner.checks_seed = False
        values = runner.simulate(LEVELS).outputs[:, 0] / LEVELS[:, None]
        assert_allclose(values, values[[0, 0, 0]], rtol=1e-2)
        return runner.problem, values[0]


def checked(form, folder, **reading):
    """The lines and the notices of a check."""
    simulator = inp.FunctionSimulator(
        lambda given, _: form(given["level"]), {"level": [20, 120]}, 1, **reading
    )
    with (
        warnings.catch_warnings(record=True, action="always") as notices,
        Runner(simulator, folder, 0) as runner,
    ):
        return " ".join(runner.check(LEVELS[0])), " ".join(str(each.message) for each in notices)


@pytest.mark.parametrize(
    ("form", "days", "start_date"),
    [
        (lambda y: {"id": STEPS + 100 * y[0], "day": STEPS, "cases": y}, STEPS, None),
        (lambda y: {"cases": y, "x1": 2000 + 5 * STEPS}, 2000 + 5 * STEPS, None),
        (lambda y: {"date": [f"{13 + step}.06.2020" for step in STEPS], "cases": y}, STEPS, "2020-06-13"),
        (lambda y: {f"day_{step}": [y[step]] for step in STEPS}, STEPS, None),
        (lambda y: {"cases": y, "week": STEPS // 7, "steps": 0 * STEPS + 10}, STEPS, None),
    ],
)
def test_frames_that_a_table_reads_as_ten_times(form, days, start_date, tmp_path):
    problem, values = simulated(
        lambda level: pd.DataFrame(form(level * CURVE)),
        tmp_path,
        **({"outputs": ["cases"]} if "week" in form(CURVE) else {}),
    )
    assert (problem.days, problem.start_date) == (tuple(days), start_date)
    assert_allclose(values, CURVE[:, None])


@pytest.fixture
def by_age():
    xarray = pytest.importorskip("xarray")
    coordinates = {"age": [0, 20, 40, 60], "time": 2 * STEPS}
    return lambda level: xarray.DataArray(level * BANDS, coordinates, name="cases")


@pytest.mark.parametrize(
    "form",
    [
        lambda array: array,
        lambda array: array.T,
        lambda array: {"cases": array},
        lambda array: array.to_dataset(),
        lambda array: array.to_dataframe(),
        lambda array: array.expand_dims(replicate=[1]),
    ],
)
def test_xarray_is_read_by_the_names_of_its_axes(by_age, form, tmp_path):
    problem, values = simulated(lambda level: form(by_age(level)), tmp_path)
    assert problem.days == tuple(2 * STEPS)
    assert problem.outputs == ("cases_age0", "cases_age20", "cases_age40", "cases_age60")
    assert_allclose(values, BANDS.T)


def test_axes_that_name_no_time_are_asked_about(by_age, tmp_path):
    def form(level):
        return by_age(level).rename(age="band", time="survey")

    with pytest.raises(inp.UserError, match=r"simulator\.names_column.*simulator\.time_column"):
        simulated(form, tmp_path)
    assert_allclose(simulated(form, tmp_path, time_column="survey", names_column="band")[1], BANDS.T)


def test_a_grid_in_xarray(by_age, tmp_path):
    problem, values = simulated(
        lambda level: by_age(level).rename(age="x").expand_dims(y=[5, 6], axis=2), tmp_path
    )
    assert_allclose(values[:, problem.outputs.index("cases[row=6,column=40]")], BANDS[2])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_from_a_program(by_age, engine, tmp_path):
    pytest.importorskip(engine)

    def form(level):
        data = by_age(level).assign_coords(time=pd.date_range("2021-03-01", periods=10)).to_dataset()
        data.assign(total=data.cases.sum("age"), size=level).to_netcdf(tmp_path / "output.csv", engine=engine)
        return read_series(tmp_path / "output.csv")

    problem, values = simulated(form, tmp_path / "out")
    found = dict(zip(problem.outputs, values.T, strict=True))
    assert (problem.start_date, len(found)) == ("2021-03-01", 6)
    assert_allclose(
        [found["cases_age40"], found["total"], found["size"]], [BANDS[2], BANDS.sum(0), [*[np.nan] * 9, 1]]
    )


def test_netcdf_as_a_run_table(by_age, tmp_path):
    import xarray

    xarray.concat(map(by_age, LEVELS[:, 0]), pd.Index(LEVELS[:, 0], name="level")).to_netcdf(
        tmp_path / "runs.nc"
    )
    assert_allclose(inp.TableSimulator(tmp_path / "runs.nc", ["level"]).run({"level": 50}, 0), 50 * BANDS.T)


def decay(level):
    return solve_ivp(lambda _, y: [-y[0] / 9, y[0] / 9], (0, 29), [level, 0], t_eval=range(30), rtol=1e-8)


DECAYED = np.column_stack([np.exp(-np.arange(30) / 9), 1 - np.exp(-np.arange(30) / 9)])


def test_a_transposed_array_draws_a_question_that_costs_no_run(tmp_path):
    calls = []

    def form(level):
        calls.append(level)
        return decay(level).y

    with pytest.raises(inp.UserError, match=r"shape \(2, 30\).*simulator\.time_axis=1"):
        simulated(form, tmp_path)
    assert_allclose(simulated(form, tmp_path, time_axis=1)[1], DECAYED, atol=1e-5)
    assert_allclose(simulated(form, tmp_path, time_axis=0)[1], DECAYED.T, atol=1e-5)
    assert simulated(form, tmp_path, outputs=["left", "gone"])[0].days == tuple(range(30))
    assert len(calls) == 3


def test_times_beside_a_transposed_array_settle_it(tmp_path):
    assert_allclose(simulated(decay, tmp_path, outputs=["y"])[1], DECAYED, atol=1e-5)


def test_a_wide_array_whose_columns_are_unrelated_draws_no_question(tmp_path):
    sizes = np.random.default_rng(0).uniform(1, 9, 60)
    assert_allclose(
        simulated(lambda level: level * np.outer(CURVE, sizes), tmp_path)[1], np.outer(CURVE, sizes)
    )


def test_a_number_beside_curves_stands_on_the_last_day(tmp_path):
    def form(level):
        return {
            "cases": level * CURVE[: 10 if level > 30 else 9],
            "total": 7 * level,
            "seed": 5,
            "level": level,
        }

    problem, values = simulated(lambda level: form(level) | {"cases": level * CURVE}, tmp_path / "a")
    assert problem.outputs == ("cases", "total")
    assert_allclose(values.T, [CURVE, [*[np.nan] * 9, 7]])
    simulator = inp.FunctionSimulator(
        lambda given, _: form(given["level"]), {"level": [20, 120]}, 1, after_end={"cases": "zero"}
    )
    with Runner(simulator, tmp_path / "b", 0) as runner:
        assert_array_equal(runner.simulate(LEVELS).outputs[0, 0, -2:], [[40, np.nan], [0, 140]])


SOLVER = """
import sys
print(*sys.argv[2:], sep="\\t")
for survey in range(1, 7):
    for band in (1, 2):
        print(survey, band, 0, 1000 + survey**3 % 7, sep="\\t")
        print(survey, band, 3, float(sys.argv[1]) * band * survey**2, sep="\\t")
"""
HEADER = ["survey", "group", "measure", "value"]


@pytest.mark.parametrize("has_header", [True, False])
def test_a_long_output_whose_measures_are_numbers(has_header, tmp_path):
    (script := tmp_path / "solver.py").write_text(SOLVER)

    def runner(**reading):
        command = [sys.executable, "-S", script, "{level}", *HEADER * has_header]
        return Runner(inp.CommandSimulator(command, {"level": [20, 120]}, 1, **reading), tmp_path / "out", 0)

    if not has_header:
        with runner() as running, pytest.raises(inp.UserError, match=r"no header.*simulator\.columns"):
            running.check(LEVELS[0])
    with runner(columns=None if has_header else HEADER) as running:
        lines = " ".join(running.check(LEVELS[0]))
        assert "6 points" in lines and "Named by: 'group', 'measure'. Values from: 'value'." in lines
        values = running.simulate(LEVELS).outputs[2, 0]
        assert_array_equal(
            values[:, running.problem.outputs.index("group2_measure3")], 220 * np.arange(1, 7) ** 2
        )
        assert values.shape == (6, 4)


@pytest.mark.parametrize(
    ("columns", "notice"),
    [
        ({"day": STEPS, "hours": CURVE}, "'hours' is read as an output, but is named like time"),
        ({"x1": 2000 + 5 * STEPS}, "'x1' is read as an output, but counts up evenly"),
        ({"day": STEPS, "note": ["fine"] * 10}, "ignored: 'note'"),
        ({"day": STEPS, "size": 0 * STEPS + 500}, "'size' is read as an output, but is the same"),
        ({"t": np.sqrt(STEPS)}, "common grid"),
        ({"peak": 4}, "'peak' is one number beside the curves"),
        ({"time": 44265 + STEPS}, "a spreadsheet has saved"),
    ],
)
def test_a_check_gives_the_notices_that_one_run_can_show(columns, notice, tmp_path):
    assert notice in checked(lambda level: {"cases": level * CURVE} | columns, tmp_path)[1]


def test_a_number_beside_curves_is_not_called_a_setting(tmp_path):
    assert "same in every row" not in checked(lambda level: {"cases": level * CURVE, "peak": 4}, tmp_path)[1]


def test_keys_set_the_roles_of_places_and_unused_columns(tmp_path):
    def form(level):
        rows = [
            {"t": day, "county": name, "cases": level * BANDS[at, day], "spare": np.nan}
            for at, name in enumerate(["06001", "06003"])
            for day in STEPS
        ]
        return pd.DataFrame(rows)

    problem, values = simulated(form, tmp_path, node_column="county", unused_columns=["spare"])
    assert problem.outputs == ("cases[node=06001]", "cases[node=06003]")
    assert_allclose(values, BANDS[:2].T)
    lines, _ = checked(form, tmp_path / "b", node_column="county", unused_columns=["spare"])
    assert "Named by: 'county'. Values from: 'cases'. Not learned: 'spare'." in lines
