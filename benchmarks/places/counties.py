"""`leam` by county at 115 scenarios: LIG against random choice, a GP, and the state's curve shared out.

The GP trains on the scenarios of the first arm. The state's curve is the simulator's own deterministic run, which
no surrogate of the state would much improve on, and each county keeps its first day's share of each field.
`offline` trains once, on 115 scenarios of the pool at random, and takes a fraction of the time.
"""

from pathlib import Path

import numpy as np

import inp_lightning as inp
from benchmarks.common import Figures, Parser, measured, print_figures
from benchmarks.places.common import last_round
from inp_lightning.data.places import find_places
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.leam.by_county import LEAMCounties

LOOP = {"budget": 115, "initial": 27, "batch_size": 8, "start": "block"}


def offline(folder: Path, seed: int, model: str, values: np.ndarray | None = None) -> Figures:
    simulator = LEAMCounties()
    if values is None:
        values = np.random.default_rng(seed).permutation(simulator.protocol().pool)[: LOOP["budget"]]
    design = np.repeat(values, simulator.replicates, axis=0)
    inp.fit(simulator, output_dir=folder, design=design, model=model, seed=seed)
    return last_round(folder)


def active(folder: Path, seed: int, acquisition: str) -> Figures:
    inp.fit(LEAMCounties(), output_dir=folder, acquisition=acquisition, seed=seed, **LOOP)
    return last_round(folder)


def gp(folder: Path, seed: int, other: Path) -> Figures:
    return offline(folder, seed, "gp", inp.load(other).surrogate.trained_values.numpy())


def shared_out(folder: Path, seed: int) -> Figures:
    simulator = LEAMCounties()
    places, test = find_places(simulator.outputs), simulator.protocol().test
    with Runner(simulator, folder, seed) as runner:
        runs = runner.simulate(test)
    totals = places.totals(
        np.array([simulator.deterministic_run(simulator.space.native(row)) for row in test])
    )
    start = runs.scenarios.initial_state + 1e-9
    shares = start / places.totals(start)[:, places.group_of]
    curves = totals[..., places.group_of] * shares[:, None]
    return {"MAE": float(np.abs(curves[:, None] - runs.outputs).mean())}


def main() -> None:
    parser = Parser(__doc__, "counties")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--arms", nargs="+", default=["lig", "random"], choices=["lig", "random", "offline"])
    options = parser.parse_args()
    root, seed, rows = options.output_dir / f"seed-{options.seed}", options.seed, {}
    for name in options.arms:
        arm, choice = (offline, "stnp") if name == "offline" else (active, name)
        rows[f"`stnp`, {name}"] = measured(root / name, arm, seed, choice)
    rows["`gp`"] = measured(root / f"gp-{options.arms[0]}", gp, seed, root / options.arms[0])
    rows["the state shared out"] = measured(root / "shared-out", shared_out, seed)
    floor = rows["`gp`"]["noise floor"]
    print_figures({name: {"avoidable": row["MAE"] - floor} | row for name, row in rows.items()})


if __name__ == "__main__":
    main()
