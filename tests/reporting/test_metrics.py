import numpy as np
import pytest
from scipy.stats import norm

from inp_lightning.data.runs import Runs, Scenarios
from inp_lightning.reporting.metrics import difference_coverage, score, shows_noise
from inp_lightning.surrogates.prediction import Prediction


def runs_of(outputs):
    return Runs(Scenarios(np.zeros((len(outputs), 1))), outputs)


def test_a_perfect_prediction_of_normal_runs_scores_the_known_values():
    draws = norm.ppf((np.arange(1000) + 0.5) / 1000)[None, :, None, None] + np.zeros((4, 1, 100, 1))
    figures = score(Prediction(draws), runs_of(np.random.default_rng(0).normal(size=(4, 20, 100, 1))))
    expected = {
        "mae": (2 / np.pi) ** 0.5,
        "noise_floor": (2 / np.pi) ** 0.5,
        "sampled_mae": 2 / np.pi**0.5,
        "crps": 1 / np.pi**0.5,
        "coverage_90": 0.9,
        "coverage_50": 0.5,
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected, rel=0.03)


def test_a_gap_equals_a_removed_day():
    generator = np.random.default_rng(0)
    draws, outputs = generator.normal(20, size=(2, 30, 5, 2)), generator.normal(20, size=(2, 3, 5, 2))
    outputs[:, :, -1] = np.nan
    without = score(Prediction(draws[:, :, :-1]), runs_of(outputs[:, :, :-1]))
    assert score(Prediction(draws), runs_of(outputs)) == pytest.approx(without)


@pytest.mark.parametrize(("width", "expected"), [(1.0, 0.9), (0.5, 0.59)])
def test_the_coverage_of_differences_is_that_of_normal_errors(width, expected):
    rng = np.random.default_rng(0)
    places, shared = rng.random((500, 2)), 5 * rng.normal(size=(1, 200, 1, 3))
    runs = Runs(Scenarios(places), rng.normal(size=(500, 1, 1, 3)))
    prediction = Prediction(shared + width * rng.normal(size=(500, 200, 1, 3)))
    assert difference_coverage(prediction, runs, places) == pytest.approx(expected, abs=0.04)


def test_noise_shows_in_replicates_counts_or_rough_errors():
    rng, smooth = (
        np.random.default_rng(0),
        np.sin(np.linspace(0, 3, 30))[None, None, :, None] + np.zeros((4, 1, 1, 1)),
    )

    def shows(outputs):
        return shows_noise(Prediction(0.9 * smooth), Runs(Scenarios(np.zeros((4, 1))), outputs))

    assert not shows(smooth)
    assert not shows(smooth.repeat(2, axis=1))
    assert shows(np.concatenate([smooth, 1.1 * smooth], axis=1))
    assert shows((100 * smooth).round())
    assert shows(smooth + rng.normal(0, 0.05, smooth.shape))
