import importlib.util
import runpy
import warnings
from pathlib import Path

import pandas as pd
import pytest

from inp_lightning.errors import UserNotice

EXAMPLE = Path(__file__).parents[2] / "examples" / "covasim_study.py"


@pytest.mark.skipif(not importlib.util.find_spec("covasim"), reason="the covasim extra is not installed")
def test_the_example_goes_from_covasim_to_a_surrogate_and_a_figure(tmp_path):
    brief = {"schedule": {"epochs": 1, "steps_per_epoch": 5}}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserNotice)  # no run fails, and the seed is used
        study = runpy.run_path(EXAMPLE)["study"](
            tmp_path, agents=300, days=20, budget=4, batch_size=2, replicates=2, model_settings=brief
        )
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert len(runs) == 4 * 2 * 21
    assert runs["new_infections"].sum() > 0
    assert study.surrogate.problem.outputs == ("new_infections", "n_symptomatic")
    assert study.predict({"beta": 0.02, "seeds": 30, "distancing": 0.3}).mean.shape == (1, 21, 2)
    assert (tmp_path / "distancing.png").read_bytes().startswith(b"\x89PNG")
