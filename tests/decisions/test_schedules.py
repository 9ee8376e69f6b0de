"""Schedules chosen, on a surrogate whose curve is the running total of the schedule."""

import numpy as np
import pytest
import torch
from scipy.special import ndtri

import inp_lightning as inp
from inp_lightning.data.runs import Problem
from inp_lightning.decisions.background import read_policies

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

SIZE, NOISE = 10, 0.1
WEIGHTS = np.arange(1, SIZE + 1) / SIZE


class Accumulating(inp.Surrogate):
    def __init__(self, constraints=None, noise=NOISE, weights=WEIGHTS, **kind):
        contact = {"low": 0, "high": 1, "changes": list(range(SIZE))} | kind
        space = inp.ParameterSpace.parse({"contact": contact}, constraints)
        super().__init__(Problem(space, tuple(range(SIZE)), ("y",)))
        self.noise, self.weights = noise, torch.tensor(weights).float()

    condition = loss = None

    def mean_curves(self, inputs):
        return (inputs.features * self.weights).cumsum(1)[..., None]

    def draw_runs(self, inputs, count):
        return self.mean_curves(inputs)[:, None] + self.noise * torch.randn(len(inputs), count, SIZE, 1)


GOAL = {"minimize": "sum((1 - contact) ** 2)", "subject_to": "last(y) <= 3"}
CUT = WEIGHTS.sum() - 3 + ndtri(0.9) * NOISE


def test_a_schedule_of_ten_values_reaches_the_known_optimum(tmp_path):
    plan = inp.Study(Accumulating(), tmp_path).optimize(["contact"], **GOAL, output_dir=tmp_path)
    assert plan.policy["contact"] == pytest.approx(1 - CUT * WEIGHTS / (WEIGHTS @ WEIGHTS), abs=0.02)
    assert plan.best["objective"][0] == pytest.approx(CUT**2 / (WEIGHTS @ WEIGHTS), rel=0.015)
    assert plan.feasible and "The schedule" in (tmp_path / "report.html").read_text()


def test_the_gradient_keeps_to_the_simulators_constraints(tmp_path):
    plan = inp.Study(Accumulating(["contact_9 >= 0.6"]), tmp_path).optimize(["contact"], **GOAL)
    others = WEIGHTS[:-1]
    assert 0.6 <= plan.policy["contact"][-1] < 0.61
    assert plan.best["objective"][0] == pytest.approx(0.4**2 + (CUT - 0.4) ** 2 / (others @ others), rel=0.02)


def test_a_schedule_of_whole_numbers_is_chosen_too(tmp_path):
    study = inp.Study(Accumulating(high=100, type="integer"), tmp_path)
    plan = study.optimize(["contact"], **GOAL | {"minimize": "sum((1 - contact / 100) ** 2)"})
    assert plan.best["objective"][0] == pytest.approx(CUT**2 / (WEIGHTS @ WEIGHTS), rel=0.03)


def test_a_fixed_schedule_gives_the_values_that_are_not_controls(tmp_path):
    study = inp.Study(Accumulating(), tmp_path)
    plan = study.optimize(
        ["contact_9"], maximize="mean(contact)", subject_to="sum(y * (day == 9)) <= 0.5", fixed={"contact": 0}
    )
    assert plan.policy == {"contact_9": pytest.approx(0.5 - ndtri(0.9) * NOISE, abs=0.02)}
    with pytest.raises(inp.UserError, match="also fixed"):
        study.optimize(["contact"], **GOAL, fixed={"contact": 0})


def test_controls_keep_a_schedules_order_and_take_one_range(tmp_path):
    plan = inp.Study(Accumulating(), tmp_path).optimize(
        {"contact_9": 0.9, "contact": [0.2, 0.4]}, minimize="sum(contact)"
    )
    assert plan.policy["contact"] == pytest.approx([0.2] * 9 + [0.9], abs=1e-3)


def test_a_file_with_one_column_for_a_schedule_is_refused(tmp_path):
    (tmp_path / "policies.csv").write_text("contact,contact_0\n0.5,1\n")
    with pytest.raises(inp.UserError, match="a column for each value"):
        read_policies(tmp_path / "policies.csv", Accumulating().problem.space)
