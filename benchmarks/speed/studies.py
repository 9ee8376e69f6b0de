"""Whole commands by the clock, and two studies at once over the same two with a thread each.

It needs an idle machine, and a warm cache of compiled code: after an edit, run a study first.
"""

import os
import shlex
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.common import ROOT, Figures, Parser, kept, print_figures
from inp_lightning.simulators.execution.cores import THREAD_VARIABLES

SEIR = "train +experiment=seir_np_lig logger=csv output_dir={}"
TUTORIAL = (
    "train simulator=python simulator.function=model.py:outbreak loop.runs=48 logger=csv output_dir=town "
    "simulator.parameters={r0:[1.6,2.4],seeds:[15,100],start:[28,56],cut:[0.0,0.6]}"
)
ONE_THREAD = dict.fromkeys(THREAD_VARIABLES, "1")
ROWS = {
    "tutorial": ([TUTORIAL], {}),
    "predict": (["predict surrogate=../tutorial/town scenarios=what_if.csv output=prediction.csv"], {}),
    "seir": ([SEIR.format("alone")], {}),
    "main": (["train +experiment=leam_stnp_lig logger=csv output_dir=main"], {}),
    "two": ([SEIR.format(name) for name in "ab"], {}),
    "two_with_a_thread_each": ([SEIR.format(name) for name in "ab"], ONE_THREAD),
}


def timed(commands: list[str], variables: dict[str, str], folder: Path) -> Figures:
    """In an emptied `folder`, since a study that resumed would take too little time."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    blocks = (ROOT / "docs" / "tutorial.md").read_text().split("```")
    simulator = next(block for block in blocks if "def outbreak" in block)
    (folder / "model.py").write_text(simulator.removeprefix("python"))
    (folder / "what_if.csv").write_text("r0,seeds,start,cut\n2,50,40,0.3\n")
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
    parser = Parser(__doc__, "studies")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    options, done = parser.parse_args(), {}
    for name in dict.fromkeys(["tutorial"] * ("predict" in options.rows) + options.rows):
        folder = options.output_dir / name
        done[name] = kept(folder.with_suffix(".json"), partial(timed, *ROWS[name], folder))
        print(f"{name}: {done[name]['seconds']:.1f} s", file=sys.stderr, flush=True)
    print_figures(done)


if __name__ == "__main__":
    main()
