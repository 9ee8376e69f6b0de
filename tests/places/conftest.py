import numpy as np
import pytest

import inp_lightning as inp

TOWNS = ("Ash", "Birch", "Cedar", "Elm")
SIZES = np.array([400.0, 200, 100, 50])
DAYS = np.arange(10)


def waves(parameters, seed):
    """A wave that reaches each town a day after the last."""
    expected = SIZES * parameters["height"] * np.exp(-(((DAYS[:, None] - 3 - np.arange(4)) / 3) ** 2))
    cases = np.random.default_rng(seed).poisson(expected)
    return {"node": TOWNS, "cases": cases, "tests": 3 * cases.sum(1) + 20}


@pytest.fixture(scope="session")
def towns(tmp_path_factory):
    from inp_lightning.simulators.execution.local import InProcess
    from inp_lightning.simulators.execution.runner import Runner

    folder = tmp_path_factory.mktemp("towns")
    (folder / "edges.csv").write_text("origin,destination,weight\nAsh,Birch,2\nBirch,Cedar,1\ncedar,Elm,1\n")
    simulator = inp.FunctionSimulator(waves, {"height": [1, 3]}, replicates=2, edges=folder / "edges.csv")
    quick = {"schedule": {"epochs": 1, "steps_per_epoch": 15}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, "_make_pool", lambda runner: InProcess(runner.simulator))
        return inp.fit(simulator, output_dir=folder / "out", budget=12, initial=10, model_settings=quick)
