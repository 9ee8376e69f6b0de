"""MetaWards' 348 districts: 80 scenarios to train on and 20 to test, over random splits.

The baseline is written apart from the package: one Matern 5/2 process with a length per parameter, on the square
roots of all districts and days, with its hyperparameters at their maximum likelihood. `gp` is the package's.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import inp_lightning as inp
from benchmarks.common import Figures, Parser, measured, print_figures
from benchmarks.places.common import last_round
from inp_lightning.data.formats.writer import write_table

PARAMETERS = {
    "incubation_time": [4, 6],
    "infectious_time": [2, 4],
    "r_zero": [2.5, 4],
    "lock_1_restrict": [0, 1],
    "lock_2_release": [0, 1],
}
TRAINING_SCENARIOS = 80


def split_table(folder: Path, path: Path, seed: int) -> inp.TableSimulator:
    table = pd.read_csv(path).melt(
        [*PARAMETERS, "replicate", "day"], var_name="node", value_name="cumulative"
    )
    scenario = table.groupby(list(PARAMETERS)).ngroup()
    is_training = np.random.default_rng(seed).permutation(scenario.max() + 1)[scenario] < TRAINING_SCENARIOS
    write_table(table[is_training], folder / "train.parquet")
    write_table(table[~is_training], folder / "test.parquet")
    return inp.TableSimulator(folder / "train.parquet", PARAMETERS, test_path=folder / "test.parquet")


def ours(folder: Path, path: Path, seed: int, model: str) -> Figures:
    inp.fit(split_table(folder, path, seed), output_dir=folder, offline=True, model=model, seed=seed)
    return last_round(folder)


def process_on_roots(folder: Path, path: Path, seed: int) -> Figures:
    table = split_table(folder, path, seed)
    train, test = (table.recorded(values) for values in (table.protocol().pool, table.protocol().test))
    known, new = (table.space.to_unit(runs.scenarios.values) for runs in (train, test))
    roots = np.nanmean(np.sqrt(train.outputs), axis=1).reshape(len(train), -1)
    centred, replicates = roots - roots.mean(0), np.isfinite(train.outputs[:, :, 0, 0]).sum(1)

    def kernel(points: np.ndarray, logs: np.ndarray) -> np.ndarray:
        scaled = 5**0.5 * cdist(points / np.exp(logs[1:]), known / np.exp(logs[1:]))
        return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)

    def factor(logs: np.ndarray) -> tuple[np.ndarray, bool]:
        return cho_factor(kernel(known, logs) + np.diag(np.exp(logs[0]) / replicates))

    def misfit(logs: np.ndarray) -> float:
        root = factor(logs)
        return (
            len(known) / 2 * np.log((centred * cho_solve(root, centred)).sum())
            + np.log(root[0].diagonal()).sum()
        )

    logs = minimize(misfit, [-4] + [0] * len(PARAMETERS), bounds=[(-14, 2)] + [(-3, 5)] * len(PARAMETERS)).x
    curves = (roots.mean(0) + kernel(new, logs) @ cho_solve(factor(logs), centred)).clip(0) ** 2
    return {"MAE": float(np.nanmean(np.abs(curves.reshape(test.outputs[:, :1].shape) - test.outputs)))}


def main() -> None:
    parser = Parser(__doc__, "districts")
    parser.add_argument("runs", type=Path, help="the ensemble, with a column for each district")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--models", nargs="+", default=["np", "gp"])
    options, rows = parser.parse_args(), {}
    arms = {model: (ours, model) for model in options.models} | {"roots": (process_on_roots,)}
    for name, (arm, *more) in arms.items():
        splits = [
            measured(options.output_dir / f"{name}-{seed}", arm, options.runs, seed, *more)
            for seed in range(options.splits)
        ]
        rows[name] = pd.DataFrame(splits).mean().to_dict()
    print_figures(rows)


if __name__ == "__main__":
    main()
