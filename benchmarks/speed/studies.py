"""Whole commands by the clock, and two studies at once over the same two with a thread each.

It needs an idle machine, and a warm cache of compiled code: run it twice after an edit.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT, Figures, print_figures
from inp_lightning.simulators.execution.cores import THREAD_VARIABLES

SEIR = "train +experiment=seir_np_lig logger=csv output_dir={}"
TUTORIAL = (
    "train simulator=python simulator.function=model.py:outbreak loop.runs=48 logger=csv output_dir=town "
    "simulator.parameters={r0:[1.6,2.4],seeds:[15,100],start:[28,56],cut:[0.0,0.6]}"
)
ONE_THREAD = dict.fromkeys(THREAD_VARIABLES, "1")
ROWS = {
    "seir": ([SEIR.format("alone")], {}),
    "two": ([SEIR.format(name) for name in "ab"], {}),
    "two_with_a_thread_each": ([SEIR.format(name) for name in "cd"], ONE_THREAD),
    "tutorial": ([TUTORIAL], {}),
    "predict": (["predict surrogate=town scenarios=what_if.csv output=prediction.csv"], {}),
    "main": (["train +experiment=leam_stnp_lig logger=csv output_dir=main"], {}),
}


def timed(commands: list[str], variables: dict[str, str], folder: str) -> Figures:
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    began, used = time.perf_counter(), sum(os.times()[2:4])
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "inp_lightning", *shlex.split(command)],
            cwd=folder,
            env=environment | variables,
            stdout=subprocess.DEVNULL,
        )
        for command in commands
    ]
    if [process for process in processes if process.wait()]:
        sys.exit(f"{commands[0]} failed.")
    return {"seconds": time.perf_counter() - began, "CPU seconds": sum(os.times()[2:4]) - used}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="predict needs tutorial")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        blocks = (ROOT / "docs" / "tutorial.md").read_text().split("```")
        simulator = next(block for block in blocks if "def outbreak" in block)
        Path(folder, "model.py").write_text(simulator.removeprefix("python"))
        Path(folder, "what_if.csv").write_text("r0,seeds,start,cut\n2,50,40,0.3\n")
        print_figures({name: timed(*ROWS[name], folder) for name in options.rows})


if __name__ == "__main__":
    main()
