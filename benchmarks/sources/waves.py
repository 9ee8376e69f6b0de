"""Calibration in waves at one cost, with and without runs among a tenth of the people, which cost a tenth.

The observations are a run of the target at known parameters. The error is the draws' root mean square distance from
those, as a share of each range.
"""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import inp_lightning as inp
from benchmarks.common import Figures, Parser, kept, print_figures
from benchmarks.sources.simulators import LOCKDOWN, PEOPLE, lockdown_of_size

BUDGETS = (60, 150)  # the second is the 30 for each parameter that the docs advise
ARMS: dict[str, dict[str, Any]] = {"the target alone": {}, "two fidelities": {"fidelity": PEOPLE}}


def calibrated(folder: Path, arm: str, runs: int, seed: int) -> Figures:
    space = inp.ParameterSpace.parse(LOCKDOWN)
    truth = space.sample(1, np.random.default_rng(seed))[0]
    observed = pd.DataFrame(lockdown_of_size(space.native(truth), seed)).reset_index(names="day")
    found = inp.calibrate_simulator(
        lockdown_of_size,
        space,
        observed=observed,
        runs=runs,
        output_dir=folder,
        seed=seed,
        train=False,
        **ARMS[arm],
    )
    errors = space.to_unit(found.values[:, 0]) - space.to_unit(truth)
    low, high = np.quantile(errors, (0.05, 0.95), axis=0)
    return {
        "error": np.sqrt(np.square(errors).mean()),
        "truth in the 90% interval": ((low <= 0) & (high >= 0)).mean(),
    }


def main() -> None:
    parser = Parser(__doc__, "sources-waves")
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(24)))
    options, rows = parser.parse_args(), {}
    for runs, (index, arm) in product(BUDGETS, enumerate(ARMS)):
        folders = {seed: options.output_dir / f"{runs}-{index}-{seed}" for seed in options.seeds}
        found = [
            kept(each / "figures.json", partial(calibrated, each, arm, runs, seed))
            for seed, each in folders.items()
        ]
        rows[f"{arm}, {runs} runs"] = pd.DataFrame(found).mean().to_dict()
    print_figures(rows)


if __name__ == "__main__":
    main()
