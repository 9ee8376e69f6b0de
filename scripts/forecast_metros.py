"""Fit 15 metropolitan areas jointly on 20 days from 22 June 2020, and forecast the next 8.

python -m inp_lightning.train +experiment=epicast_pca_mlp loop=offline loop.budget=1500 output_dir=epicast
python scripts/forecast_metros.py --surrogate epicast --data FOLDER
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

from inp_lightning.calibration.fit import calibrate
from inp_lightning.calibration.observations import daily_values
from inp_lightning.data.tables.observed import read_observed
from inp_lightning.errors import UserNotice
from inp_lightning.reporting.calibration_page import write_calibration
from inp_lightning.surrogates.saving import load_surrogate

DAY_ZERO = "2020-06-21"
FITTED_DAYS = 20
INFECTIONS_PER_CASE = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--surrogate", type=Path, required=True, help="trained on the agent-based simulator")
    parser.add_argument("--data", type=Path, required=True, help="holds observed/metro_cases_2020.csv")
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/metros"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserNotice)

    surrogate, path = load_surrogate(options.surrogate), options.data / "observed" / "metro_cases_2020.csv"
    observed = read_observed(path, surrogate.problem, DAY_ZERO, {"cumulative_cases": "new_infections"})
    fit = calibrate(surrogate, observed, last_day=FITTED_DAYS, infections_per_case=INFECTIONS_PER_CASE)
    write_calibration(fit, options.output_dir)

    daily = daily_values(observed)[..., 0]
    actual, runs = daily[:, FITTED_DAYS:], fit.prediction.draws[:, :, FITTED_DAYS:, 0]
    forecasts = [np.median(runs, axis=1), daily[:, FITTED_DAYS - 7 : FITTED_DAYS].mean(1, keepdims=True)]
    per_people = 100_000 / np.asarray(observed.population)[:, None]
    errors = [(forecast - actual) * per_people for forecast in forecasts]
    low, high = np.quantile(runs, [0.05, 0.95], axis=1)
    table = np.column_stack(
        [
            (actual * per_people).mean(1),
            *(np.abs(error).mean(1) for error in errors),
            *(100 * np.abs(error.sum(1)) / (actual * per_people).sum(1) for error in errors),
            100 * ((low <= actual) & (actual <= high)).mean(1),
        ]
    )
    print(
        "| region | daily cases per 100,000 | daily MAE: ours | last week's average "
        "| error in the 8-day total, %: ours | last week's average | days in our 90% band, % |"
    )
    print("| --- " * 7 + "|")
    for name, row in zip([*observed.regions, "mean"], [*table, table.mean(0)], strict=True):
        print(f"| {name} | " + " | ".join(f"{value:.1f}" for value in row) + " |")
    print(f"\nOur daily MAE is the lower in {(table[:, 1] < table[:, 2]).sum()} of {len(table)} regions.")
    print(*fit.findings, sep="\n")


if __name__ == "__main__":
    main()
