"""Gray-Scott at 50 scenarios, in rounds of 5: the default surrogate against `gp`, each with its own acquisition."""

from pathlib import Path

import inp_lightning as inp
from benchmarks.common import Figures, Parser, measured, print_figures
from benchmarks.places.common import last_round
from inp_lightning.simulators.gray_scott import GrayScott

LOOP = {"budget": 50, "initial": 5, "batch_size": 5, "start": "random"}


def study(folder: Path, seed: int, model: str, acquisition: str) -> Figures:
    inp.fit(GrayScott(), output_dir=folder, model=model, acquisition=acquisition, seed=seed, **LOOP)
    return last_round(folder) | {"report MB": (folder / "report.html").stat().st_size / 1e6}


def main() -> None:
    parser = Parser(__doc__, "gray_scott")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--arms", nargs="+", default=["np,lig", "gp,variance_reduction", "np,random"])
    options = parser.parse_args()
    root = options.output_dir / f"seed-{options.seed}"
    print_figures({arm: measured(root / arm, study, options.seed, *arm.split(",")) for arm in options.arms})


if __name__ == "__main__":
    main()
