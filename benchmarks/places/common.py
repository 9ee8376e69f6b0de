"""The figures by which the benchmarks of places judge a study."""

from pathlib import Path

import pandas as pd

from benchmarks.common import Figures


def last_round(folder: Path) -> Figures:
    row = pd.read_csv(folder / "details.csv").iloc[-1]
    names = {"MAE": "mae", "noise floor": "noise_floor", "coverage": "coverage_90"}
    names |= {"on active days": "active_coverage_90", "of totals": "totals_coverage_90"}
    return {label: float(row[f"test_{name}"]) for label, name in names.items()}
