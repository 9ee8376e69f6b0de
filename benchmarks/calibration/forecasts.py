"""Forecasts of reported cases in 2020: 20 days seen and 8 ahead, against last week's average.

Regions are fitted jointly through the surrogate of `epicast`, at three infections a case. Settings are chosen on
`--regions counties`, the 15 largest of California from 15 dates, and judged on the 15 largest metropolitan areas
from five. A day on which a total falls is scored as 0.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.calibration.common import built_in, parser_of
from benchmarks.common import kept, print_table
from inp_lightning.calibration.observation.observations import daily_values
from inp_lightning.data.observed.reader import Observed
from inp_lightning.study import Study

FIRST_DAYS = {
    "metros": pd.date_range("2020-06-08", "2020-08-03", freq="14D").strftime("%Y-%m-%d"),
    "counties": pd.date_range("2020-05-21", "2020-08-13", freq="6D").strftime("%Y-%m-%d"),
}
FITTED_DAYS = 20
COUNTIES = 15
ARMS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "whole trend": {"trend_kept": 1},
    "damped": {"drift": 0.25, "weekday_effect": 0.15, "trend_kept": 0.3},
}


def observations(study: Study, data: Path, regions: str, first_day: str) -> Observed:
    eve = (pd.Timestamp(first_day) - pd.Timedelta(days=1)).date()
    if regions == "metros":
        columns = {"cumulative_cases": "new_infections"}
        return study.read_observed(
            data / "observed" / "metro_cases_2020.csv", start_date=eve, columns=columns
        )
    observed = study.read_observed(
        data / "observed" / "california_cases_wide.csv", start_date=eve, cumulative=True
    )
    people = pd.read_csv(data / "us" / "counties.csv", index_col="fips")["population"]
    population = people.reindex(list(map(int, observed.regions)), fill_value=0).to_numpy(float)
    largest = np.argsort(-population)[:COUNTIES]
    names = tuple(observed.regions[index] for index in largest)
    return replace(observed, regions=names, values=observed.values[largest], population=population[largest])


def score(study: Study, observed: Observed, settings: dict[str, Any]) -> list[float]:
    """Our daily MAE per 100,000, that of last week's average, and the share of days in our 90% band."""
    fit = study.calibrate(observed, draws=400, last_day=FITTED_DAYS, infections_per_case=3, **settings)
    daily = daily_values(observed)[..., 0].clip(0)
    per_people = 100_000 / np.asarray(observed.population)[:, None]
    actual, average = daily[:, FITTED_DAYS:], daily[:, FITTED_DAYS - 7 : FITTED_DAYS].mean(1, keepdims=True)
    low, median, high = np.quantile(fit.prediction.draws[:, :, FITTED_DAYS:, 0], [0.05, 0.5, 0.95], axis=1)
    errors = [float(np.mean(np.abs(forecast - actual) * per_people)) for forecast in (median, average)]
    return [*errors, float(np.mean((low <= actual) & (actual <= high)))]


def main() -> None:
    parser = parser_of(__doc__, needs_data=True)
    parser.add_argument("--regions", choices=("metros", "counties"), default="metros")
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=list(ARMS))
    options, rows = parser.parse_args(), []
    study = built_in("epicast", 0, options.output_dir)
    for arm in options.arms:
        scores = np.array(
            [
                kept(
                    options.output_dir / "forecasts" / f"{options.regions}-{arm}-{day}.json",
                    partial(score, study, observations(study, options.data, options.regions, day), ARMS[arm]),
                )
                for day in FIRST_DAYS[options.regions]
            ]
        )
        ours, theirs, coverage = scores.mean(0)
        by_date = " ".join(f"{ratio:.2f}" for ratio in scores[:, 0] / scores[:, 1])
        rows.append([arm, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.3f}", by_date, f"{coverage:.0%}"])
    print_table(["settings", "daily MAE", "last week's average", "ratio", "by date", "in the 90% band"], rows)


if __name__ == "__main__":
    main()
