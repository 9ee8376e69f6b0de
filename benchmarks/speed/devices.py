"""A short study by county on the CPU and on a GPU, to find the size from which your GPU pays.

It trains the default model for one round on 10 scenarios of 2 runs. Times are by the clock, and leave out the
simulations, the report and a first study that compiles.
"""

import argparse
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

import inp_lightning as inp
from benchmarks.common import print_figures
from inp_lightning.simulators.base import Protocol
from inp_lightning.simulators.leam.by_county import LEAMCounties
from inp_lightning.simulators.leam.geography import BUILT_IN_COUNTIES

SCENARIOS, REPLICATES = 10, 2


def seconds(counties: int, accelerator: str, steps: int) -> float:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        table = pd.read_csv(BUILT_IN_COUNTIES, dtype={"fips": str}).sort_values("fips").head(counties)
        table.to_csv(path := Path(folder, "counties.csv"), index=False)
        simulator = LEAMCounties(states="all", counties=path)
        design = np.repeat(simulator.protocol().pool[:SCENARIOS], REPLICATES, axis=0)
        simulator.protocol = Protocol
        study = inp.fit(
            simulator,
            output_dir=folder,
            design=design,
            model_settings={"schedule": {"epochs": 1, "steps_per_epoch": steps}},
            trainer={"accelerator": accelerator, "force_device": True},
        )
        return float(pd.read_csv(study.folder / "details.csv")["training_seconds"].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[58, 200, 580, 3142], help="counties")
    parser.add_argument("--accelerators", nargs="+", default=["cpu", "cuda"])
    parser.add_argument("--steps", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore", inp.UserNotice)
    for accelerator in reversed(options.accelerators):
        seconds(min(options.sizes), accelerator, 1)
    print_figures(
        {
            f"{size} counties": {
                f"{each}, s": seconds(size, each, options.steps) for each in options.accelerators
            }
            for size in options.sizes
        }
    )


if __name__ == "__main__":
    main()
