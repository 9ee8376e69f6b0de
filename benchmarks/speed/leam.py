"""The CPU time of leam's spin-up and of one run, for California and for the whole United States."""

import argparse
import resource
import time
from pathlib import Path

import numpy as np

from inp_lightning.simulators.leam.simulator import LEAM


def measure(simulator: LEAM, settings: int) -> str:
    """One run of each month of the first few settings of the pool."""
    values = simulator.protocol().pool
    assert values is not None
    simulator.run(simulator.space.native(values[-1]), 0)  # compiles
    spin_ups, runs = [], []
    for year in np.split(values, len(values) // 9)[:settings]:
        started = time.process_time()
        simulator.scenarios(year)
        spun_up = time.process_time()
        for seed, row in enumerate(year):
            simulator.run(simulator.space.native(row), seed)
        spin_ups.append(spun_up - started)
        runs.append((time.process_time() - spun_up) / len(year))
    graph, megabytes = simulator.graph, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    assert graph is not None
    return (
        f"| {graph.node_count:,} | {len(graph.edge_weight):,} | {1000 * np.mean(spin_ups):,.0f} "
        f"| {1000 * np.mean(runs):,.0f} | {megabytes:,.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with us/counties.csv and us/commuting.csv")
    folder = parser.parse_args().data
    files = {name: folder / "us" / f"{name}.csv" for name in ("counties", "commuting")} if folder else {}
    print("| counties | edges | spin-up of a setting, ms | run, ms | peak memory, MB |")
    print("| --- | --- | --- | --- | --- |")
    print(measure(LEAM(), settings=8))
    print(measure(LEAM(states="all", **files), settings=1))


if __name__ == "__main__":
    main()
