"""Test MAE on Covasim run tables, trained offline on their first 16, 32 and 128 scenarios."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import inp_lightning as inp
from inp_lightning.simulators.table import TableSimulator

PARAMETERS = ["beta", "seeds", "lockdown_day", "lockdown_level"]
SIZES = (16, 32, 128)


def last_round(table: TableSimulator, model: str, size: int, seed: int) -> pd.Series:
    with tempfile.TemporaryDirectory() as folder:
        return inp.fit(
            table, output_dir=folder, model=model, offline=True, budget=size, seed=seed
        ).metrics.iloc[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with runs.csv and test.csv")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    table = TableSimulator(options.data / "runs.csv", PARAMETERS, test_path=options.data / "test.csv")
    lines = [
        "| test MAE (90% coverage) | " + " | ".join(map(str, SIZES)) + " |",
        "| --- " * (len(SIZES) + 1) + "|",
    ]
    for model, seeds in (("np", options.seeds), ("gp", 1)):
        cells = []
        for size in SIZES:
            rows = pd.DataFrame([last_round(table, model, size, seed) for seed in range(seeds)])
            cells.append(f"{rows['test_mae'].mean():.2f} ({rows['test_coverage_90'].mean():.0%})")
        lines.append(f"| `{model}` | " + " | ".join(cells) + " |")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
