"""Redo a study of the Interactive Neural Process paper on our simulators, and print its table.

Each study is a few Hydra sweeps. Studies share their runs through --output-dir, and resume.
"""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from benchmarks.common import Parser, print_table

SEIR, LEAM = "+experiment=seir_np_lig", "+experiment=leam_stnp_lig"
LEAM_AS_PUBLISHED = "+experiment=leam_stnp_paper_lig"
SEIR_SIZES, LEAM_SIZES = (3, 5, 8, 11), (35, 43, 67, 91, 115)
PAPER_MODELS = ("stnp_paper", "snp", "np_paper")
CONVERGED = "model.schedule.steps_per_epoch=1200 model.schedule.patience=10"  # 12,000 steps
AT_THE_PAPERS_RATE = " ".join(
    f"model.schedule.{each}"
    for each in ("epochs=40", "steps_per_epoch=300", "patience=40", "learning_rate=0.001")
)
SEEDS = {("np", "lig"): 5, ("stnp", "lig"): 5}  # the main experiments have more than the usual three
PAPER_ACQUISITIONS = ("random", "mean_std", "max_entropy")


@dataclass(frozen=True)
class Arm:
    """One row of a table: a sweep over seeds."""

    experiment: str
    overrides: str
    seeds: int = 3

    @property
    def counted(self) -> str:
        return "simulations" if "loop.runs" in self.overrides else "scenarios"

    def folder(self, root: Path) -> Path:
        return root / self.experiment.split("=")[1].split("_")[0] / self.overrides.replace(" ", ",")


def acquisitions(experiment: str, model: str, *names: str) -> list[Arm]:
    return [
        Arm(experiment, f"model={model} acquisition={name}", SEEDS.get((model, name), 3)) for name in names
    ]


def offline(*models: str, seeds: int = 3) -> list[Arm]:
    return [Arm(LEAM, f"loop=offline model={model}", seeds) for model in models]


SEIR_LIG, SEIR_RANDOM = acquisitions(SEIR, "np", "lig", "random")
STUDIES: dict[str, tuple[list[Arm], tuple[int, ...]]] = {
    "table1": (
        offline("stnp", "np", "gp", "snp", "stnp_paper", "np_paper model.schedule.steps_per_epoch=250"),
        (243,),
    ),
    "converged": (
        offline(
            f"stnp_paper {AT_THE_PAPERS_RATE}", *(f"{model} {CONVERGED}" for model in PAPER_MODELS), seeds=1
        ),
        (243,),
    ),
    "paper_lig": (acquisitions(LEAM_AS_PUBLISHED, "stnp_paper", "lig_random_groups", "random"), LEAM_SIZES),
    "table2": (
        [
            SEIR_LIG,
            SEIR_RANDOM,
            *acquisitions(SEIR, "np", "space_filling", "mean_std", "max_entropy"),
            *acquisitions(SEIR, "np_paper", "lig"),
        ],
        SEIR_SIZES,
    ),
    "table3": (acquisitions(SEIR, "gp", "variance_reduction", *PAPER_ACQUISITIONS), SEIR_SIZES),
    "table4": (acquisitions(LEAM, "stnp", "lig", "space_filling", *PAPER_ACQUISITIONS), LEAM_SIZES),
    "table5": ([SEIR_LIG, *acquisitions(SEIR, "snl", "space_filling")], SEIR_SIZES),
    "single_runs": (
        [Arm(SEIR, f"loop.runs=14 acquisition={name}") for name in ("lig", "space_filling")],
        (8, 11, 14),
    ),
    "batch": (
        [Arm(LEAM, f"loop.budget=43 loop.batch_size={size}", seeds=1) for size in (1, 2, 4, 8)],
        (35, 43),
    ),
}


def run(arm: Arm, root: Path, chosen_seeds: list[int] | None, extra: list[str]) -> None:
    seeds = ",".join(map(str, chosen_seeds or range(arm.seeds)))
    overrides = [arm.experiment, *arm.overrides.split(), f"seed={seeds}", f"output_dir='{arm.folder(root)}'"]
    command = [sys.executable, "-m", "inp_lightning.train", "-m", *overrides, "logger=csv", *extra]
    subprocess.run(command, check=True, stdout=sys.stderr)


def row(arm: Arm, root: Path, sizes: tuple[int, ...], figure: str) -> list[object]:
    files = arm.folder(root).glob("*/details.csv")
    tables = [pd.read_csv(path, index_col=arm.counted)[figure].reindex(sizes) for path in files]
    by_seed = pd.DataFrame(tables, columns=sizes).dropna(how="all")
    return [f"`{arm.overrides}`", len(by_seed), *(cell(by_seed[size]) for size in sizes)]


def cell(values: pd.Series) -> str:
    if values.empty or values.isna().any():
        return "not run"
    digits = ",.0f" if values.mean() >= 100 else ".1f" if values.mean() >= 2 else ".3f"
    return f"{values.mean():{digits}}" + (f" ± {values.std():{digits}}" if len(values) > 1 else "")


def main() -> None:
    parser = Parser(__doc__, "studies")
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--figure", default="test_mae", help="a column of details.csv")
    parser.add_argument("--only-table", action="store_true", help="print what has finished, and run nothing")
    parser.add_argument("--only", default="", help="the rows whose overrides hold this text")
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of each row's own")
    options, extra = parser.parse_known_args()  # the rest goes to Hydra, such as hydra/launcher=joblib
    arms, sizes = STUDIES[options.study]
    arms = [arm for arm in arms if options.only in arm.overrides]
    for arm in [] if options.only_table else arms:
        run(arm, options.output_dir, options.seeds, extra)
    header = [f"{options.figure}, by {arms[0].counted}", "seeds", *sizes]
    print_table(header, [row(arm, options.output_dir, sizes, options.figure) for arm in arms])


if __name__ == "__main__":
    main()
