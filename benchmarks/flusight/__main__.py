"""Forecasts of FluSight's seasons from what was known each week, beside the hub's baseline and ensemble.

A surrogate of `influenza.py` learns from 400 runs. Scores are over the hub's own scored rows, against its final
values and its baseline. Choices are made on 2023-24, and 2024-25 is held out.
"""

import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

import inp_lightning as inp
from benchmarks.common import Parser, print_table
from benchmarks.flusight import influenza
from inp_lightning.forecasting.options import FLUSIGHT_QUANTILES
from inp_lightning.forecasting.scores import weighted_interval_score

STARTS = {"2023-24": "2023-09-03", "2024-25": "2024-09-01"}
KEYS = ["reference_date", "location", "horizon"]
HEADER = ["", "rows", "log WIS", "ensemble's", "WIS", "ensemble's", "50%", "95%", "ensemble's 95%"]


def trained(folder: Path) -> inp.Study:
    with redirect_stdout(sys.stderr):
        return inp.fit(
            influenza.run,
            influenza.PARAMETERS,
            population=influenza.PEOPLE,
            step_days=7,
            runs=400,
            offline=True,
            output_dir=folder,
        )


def scored(table: pd.DataFrame, hub: pd.DataFrame) -> pd.DataFrame:
    """The hub's rows with our scores. A row that we did not forecast is an error."""
    wide = table.assign(level=table["output_type_id"].astype(float)).pivot(
        index=KEYS, columns="level", values="value"
    )
    wide, outcomes = wide.loc[pd.MultiIndex.from_frame(hub[KEYS])], hub["observed"].to_numpy(float)
    quantiles, levels = wide.to_numpy(float), np.array(FLUSIGHT_QUANTILES)
    return hub.assign(
        wis=weighted_interval_score(quantiles, levels, outcomes),
        log_wis=weighted_interval_score(np.log1p(quantiles), levels, np.log1p(outcomes)),
        in_50=((wide[0.25] <= outcomes) & (outcomes <= wide[0.75])).to_numpy(),
        in_95=((wide[0.025] <= outcomes) & (outcomes <= wide[0.975])).to_numpy(),
    )


def row(name: str, rows: pd.DataFrame) -> list[object]:
    ratios = [
        f"{rows[who + score].sum() / rows['baseline_' + score].sum():.3f}"
        for score in ("log_wis", "wis")
        for who in ("", "ensemble_")
    ]
    return [
        name,
        len(rows),
        *ratios,
        *(f"{rows[each].mean():.1%}" for each in ("in_50", "in_95", "ensemble_in_95")),
    ]


def season(study: inp.Study, data: Path, name: str, every: int, folder: Path) -> None:
    hub = pd.read_csv(data / "scores.csv.gz", dtype={"location": str}).query(
        "season == @name and scored == 1"
    )
    dates, started = sorted(set(hub["reference_date"]))[::every], time.process_time()
    forecasts = study.forecast(
        data / "admissions_as_of.csv.gz",
        dates,
        populations=data / "locations.csv",
        start_date=STARTS[name],
        target="wk inc flu hosp",
        output_dir=folder / name,
    )
    rows = scored(forecasts.table, hub[hub["reference_date"].isin(dates)])
    print_table(
        HEADER, [row(name, rows), *(row(f"horizon {h}", each) for h, each in rows.groupby("horizon"))]
    )
    both = rows.merge(forecasts.scores, on=KEYS, suffixes=("", "_ours"))
    print(
        f"Our flat baseline's log WIS is {both['baseline_log_wis_ours'].sum() / both['baseline_log_wis'].sum():.3f} "
        f"of the hub's. {(time.process_time() - started) / len(dates):.1f} CPU seconds a date, unless resumed.\n"
    )


def main() -> None:
    parser = Parser(__doc__, "flusight", needs_data=True)
    parser.add_argument("--seasons", nargs="*", choices=STARTS, default=list(STARTS))
    parser.add_argument("--every", type=int, default=1, help="use one reference date in this many")
    parser.add_argument(
        "--surrogate", type=Path, help="a trained one to use, of any simulator with these weeks"
    )
    options = parser.parse_args()
    study = inp.load(options.surrogate) if options.surrogate else trained(options.output_dir / "flu")
    for name in options.seasons:
        season(study, options.data / "flusight", name, options.every, options.output_dir)


if __name__ == "__main__":
    main()
