"""Redo Tables 1 and 2 and Figures 1 to 3 of Anirudh et al. (2020) on `epicast`, which is not their simulator.

Each finished piece is kept in the output folder, so the same command resumes.
"""

from collections.abc import Callable
from functools import cache, partial
from io import BytesIO
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Trainer

from benchmarks.calibration.paper_report import METHODS, OBSERVED_DAYS, draw_figures, tables
from benchmarks.common import Parser
from inp_lightning.calibration.inference.estimators import STARTS, estimate
from inp_lightning.data.files import write_atomically
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.loop.processes import quiet_lightning
from inp_lightning.simulators.epicast.regions import REGIONS
from inp_lightning.simulators.epicast.simulator import EpiCastLike
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.saving import DESCRIPTION, load_surrogate, save_surrogate

UNSEEN = REGIONS[2::3]
SEEN = tuple(region for region in REGIONS if region not in UNSEEN)
TIED = UNSEEN[:3]
"""The first is calibrated. The others lend it their observations where global parameters are tied."""
RUNS_PER_REGION = 500
TEST_RUNS = 100
FLOOR_REPLICATES = 8
BEST_DRAWS = 100
SPACE = EpiCastLike.space

Arrays = dict[str, np.ndarray]
simulator_of = cache(EpiCastLike)


def simulate(region: str, values: np.ndarray, seed: int) -> np.ndarray:
    """One run of each scenario, as (scenario, day)."""
    run = simulator_of(region).run
    return np.array(
        [run(SPACE.native(row), derive_seed(seed, index))[:, 0] for index, row in enumerate(values)]
    )


def train(values: np.ndarray, curves: np.ndarray, seed: int, log_scale: bool = True) -> Surrogate:
    simulator = EpiCastLike()
    problem = Problem(SPACE, tuple(simulator.days), simulator.outputs, population=simulator.population)
    surrogate = build_surrogate("pca_mlp", problem, seed, log_scale=log_scale)
    surrogate.begin_round(Runs(Scenarios(values), curves[:, None, :, None]))
    schedule, generator = surrogate.schedule, torch.Generator().manual_seed(seed)
    batches = [
        torch.randperm(len(values), generator=generator)[: schedule.batch_scenarios]
        for _ in range(schedule.epochs * schedule.steps_per_epoch)
    ]
    with quiet_lightning():
        Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(surrogate, torch.stack(batches))
    surrogate.end_round()
    return surrogate.eval()


class Study:
    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.seed = folder, seed

    def stream(self, *purpose: str | int) -> int:
        return derive_seed(self.seed, *purpose)

    def kept(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        path = self.folder / f"{name}.npz"
        if not path.exists():
            content = BytesIO()
            np.savez(content, allow_pickle=False, **compute())
            write_atomically(path, content.getvalue())
        return dict(np.load(path))

    def ensemble(self, region: str) -> Arrays:
        values = SPACE.design(RUNS_PER_REGION, self.stream("design", region))
        return self.kept(
            f"ensemble {region}",
            lambda: {"values": values, "curves": simulate(region, values, self.stream("runs", region))},
        )

    def universal(self, log_scale: bool = True) -> Surrogate:
        folder = self.folder / ("universal" if log_scale else "universal_linear")
        if not (folder / DESCRIPTION).exists():
            save_surrogate(train(*self.seen_runs(), self.seed, log_scale), folder)
        return load_surrogate(folder)

    def seen_runs(self) -> tuple[np.ndarray, np.ndarray]:
        parts = [self.ensemble(region) for region in SEEN]
        return np.concatenate([p["values"] for p in parts]), np.concatenate([p["curves"] for p in parts])

    def predictions(self, region: str) -> Arrays:
        """The region's test runs and what each rival predicts for them, all (scenario, day)."""
        ensemble = self.ensemble(region)
        values, curves = ensemble["values"], ensemble["curves"]
        test, specific = values[-TEST_RUNS:], train(values[:-TEST_RUNS], curves[:-TEST_RUNS], self.seed)
        repeats = [simulate(region, test, self.stream("floor", region, n)) for n in range(FLOOR_REPLICATES)]
        constant = np.diff(np.median(self.seen_runs()[1].cumsum(axis=1), axis=0), prepend=0)
        runs = curves[-TEST_RUNS:]
        # A mean of few repeats has noise of its own, which would raise the floor by this factor.
        excess = np.sqrt(1 + 1 / FLOOR_REPLICATES)
        return {
            "runs": runs,
            "universal": self.universal().predict_mean(test)[..., 0],
            "linear": self.universal(log_scale=False).predict_mean(test)[..., 0],
            "specific": specific.predict_mean(test)[..., 0],
            "floor": runs + (np.mean(repeats, axis=0) - runs) / excess,
            "constant": np.broadcast_to(constant, runs.shape),
        }

    def calibration(self, case: int) -> Arrays:
        """One truth, and each method's best draws and their reruns as (observed days, method, draw, ...)."""
        unit = np.random.default_rng(self.stream("truth", case)).random((len(TIED), len(SPACE)))
        truths = SPACE.from_unit(np.where([parameter.local for parameter in SPACE], unit, unit[0]))
        curves = np.concatenate(
            [simulate(name, truths[[n]], self.stream("observed", case, n)) for n, name in enumerate(TIED)]
        )
        surrogate, seed = self.universal(), self.stream("fit", case)
        draws = np.array(
            [
                [best_draws(method, surrogate, curves, days, seed) for method in METHODS]
                for days in OBSERVED_DAYS
            ]
        )
        reruns = simulate(TIED[0], draws.reshape(-1, len(SPACE)), self.stream("rerun", case))
        return {
            "truth": truths[0],
            "curve": curves[0],
            "draws": draws,
            "reruns": reruns.reshape(*draws.shape[:3], -1),
        }


def best_draws(method: str, surrogate: Surrogate, curves: np.ndarray, days: int, seed: int) -> np.ndarray:
    """As in the paper, the 100 draws that fit the first region's observed days best."""
    regions = TIED if method == "tied" else TIED[:1]
    totals = curves[: len(regions), :, None].cumsum(axis=1)
    totals[:, days:] = np.nan
    count = BEST_DRAWS if method == "top_k" else STARTS
    draws = estimate(method, surrogate, Observed(regions, totals, (True,)), count, seed)[:, 0]
    misfit = np.nansum((surrogate.predict_mean(draws).cumsum(axis=1) - totals[0]) ** 2, axis=(1, 2))
    return draws[np.argsort(misfit)[:BEST_DRAWS]]


def main() -> None:
    parser = Parser(__doc__, "study_calibration")
    parser.add_argument("--cases", type=int, default=15, help="observed curves to calibrate to")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.cases < 1:
        parser.error("--cases must be at least 1")
    study = Study(arguments.output_dir / f"seed_{arguments.seed}", arguments.seed)
    predictions = {
        name: study.kept(f"predictions {name}", partial(study.predictions, name)) for name in UNSEEN
    }
    cases = [study.kept(f"case {n}", partial(study.calibration, n)) for n in range(arguments.cases)]
    text = tables(predictions, cases)
    write_atomically(study.folder / "tables.md", text)
    draw_figures(predictions, cases[0], study.folder)
    print(f"{text}\nThe tables and figures are in {study.folder}.")


if __name__ == "__main__":
    main()
