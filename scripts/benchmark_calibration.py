"""Coverage, accuracy and speed of calibration, on truths drawn from the prior and run through the simulator.

Surrogates and finished truths are kept in --output-dir, so the same command resumes.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import inp_lightning as inp
from inp_lightning.calibration.estimators import estimate
from inp_lightning.calibration.fit import METHODS, calibrate
from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.data.runs import Runs
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.tables.observed import Observed
from inp_lightning.errors import UserNotice
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.epicast.simulator import EpiCastLike
from inp_lightning.simulators.seir import SEIR
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.inputs import Inputs

TRAINING = {
    "seir": (SEIR, {"budget": 11, "initial": 2, "batch_size": 1, "start": "random"}),
    "epicast": (EpiCastLike, {"model": "pca_mlp", "offline": True, "budget": 1500}),
}
TRUTHS_AT_ONCE = 20
DRAWS = 1000
TOP_K = 100  # as in the paper


@dataclass(frozen=True)
class Case:
    simulator: str
    days: int
    truths: int
    regions: int = 1
    methods: tuple[str, ...] = METHODS


CASES = {
    "seir": Case("seir", days=40, truths=100),
    "epicast": Case("epicast", days=20, truths=100),
    "epicast_joint": Case("epicast", days=20, truths=40, regions=3, methods=("smc", "tied")),
}


class Tabulated(Surrogate):
    """A two-parameter surrogate's first days, interpolated on a fine grid.

    The gradient methods differentiate 150,000 curves a truth, which is too slow through `np` itself.
    """

    def __init__(self, source: Surrogate, days: int, points: int = 129) -> None:
        super().__init__(replace(source.problem, days=source.problem.days[:days]))
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, points)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)
        curves = source.predict_mean(self.problem.space.from_unit(grid))[:, :days, 0]
        self.table, self.points = torch.tensor(curves), points
        self.keep("trained_values", source.trained_values)

    def mean_curves(self, inputs: Inputs) -> Tensor:
        places = inputs.features * (self.points - 1)
        cells = places.detach().long().clamp(max=self.points - 2)
        (down, across), corner = (places - cells).split(1, dim=1), cells[:, 0] * self.points + cells[:, 1]
        near, far = (self.table[at].lerp(self.table[at + 1], across) for at in (corner, corner + self.points))
        return near.lerp(far, down)[..., None]

    def condition(self, runs: Runs) -> None:
        raise NotImplementedError

    def loss(self, scenario_indices: Tensor) -> Tensor:
        raise NotImplementedError

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        raise NotImplementedError


def draw_truth(simulator: Simulator, regions: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Values (region, parameter) from the prior, and one real run of each."""
    space, random = simulator.space, np.random.default_rng(seed)
    unit = random.random((regions, len(space)))
    values = space.from_unit(np.where([parameter.local for parameter in space], unit, unit[0]))
    return values, np.array([simulator.run(space.native(row), int(random.integers(2**31))) for row in values])


def observe(runs: np.ndarray, days: int) -> Observed:
    seen = np.where(np.arange(runs.shape[1])[:, None] < days, runs, np.nan)
    return Observed(tuple(map(str, range(len(runs)))), seen, (False,))


def summarise(draws: np.ndarray) -> list[list[float]]:
    """The 5%, 50% and 95% points and the mean of (draw, parameter) values."""
    return [*np.quantile(draws, [0.05, 0.5, 0.95], axis=0).tolist(), draws.mean(0).tolist()]


def solve(method: str, case: Case, surrogate: Surrogate, runs: np.ndarray, seed: int) -> list:
    """For (truth, region, day, output) runs, a summary of each truth's first region."""
    if method == "smc":
        fits = (
            calibrate(surrogate, observe(each, case.days), seed=seed + at) for at, each in enumerate(runs)
        )
        return [summarise(fit.values[:, 0]) for fit in fits]
    runs = runs[:, :, : len(surrogate.problem.days)]
    if case.regions > 1:
        return [
            summarise(estimate(method, surrogate, observe(each, case.days), DRAWS, seed)[:, 0])
            for each in runs
        ]
    # These methods treat regions apart, so the truths can share one call.
    draws = estimate(
        method, surrogate, observe(runs[:, 0], case.days), TOP_K if method == "top_k" else DRAWS, seed
    )
    return [summarise(each) for each in draws.swapaxes(0, 1)]


def score_case(name: str, surrogate: Surrogate, folder: Path, seed: int) -> None:
    case = CASES[name]
    simulator = TRAINING[case.simulator][0]()
    drawn = [draw_truth(simulator, case.regions, derive_seed(seed, name, at)) for at in range(case.truths)]
    truths, runs = np.array([values[0] for values, _ in drawn]), np.array([run for _, run in drawn])
    quick = Tabulated(surrogate, case.days) if name == "seir" else surrogate
    print(f"\n{name}: {case.truths} truths, {case.regions} region(s), {case.days} days observed\n")
    if quick is not surrogate:
        exact = surrogate.predict_mean(truths)[:, : case.days]
        error = np.abs(quick.predict_mean(truths) - exact).mean() / exact.mean()
        print(f"The published methods use a table of the surrogate, which is off by {error:.3%}.\n")
    print(
        "| method | parameter | 90% coverage | RMSE of the mean | MAE of the median |\n" + "| --- " * 5 + "|"
    )
    for method in case.methods:
        # One region has nothing to be tied to, so there `tied` is `kl`.
        used = "kl" if method == "tied" and case.regions == 1 else method
        path = folder / f"{name}_{used}.json"
        done = read_versioned_json(path, 1)["truths"] if path.exists() else []
        while len(done) < case.truths:
            part, stream = runs[len(done) : len(done) + TRUTHS_AT_ONCE], derive_seed(seed, len(done))
            done += solve(used, case, surrogate if used == "smc" else quick, part, stream)
            write_versioned_json(path, {"truths": done}, 1)
        low, median, high, mean = np.array(done[: case.truths]).swapaxes(0, 1)
        covered = ((low <= truths) & (truths <= high)).mean(0)
        rmse, mae = np.sqrt(np.square(mean - truths).mean(0)), np.abs(median - truths).mean(0)
        for at, parameter in enumerate(simulator.space.names):
            print(
                f"| {method} | {parameter} | {covered[at]:.1%} | {rmse[at]:.3g} | {mae[at]:.3g} |", flush=True
            )


def time_command(name: str, run: Path, folder: Path, seed: int) -> None:
    """The whole command, from start-up to the report."""
    simulator, days = TRAINING[name][0](), CASES[name].days
    print("\n| simulator | regions | seconds | CPU seconds |\n" + "| --- " * 4 + "|")
    for regions in (1, 15):
        runs = draw_truth(simulator, regions, derive_seed(seed, "timing"))[1][:, :days, 0]
        index = pd.MultiIndex.from_product([range(regions), range(1, days + 1)], names=["region", "day"])
        pd.Series(runs.ravel(), index, name=next(iter(simulator.outputs or ()))).to_csv(
            folder / "observed.csv"
        )
        settings = {"surrogate": run, "observed": folder / "observed.csv", "output_dir": folder / "fit"}
        command = [sys.executable, "-m", "inp_lightning.calibrate"]
        command += [f"{key}='{value}'" for key, value in settings.items()] + ["local=[beta]"] * (
            name == "seir"
        )
        start, before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(command, check=True, capture_output=True)
        seconds, cpu_seconds = time.perf_counter() - start, sum(os.times()[2:4]) - before
        print(f"| {name} | {regions} | {seconds:.1f} | {cpu_seconds:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--timing", nargs="*", choices=TRAINING, default=list(TRAINING))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/calibration"))
    options = parser.parse_args()
    folder = options.output_dir / f"seed-{options.seed}"
    warnings.simplefilter("ignore", UserNotice)

    def trained(name: str) -> Surrogate:
        (simulator, settings), run = TRAINING[name], folder / name
        if not (run / "report.html").exists():  # the last thing that a run writes
            inp.fit(simulator(), output_dir=run, seed=options.seed, **settings)
        return inp.load(run).surrogate

    for name in options.cases:
        score_case(name, trained(CASES[name].simulator), folder, options.seed)
    for name in options.timing:
        trained(name)
        time_command(name, folder / name, folder, options.seed)


if __name__ == "__main__":
    main()
