import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from inp_lightning.data.courses import notice_unlike_training, read_courses
from inp_lightning.data.expressions import Expression
from inp_lightning.data.inputs import declared, on_days, timed_inputs
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, UserNotice

SPACE = ParameterSpace.parse({"start": [2, 6], "length": [1, 4], "cut": [0, 1], "on": [False, True]})
WINDOW = {"closure": "cut * (day >= start) * (day < start + length)"}
PROBLEM = Problem(SPACE, tuple(range(12)), ("cases",), inputs=WINDOW)
SCENARIO = np.array([[3, 2, 0.5, 1]])


def course(text, days=range(7), values=SCENARIO):
    return on_days(timed_inputs(SPACE, {"u": text}), values, tuple(days))[0, :, 0].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (WINDOW["closure"], [0, 0, 0, 0.5, 0.5, 0, 0]),
        ("cut * (start <= day < start + length)", [0, 0, 0, 0.5, 0.5, 0, 0]),
        ("day >= start", [0, 0, 0, 1, 1, 1, 1]),
        ("on * (day == 1)", [0, 1, 0, 0, 0, 0, 0]),
        ("clip((day - start) / length, 0, 1)", [0, 0, 0, 0, 0.5, 1, 1]),
        ("exp(-cut * day)", np.exp(-0.5 * np.arange(7))),
        ("sin(pi * day / 2) + cut * cos(pi * day)", [0.5, 0.5, 0.5, -1.5, 0.5, 0.5, 0.5]),
    ],
)
def test_an_expression_gives_its_course(text, expected):
    assert course(text) == pytest.approx(expected)


def test_a_long_step_takes_the_mean_of_the_days_that_end_in_it():
    assert course("day >= start", days=(0, 7, 14)) == pytest.approx([0, 5 / 7, 1])


def test_a_comparison_is_a_number_inside_an_objective():
    late = Expression.parse("minimize", "sum(cases * (day > 1))", [], ["cases", "day"], condition=False)
    assert late.value({"cases": np.array([[1, 2, 4, 8]]), "day": np.arange(4)}) == [12]


def test_a_schedule_is_an_input_without_being_declared():
    space = ParameterSpace.parse({"contact": {"low": 0, "high": 1, "changes": [0, 2]}})
    assert on_days(timed_inputs(space, None), np.array([[0.9, 0.4]]), range(4)).ravel().tolist() == [
        0.9,
        0.9,
        0.4,
        0.4,
    ]


@pytest.mark.parametrize(
    ("inputs", "bounds", "cause"),
    [
        (["cut"], None, "Give names with expressions"),
        ({"u": "cut"}, None, "does not change with time"),
        ({"u": "cut * (day >= strat)"}, None, "Did you mean 'start'"),
        ({"u": "cut * (day >= start and day < 9)"}, None, "Multiply them"),
        ({"u": "__import__('os').getcwd() * day"}, None, "cannot be read"),
        ({"day": "cut * day"}, None, "is taken"),
        ({"u": "cut / day"}, None, "is inf on day 0"),
        (None, {"case": [0, 1]}, "the outputs are cases"),
        (None, {"cases": [1, 0]}, "lowest and highest"),
        (None, {"cases": 1}, "lowest and highest"),
    ],
)
def test_a_faulty_declaration_is_refused_with_its_cause(inputs, bounds, cause):
    with pytest.raises(UserError, match=cause):
        declared(PROBLEM, inputs, bounds)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.dictionaries(st.integers(1, 11), st.integers(0, 9)), st.integers(0, 9), st.randoms())
def test_a_course_reads_alike_in_each_form(later, first, random):
    changes = {0: first} | later
    by_day = [changes[max(day for day in changes if day <= today)] for today in range(12)]
    rows = random.sample(sorted(changes.items()), len(changes))
    frame = pd.DataFrame(rows, columns=["day", "closure"])
    both = pd.concat([frame.assign(scenario=1), frame.assign(scenario=0)])
    for form in (frame, both, {"closure": changes}, {"closure": by_day}, {"closure": [changes, by_day]}):
        assert read_courses(form, PROBLEM, 2)[..., 0].tolist() == [by_day, by_day]


def test_a_file_may_give_dates_and_leave_a_scenario_to_its_parameters(tmp_path):
    (path := tmp_path / "inputs.csv").write_text("Scenario;Date;Closure\n1;2024-01-11;0,5\n")
    dated = Problem(SPACE, PROBLEM.days, PROBLEM.outputs, start_date="2024-01-01", inputs=WINDOW)
    with pytest.warns(UserNotice, match="closure is taken as 0"):
        courses = read_courses(path, dated, 2)[..., 0]
    assert np.isnan(courses[0]).all()
    assert courses[1].tolist() == [0] * 10 + [0.5] * 2


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ({"scenario": [2], "day": [0], "closure": [1]}, "is no scenario"),
        ({"day": [0, 0], "closure": [1, 0]}, "second value"),
        ({"day": [0], "closed": [1]}, "no column 'closure'"),
        ({"closed": {0: 1}}, "inputs are closure"),
        ({"closure": [1, 2, 3]}, "each of the 12 days"),
        ({"closure": [{0: 1}] * 3}, "each of the 2 scenarios"),
    ],
)
def test_a_faulty_course_is_refused_with_its_cause(form, cause):
    with pytest.raises(UserError, match=cause):
        read_courses(form, PROBLEM, 2)


@pytest.mark.parametrize(
    ("changes", "how"),
    [
        ({0: 0, 4: 2, 6: 0}, "is 2 on day 4"),
        ({0: 0, 11: 0.5}, "is 0.5 on day 11"),
        ({0: 0, 3: 0.9, 9: 0}, "adds up to 5.4"),
        ({0: 0, 3: 0.5, 4: 0, 6: 0.5, 7: 0}, "changes direction more often than any run.s, 3 against 1"),
    ],
)
def test_a_course_unlike_all_that_were_run_draws_a_notice(changes, how):
    with pytest.warns(UserNotice, match=how):
        notice_unlike_training(read_courses({"closure": changes}, PROBLEM, 1), PROBLEM, SCENARIO)


@pytest.mark.filterwarnings("error")
def test_no_course_that_the_parameters_could_give_draws_one():
    courses = on_days(timed_inputs(SPACE, WINDOW), SPACE.design(64, seed=5), PROBLEM.days)
    assert notice_unlike_training(courses, PROBLEM, SCENARIO) is None
