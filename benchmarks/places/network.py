"""An epidemic on a graph of 400 towns over 60 days, learnt from 32 runs: the study's CPU time and its error.

The error is that of the mean curve on fresh runs, less that of the scenario's own median over other runs.
"""

import os
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import inp_lightning as inp
from benchmarks.common import Figures, Parser, measured, print_figures

TOWNS, DAYS, NEIGHBOURS, RUNS = 400, 60, 6, 32
TEST_SCENARIOS, TEST_REPLICATES, TEST_SEED = 24, 20, 999


def country() -> tuple[np.ndarray, sparse.csr_array]:
    """Each town's people, and the shares of its travellers who go to each of the nearest towns."""
    rng = np.random.default_rng(0)
    positions, people = rng.random((TOWNS, 2)), rng.lognormal(9.5, 0.8, TOWNS).astype(int)
    distances, near = (side[:, 1:] for side in KDTree(positions).query(positions, NEIGHBOURS + 1))
    pull = people[near] / (distances + 0.01)
    shares = (pull / pull.sum(1, keepdims=True)).ravel()
    return people, sparse.csr_array((shares, (np.arange(TOWNS).repeat(NEIGHBOURS), near.ravel())))


class Network(inp.Simulator):
    """The epidemic starts in the five largest towns, and contacts are cut on day 30."""

    space = inp.ParameterSpace.parse({"beta": [0.4, 0.9], "travel": [0.02, 0.3], "cut": [0.0, 0.6]})

    def __init__(self) -> None:
        self.people, self.flows = country()
        flows = self.flows.tocoo()
        self.graph = inp.Graph(np.stack([flows.row, flows.col]), flows.data, np.ones(TOWNS))

    def run(self, parameters: dict[str, float], seed: int) -> dict[str, np.ndarray]:
        rng, people, travel = np.random.default_rng(seed), self.people, parameters["travel"]
        infectious = np.where(people >= np.sort(people)[-5], 50, 0)
        susceptible, cases = people - infectious, []
        for day in range(DAYS):
            share = infectious / people
            met = (1 - travel) * share + travel * (self.flows @ share)
            rate = parameters["beta"] * (1 - parameters["cut"] * (day >= 30))
            cases.append(rng.binomial(susceptible, -np.expm1(-rate * met)))
            susceptible, infectious = susceptible - cases[-1], rng.binomial(infectious, 0.8) + cases[-1]
        return {"cases": np.array(cases)}


def study(folder: Path, seed: int) -> Figures:
    simulator = Network()
    surrogate = inp.fit(simulator, runs=RUNS, output_dir=folder, seed=seed).surrogate
    spent = sum(os.times()[:4])
    values = simulator.space.design(TEST_SCENARIOS, seed=TEST_SEED)
    seeds = np.arange(TEST_SCENARIOS * 2 * TEST_REPLICATES).reshape(TEST_SCENARIOS, -1)
    runs = [
        [simulator.run(simulator.space.native(row), each)["cases"] for each in own]
        for row, own in zip(values, seeds, strict=True)
    ]
    test, others = np.split(np.array(runs), 2, axis=1)
    error = np.abs(surrogate.predict_mean(values)[:, None] - test).mean()
    floor = np.abs(np.median(others, axis=1, keepdims=True) - test).mean()
    weights = {label: float(each.mean()) for label, each in surrogate.component_weights().items()}
    return {"MAE": error, "avoidable": error - floor, **weights, "of the study, CPU seconds": spent}


def main() -> None:
    parser = Parser(__doc__, "network")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    print_figures(
        {f"seed {seed}": measured(options.output_dir / str(seed), study, seed) for seed in options.seeds}
    )


if __name__ == "__main__":
    main()
