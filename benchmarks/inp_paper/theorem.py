"""Check Theorem 1 of the INP paper numerically: greedy against random error as the dimension grows.

The output is <Psi(theta), z> plus noise, where Psi is a random linear map whose features are normalised.
Greedy choice takes the direction of largest posterior variance; random choice draws theta from N(0, I).
"""

import argparse

import numpy as np

from benchmarks.common import print_table

NOISE = 0.1
PRIOR_PRECISION = 1e-6


def estimation_error(dimension: int, rounds: int, greedy: bool, seed: int) -> float:
    generator = np.random.default_rng([seed, dimension])
    feature_map = generator.normal(size=(dimension, dimension))
    truth = generator.normal(size=dimension)
    precision, evidence = PRIOR_PRECISION * np.eye(dimension), np.zeros(dimension)
    for _ in range(rounds // dimension):
        # Observing one eigenvector leaves the others as they were, so greedy choice sweeps the eigenbasis.
        directions = np.linalg.eigh(precision).eigenvectors
        features = directions.T if greedy else generator.normal(size=(dimension, dimension)) @ feature_map.T
        features = features / np.linalg.norm(features, axis=1, keepdims=True)
        precision += features.T @ features
        evidence += features.T @ (features @ truth + NOISE * generator.normal(size=dimension))
    return float(np.linalg.norm(np.linalg.solve(precision, evidence) - truth))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2048)
    parser.add_argument("--seeds", type=int, default=50)
    options = parser.parse_args()
    dimensions = [4, 8, 16, 32, 64]
    rows = []
    for name in ("greedy", "random"):
        errors = [
            np.median(
                [estimation_error(d, options.rounds, name == "greedy", seed) for seed in range(options.seeds)]
            )
            for d in dimensions
        ]
        power = np.polyfit(np.log(dimensions), np.log(errors), 1)[0]
        rows.append([name, *(f"{error:.3f}" for error in errors), f"{power:.2f}"])
    print_table(["median error", *(f"d = {d}" for d in dimensions), "fitted power of d"], rows)


if __name__ == "__main__":
    main()
