"""Calibration in waves on sbibm's SIR and Lotka-Volterra tasks, scored by C2ST against their reference posteriors.

The tasks are those of Lueckmann et al. C2ST follows their protocol, but on 2,000 draws a side in place of
10,000, which weakens the classifier. The waves call the simulator directly, with no run store. Needs scikit-learn.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.calibration.common import parser_of
from benchmarks.common import kept, print_table
from inp_lightning.calibration.inference.fitting import FitSettings
from inp_lightning.calibration.waves.history import Waves
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace

DRAWS = 2000
CASES = ("sir:200", "sir:1000", "lotka_volterra:1000")


def solve(
    slope: Callable[[np.ndarray], np.ndarray], state: np.ndarray, gap: float, substeps: int
) -> np.ndarray:
    """The (run, time, variable) states at ten times a `gap` apart, by Runge-Kutta."""
    states, step = [state], gap / substeps
    for _ in range(9):
        for _ in range(substeps):
            first = slope(state)
            second = slope(state + step / 2 * first)
            third = slope(state + step / 2 * second)
            state = state + step / 6 * (first + 2 * second + 2 * third + slope(state + step * third))
        states.append(state)
    return np.array(states).transpose(2, 0, 1)


def sir(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    beta, gamma = values.T
    start = np.log([[1 - 1e-6], [1e-6]]).repeat(len(values), axis=1)
    logs = solve(
        lambda logs: np.array([-beta * np.exp(logs[1]), beta * np.exp(logs[0]) - gamma]), start, 17, 68
    )
    return random.binomial(1000, np.exp(logs[..., 1:])).astype(float)


def lotka_volterra(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    alpha, beta, gamma, delta = values.T
    start = np.log([[30.0], [1.0]]).repeat(len(values), axis=1)
    logs = solve(
        lambda logs: np.array([alpha - beta * np.exp(logs[1]), delta * np.exp(logs[0]) - gamma]),
        start,
        2.1,
        105,
    )
    return np.exp(logs).clip(1e-10, 1e4) * random.lognormal(0, 0.1, logs.shape)


def lognormal(log_median: float, sigma: float) -> dict[str, object]:
    return {"prior": "lognormal", "median": float(np.exp(log_median)), "sigma": sigma}


TASKS = {
    "sir": (sir, {"beta": lognormal(np.log(0.4), 0.5), "gamma": lognormal(np.log(0.125), 0.2)}),
    "lotka_volterra": (
        lotka_volterra,
        {
            name: lognormal(-0.125 if name in ("alpha", "gamma") else -3, 0.5)
            for name in ("alpha", "beta", "gamma", "delta")
        },
    ),
}


def posterior(task: str, rows: pd.DataFrame, runs: int, seed: int) -> np.ndarray:
    """Draws given one observation's `rows`: a day and the outputs."""
    (simulator, priors), outputs = TASKS[task], tuple(rows.columns.drop("day"))
    problem = Problem(ParameterSpace.parse(priors), tuple(rows["day"]), outputs)
    observed = Observed(("",), rows[list(outputs)].to_numpy(float)[None], (False,) * len(outputs))

    def simulate(values: np.ndarray, wave: int) -> Runs:
        return Runs(
            Scenarios(values), simulator(values, np.random.default_rng(derive_seed(seed, wave)))[:, None]
        )

    waves = Waves(problem.space, FitSettings(draws=DRAWS, seed=seed), simulate)
    calibration = waves.calibrate(runs, lambda _: (problem, observed))
    assert waves.spent == runs
    return calibration.values[:, 0]


def c2st(reference: np.ndarray, draws: np.ndarray) -> float:
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    points = (np.concatenate([reference, draws]) - reference.mean(0)) / reference.std(0, ddof=1)
    classifier = MLPClassifier((10 * points.shape[1],) * 2, max_iter=10_000, random_state=1)
    labels = np.arange(len(points)) >= len(reference)
    return float(
        cross_val_score(classifier, points, labels, cv=KFold(5, shuffle=True, random_state=1)).mean()
    )


def score(data: Path, task: str, runs: int, number: int, seed: int) -> float:
    rows, reference = (
        pd.read_csv(data / "outside" / f"sbibm_{task}" / name, index_col="observation").loc[number]
        for name in ("observations.csv", "reference_posterior.csv")
    )
    draws = posterior(task, rows, runs, derive_seed(seed, number))
    return c2st(reference[list(TASKS[task][1])].to_numpy(), draws)


def main() -> None:
    parser = parser_of(__doc__, needs_data=True)
    parser.add_argument("--cases", nargs="*", default=CASES, help="each as task:runs")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    for task, runs in (case.split(":") for case in options.cases):
        scores = [
            kept(
                options.output_dir / "sbibm" / f"{task}-{runs}-{number}-{options.seed}.json",
                partial(score, options.data, task, int(runs), number, options.seed),
            )
            for number in range(1, 11)
        ]
        rows.append([task, runs, f"{np.mean(scores):.3f}", " ".join(f"{each:.2f}" for each in scores)])
    print_table(["task", "runs", "mean C2ST", "by observation"], rows)


if __name__ == "__main__":
    main()
