"""Runs that format 2 stored already widened, with dates as numbers, stand beside new runs of the same simulator."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import inp_lightning as inp
from inp_lightning.data.store import Layout, RunStore
from inp_lightning.simulators.execution.runner import Runner

pytestmark = [
    pytest.mark.usefixtures("in_process"),
    pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice"),
]
STEPS, CURVE = np.arange(6), np.array([3, 5, 4, 9, 2, 1.0])
DATES = pd.date_range("2021-03-13", periods=6)


def long(x):
    parts = [
        {"date": DATES, "age": age, "variable": "sick", "value": x * size * CURVE}
        for age, size in (("young", 1), ("old", 2))
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


@pytest.mark.parametrize(
    ("result", "stored", "time", "start_date"),
    [
        (
            long,
            {"date (dates)": STEPS, "young_sick": CURVE, "old_sick": 2 * CURVE},
            "date (dates)",
            "2021-03-13",
        ),
        (
            lambda x: pd.DataFrame({"a": x * CURVE}, DATES),
            {"a": CURVE, "day (dates)": STEPS},
            "day (dates)",
            "2021-03-13",
        ),
        (lambda x: {"when": DATES.strftime("%d.%m.%Y"), "a": x * CURVE}, {"a": CURVE}, None, None),
        (lambda x: {"a": x * CURVE, "id": x * STEPS}, {"a": CURVE, "id": STEPS}, None, None),
    ],
)
def test_a_study_of_format_2_goes_on_with_its_own_outputs(result, stored, time, start_date, tmp_path):
    def simulate(*values):
        simulator = inp.FunctionSimulator(lambda given, _: result(given["x"]), {"x": [1, 3]}, 1)
        with Runner(simulator, tmp_path, 0) as runner:
            runner.checks_seed = False
            return runner.simulate(np.array(values, dtype=float)[:, None]).outputs[:, 0], runner.problem

    simulate(1)
    store, outputs = RunStore(tmp_path / "store"), [name for name in stored if name != time]
    (path,), layout = store.records(), Layout(tuple(range(6)), tuple(stored), start_date)
    store.write(
        path,
        {"x": 1},
        [replace(store.read(path)[0], layout=layout, values=np.array([*stored.values()], dtype=float).T)],
    )
    roles = {"outputs": outputs, "time": time, "replicate": None, "left_out": [], "notes": []}
    manifest = store.read_manifest() | {
        "format_version": 2,
        "layout": {"days": STEPS.tolist(), "outputs": outputs, "start_date": start_date},
        "interpretation": {"settings": {}, "roles": roles, "grid_step": None},
    }
    (store.folder / "manifest.json").write_text(json.dumps(manifest))
    values, problem = simulate(1, 3)
    assert (problem.outputs, problem.start_date) == (tuple(outputs), start_date)
    assert_array_equal(values, np.multiply.outer([1, 3], np.array([stored[name] for name in outputs]).T))
