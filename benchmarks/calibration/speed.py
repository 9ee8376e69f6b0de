"""The CPU time of whole commands, from start-up to the report: calibrating 1 and 15 regions, and optimising."""

import os
import subprocess
import sys

import pandas as pd

from benchmarks.calibration.common import TRAINING, built_in, parser_of
from benchmarks.calibration.coverage import CASES
from benchmarks.calibration.policies import lockdown_study
from benchmarks.common import print_table
from inp_lightning.calibration.checks.coverage import draw_truths

GOAL = [
    "controls=[strength,length]",
    "fixed={r0:2.5,start:20,severe:0.05}",
    'minimize="strength * length"',
    'subject_to=["max(beds) <= 900"]',
]


def cpu_seconds(verb: str, *arguments: str) -> str:
    before = sum(os.times()[2:4])
    subprocess.run(
        [sys.executable, "-m", f"inp_lightning.{verb}", *arguments], check=True, capture_output=True
    )
    return f"{sum(os.times()[2:4]) - before:.1f}"


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--regions", nargs="*", type=int, default=[1, 15])
    options, rows = parser.parse_args(), []
    folder = options.output_dir / "speed"
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("seir", "epicast"):
        study, simulator, days = built_in(name, 0, options.output_dir), TRAINING[name][0](), CASES[name].days
        for regions in options.regions:
            truths = draw_truths(simulator.space, 1, regions, seed=0)[0]
            frames = [
                pd.DataFrame(
                    simulator.run(simulator.space.native(row), at)[:days], columns=simulator.outputs
                ).assign(day=range(1, days + 1), region=at)
                for at, row in enumerate(truths)
            ]
            pd.concat(frames).to_csv(folder / "observed.csv", index=False)
            paths = [
                f"surrogate='{study.folder}'",
                f"observed='{folder / 'observed.csv'}'",
                f"output_dir='{folder / 'fit'}'",
            ]
            rows.append(
                [
                    f"calibrate {name}, {regions} regions",
                    cpu_seconds("calibrate", *paths, *["local=[beta]"] * (name == "seir")),
                ]
            )
    paths = [f"surrogate='{lockdown_study(options.output_dir).folder}'", f"output_dir='{folder / 'plan'}'"]
    print_table(
        ["command", "CPU seconds"], [*rows, ["optimize lockdown", cpu_seconds("optimize", *paths, *GOAL)]]
    )


if __name__ == "__main__":
    main()
