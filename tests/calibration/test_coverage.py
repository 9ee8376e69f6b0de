"""The coverage check, and posteriors in ArviZ."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import inp_lightning as inp
from inp_lightning.calibration.checks.coverage import observed_like
from inp_lightning.calibration.fit import calibrate
from inp_lightning.data.formats.writer import write_table
from inp_lightning.errors import UserNotice
from tests.calibration.linear import DAYS, SPACE, Linear, observe, run_of

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


def table(tmp_path, shift):
    values = np.random.default_rng(0).uniform(-1, 1, (16, 3))
    frames = [
        pd.DataFrame(
            {**dict(zip(SPACE, row, strict=True)), "day": DAYS, "y": run_of(row[0] + shift, row[1], seed)}
        )
        for seed, row in enumerate(values)
    ]
    pd.concat(frames).to_csv(tmp_path / "unseen.csv", index=False)
    return inp.TableSimulator(tmp_path / "unseen.csv", SPACE)


@pytest.mark.parametrize(
    ("shift", "verdicts"), [(0, ["as claimed"] * 3), (0.06, ["too narrow"] + ["as claimed"] * 2)]
)
def test_a_right_surrogate_passes_and_a_biased_one_fails(tmp_path, shift, verdicts):
    coverage = inp.Study(Linear(), tmp_path, table(tmp_path, shift)).coverage(
        16, output_dir=tmp_path / "check"
    )
    assert pd.read_csv(tmp_path / "check" / "coverage.csv")["verdict"].tolist() == verdicts
    assert (
        coverage.holds == (shift == 0)
        and coverage.verdict in (tmp_path / "check" / "report.html").read_text()
    )


def test_truths_are_observed_as_the_data_are():
    runs, problem = DAYS[None, :, None].astype(float), Linear().problem
    weekly = replace(observe(np.where(DAYS % 4, np.nan, 0)), spans=np.where(DAYS % 4, 1, 4)[None, :, None])
    np.testing.assert_array_equal(observed_like(weekly, problem, runs).values[0, 3::4, 0], [10, 26, 42])
    assert np.isnan(observed_like(weekly, problem, runs).values).sum() == 9
    assert observed_like(observe(DAYS, cumulative=True), problem, runs).values[0, -1, 0] == 78


def test_a_posterior_opens_in_arviz(tmp_path):
    arviz = pytest.importorskip("arviz")
    fit = calibrate(Linear(), observe(run_of(0.2, 0.5), run_of(-0.4, 0.5, 1)), draws=400)
    fit.posterior.to_csv(tmp_path / "posterior.csv", index=False)
    for data in (fit.to_arviz(), inp.to_arviz(tmp_path)):
        assert data.posterior["level"].shape == (4, 100, 2) and data.posterior["trend"].shape == (4, 100)
        assert float(data.posterior["level"].sel(region="region 1").mean()) == pytest.approx(-0.4, abs=0.05)
        assert float(arviz.rhat(data)["trend"]) < 1.05


def test_awkward_parameters_open_in_arviz(tmp_path):
    arviz = pytest.importorskip("arviz")
    random = np.random.default_rng(0)
    own = {
        "a/b": random.random(40),
        "chain": random.random(40),
        "-draw": random.random(40),
        "draw": random.random(40),
    }
    posterior = pd.DataFrame(
        {"region": np.repeat(["=x", "01"], 20), **own, "policy": random.choice(["-1 day", "none"], 40)}
    )
    write_table(posterior, tmp_path / "posterior.csv")
    for source in (posterior, tmp_path):
        with pytest.warns(UserNotice, match="cannot take the name"):
            data = inp.to_arviz(source)
        draws = data.posterior
        assert list(draws.data_vars) == ["a_b", "chain_", "-draw", "draw_", "policy"]
        assert (
            draws["region"].values.tolist() == ["=x", "01"] and len(arviz.summary(data, kind="stats")) == 10
        )
        labels = np.array(draws["policy"].attrs["choices"])[draws["policy"].values]
        assert labels.transpose(2, 1, 0).ravel().tolist() == posterior["policy"].tolist()
