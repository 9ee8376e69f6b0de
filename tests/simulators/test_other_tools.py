"""What Mesa and Starsim really write, with no renaming."""

import importlib.util
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import inp_lightning as inp

EXAMPLE = Path(__file__).parents[2] / "examples" / "starsim_study.py"
SPREADS = [0.2, 0.4, 0.6, 0.8]


@pytest.fixture
def batch_run():
    mesa = pytest.importorskip("mesa")

    class Town(mesa.Model):
        def __init__(self, spread, people, by_agent=False, seed=None):
            super().__init__(seed=seed)
            self.spread = spread
            for index in range(people):
                mesa.Agent(self).sick = int(index < 3)
            self.datacollector = mesa.DataCollector(
                {"Infected": Town.infected}, {"Sick": "sick"} if by_agent else None
            )

        def infected(self):
            return sum(agent.sick for agent in self.agents)

        def step(self):
            self.datacollector.collect(self)
            risk = self.spread * self.infected() / len(self.agents)
            for agent in self.agents:
                agent.sick |= self.random.random() < risk

    def batch_run(period, **settings):
        settings |= {"spread": SPREADS, "people": 30, "seed": [1, 2, 3]}
        return mesa.batch_run(
            Town, settings, data_collection_period=period, max_steps=9, display_progress=False
        )

    return batch_run


@pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")
@pytest.mark.parametrize("by_agent", [False, True])
@pytest.mark.parametrize("period", [1, 4, -1])
def test_mesas_batch_run_as_a_table(batch_run, tmp_path, period, by_agent):
    frame = pd.DataFrame(batch_run(period, by_agent=by_agent))
    frame.to_csv(tmp_path / "runs.csv")
    table = inp.TableSimulator(tmp_path / "runs.csv", ["spread"])
    assert (table.outputs, table.days) == (("Infected",), tuple(frame.Step.unique()))
    expected = frame.groupby(["spread", "seed", "Step"]).Infected.first().to_numpy().reshape(4, 3, -1, 1)
    assert_array_equal(table.recorded(np.array(SPREADS)[:, None]).outputs, expected)


@pytest.mark.skipif(not importlib.util.find_spec("starsim"), reason="the starsim extra is not installed")
@pytest.mark.filterwarnings("error::inp_lightning.errors.UserNotice")
def test_the_starsim_example_and_its_results_as_a_table(tmp_path, in_process):
    example = runpy.run_path(EXAMPLE)
    study = example["study"](tmp_path, agents=300, days=20, runs=6, offline=True, model="gp")
    problem = study.surrogate.problem
    assert (problem.start_date, problem.days) == ("2024-01-01", tuple(range(21)))
    assert list(problem.outputs) == example["OUTPUTS"]
    slow, fast = study.predict({"beta": [0.025, 0.09], "infectious_days": 6.0}).mean[..., 0].max(axis=1)
    assert fast > 2 * slow
    assert (tmp_path / "isolation.png").read_bytes().startswith(b"\x89PNG")

    frame = example["run"]({"beta": 0.05, "infectious_days": 5.0}, 1, agents=300, days=20)
    frame.assign(beta=0.05).to_csv(tmp_path / "one.csv")
    with pytest.warns(inp.UserNotice, match="'n_alive', 'n_female' are read as outputs") as caught:
        table = inp.TableSimulator(tmp_path / "one.csv", ["beta"])
    assert [each.category for each in caught].count(inp.UserNotice) == 1
    assert (table.problem.start_date, table.outputs) == ("2024-01-01", tuple(frame.columns[1:]))
    assert_array_equal(table.run({"beta": 0.05}, 0), frame.drop(columns="timevec"))
