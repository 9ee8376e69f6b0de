"""How the time and memory of a study by county grow, from 58 counties to 580 and to all.

It is a short study, the same at each size: 10 scenarios of 2 runs in one round, a short schedule, no test set, and
the report. The counties are the first in order of FIPS code.
"""

import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import inp_lightning as inp
from benchmarks.common import Figures, Parser, measured, print_figures
from inp_lightning.loop.rounds import Round
from inp_lightning.simulators.base import Protocol
from inp_lightning.simulators.leam.by_county import LEAMCounties
from inp_lightning.simulators.leam.geography import BUILT_IN_COUNTIES

SCENARIOS, REPLICATES = 10, 2
SCHEDULE = {"epochs": 1, "steps_per_epoch": 5}


def study(folder: Path, count: int, counties: Path, commuting: Path | None) -> Figures:
    table = pd.read_csv(counties, dtype={"fips": str}).sort_values("fips").head(count)
    table.to_csv(folder / "counties.csv", index=False)
    simulator = LEAMCounties(states="all", counties=folder / "counties.csv", commuting=commuting)
    design = np.repeat(simulator.protocol().pool[:SCENARIOS], REPLICATES, axis=0)
    simulator.protocol = Protocol
    rounds: list[Round] = []
    settings = {"schedule": SCHEDULE}
    inp.fit(simulator, output_dir=folder, design=design, model_settings=settings, observers=[rounds.append])
    surrogate, one = rounds[-1].surrogate, rounds[-1].train.scenarios[:1]
    size = (folder / "report.html").stat().st_size / 1e6
    return {
        "edges": len(simulator.graph.edge_weight),
        "report MB": size,
        "seconds a step": seconds(lambda: surrogate.loss(torch.arange(SCENARIOS)).backward()),
        "seconds a mean": seconds(lambda: surrogate.predict_mean(one)),
        "seconds for 64 draws": seconds(lambda: surrogate.predict(one, 64)),
    }


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=2))


def main() -> None:
    parser = Parser(__doc__, "scaling")
    parser.add_argument("--sizes", type=int, nargs="+", default=[58, 580, 3220])
    parser.add_argument(
        "--counties", type=Path, default=BUILT_IN_COUNTIES, help="the built-in file has 3,142"
    )
    parser.add_argument("--commuting", type=Path)
    options = parser.parse_args()
    files = options.counties, options.commuting
    print_figures(
        {str(size): measured(options.output_dir / str(size), study, size, *files) for size in options.sizes}
    )


if __name__ == "__main__":
    main()
