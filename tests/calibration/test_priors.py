"""Priors and constraints in the design, the sensitivity indices and the posterior."""

import numpy as np
import pytest
from scipy import stats

import inp_lightning as inp
from inp_lightning.calibration.fit import calibrate
from inp_lightning.reporting.training.sensitivity import sobol_indices
from tests.calibration.linear import NOISE, SLOPES, SPACE, Linear, observe, run_of

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


def test_a_normal_prior_gives_the_conjugate_posterior(normal_tails):
    run, prior = run_of(0.3, -0.2), {"prior": "normal", "mean": 0.25, "sd": 0.02}
    fit = calibrate(Linear(), observe(run), reporting_noise=0, priors={"level": prior})
    design, precision = SLOPES[:2].T, np.linalg.inv(NOISE)
    covariance = np.linalg.inv(design.T @ precision @ design + np.diag([0.02**-2, 0]))
    mean = covariance @ (design.T @ precision @ run + [0.25 / 0.02**2, 0])
    assert fit.values[:, 0, :2].mean(0) == pytest.approx(mean, abs=0.003)
    assert fit.values[:, 0, :2].std(0) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.12)


def test_a_constraint_cuts_the_posterior():
    fit = calibrate(
        Linear(), observe(run_of(0.3, -0.2)), constraints=["idle >= level"], priors={"trend": -0.2}
    )
    level, trend, idle = fit.values[:, 0].T
    assert (idle >= level).all() and (trend == -0.2).all()
    assert stats.kstest((idle - level) / (1 - level), "uniform").statistic < 0.06


def mean_indices(space):
    found = sobol_indices(Linear(space=space), 4096).query("summary == 'mean'")
    return found["first_order"].to_numpy(), found["total_order"].to_numpy()


def test_sensitivity_follows_the_prior():
    narrow = {"prior": "normal", "mean": 0, "sd": 0.1, "low": -1, "high": 1}
    variances = np.square(SLOPES.mean(1)) * [0.01, 1 / 3, 1 / 3]
    assert mean_indices({**SPACE, "level": narrow})[0] == pytest.approx(variances / variances.sum(), abs=0.01)


def test_sensitivity_follows_the_constraints():
    # On a triangle the correlation is 1/2, each conditional mean is linear, and all variances are alike.
    first, total = mean_indices(inp.ParameterSpace.parse(SPACE, ["idle <= level"]))
    parts = np.square(SLOPES.mean(1)) * [2 / 9, 1 / 3, 0]
    level, trend, _ = parts / parts.sum()
    assert first == pytest.approx([level, trend, level / 4], abs=0.04)
    assert total == pytest.approx([0.75 * level, trend, 0], abs=0.03)


def shares(parameters, seed):
    assert parameters["home"] + parameters["work"] <= 1
    return 100 * np.exp((parameters["home"] + 2 * parameters["work"]) * np.arange(4))


def test_no_scenario_that_breaks_a_constraint_is_simulated(tmp_path):
    space = {"home": {"prior": "beta", "a": 2, "b": 5}, "work": [0, 1]}
    options = {"budget": 12, "initial": 6, "batch_size": 6, "replicates": 1, "model": "gp", "retries": 0}
    study = inp.fit(shares, space, constraints=["home + work <= 1"], output_dir=tmp_path, **options)
    assert len(study.surrogate.trained_values) == 12 and not study.experience.failure_region
    assert (
        not (tmp_path / "failures.csv").exists()
        or len((tmp_path / "failures.csv").read_text().splitlines()) < 2
    )
    assert inp.load(tmp_path).suggest(8).sum(axis=1).max() <= 1
    with pytest.warns(inp.UserNotice, match="break a constraint"):
        study.predict({"home": 0.5, "work": 0.8})
    with pytest.raises(inp.UserError, match="breaks the constraint"):
        inp.extend(tmp_path, study.simulator, [[0.5, 0.8]])


def test_a_parameter_that_is_fixed_at_its_bound_is_no_finding():
    fit = calibrate(Linear(), observe(run_of(0.3, -0.2)), priors={"idle": -1}, draws=200)
    row = fit.summary.set_index("parameter").loc["idle"]
    assert (row.estimate, row.at_edge, row.fixed) == ("fixed at -1.0", False, True)
    assert not any("idle" in finding for finding in fit.findings)
