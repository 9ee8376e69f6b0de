"""The hubverse's tables: a forecast hub's quantiles and samples, and a scenario hub's paired trajectories."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from inp_lightning.errors import UserError

UNNAMED = "all"  # the location of observations that name none
ALL_AGES = "0-130"
MOST_ROWS = 20_000_000


def require_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise UserError(
            f"A file would have {count:,} rows, over {MOST_ROWS:,}. Ask for fewer samples or horizons."
        )


def forecast_table(
    date: datetime.date,
    target: str,
    locations: Sequence[str],
    horizons: Mapping[int, datetime.date],
    levels: np.ndarray,
    quantiles: np.ndarray,
    paths: np.ndarray,
) -> pd.DataFrame:
    """From (location, horizon, level) quantiles and (location, horizon, sample) paths.

    A hub wants each location's trajectories named apart. Those that share the number after the s are one joint draw.
    """
    parts = []
    for kind, values in (("quantile", quantiles), ("sample", paths)):
        place, horizon, item = np.indices(values.shape).reshape(3, -1)
        if kind == "quantile":
            names = np.array([np.format_float_positional(level) for level in levels])[item]
        else:
            names = np.array([f"r{row + 1}s{draw + 1}" for row, draw in zip(place, item, strict=True)], str)
        columns = {
            "reference_date": date.isoformat(),
            "target": target,
            "horizon": np.array(list(horizons))[horizon],
            "target_end_date": np.array([each.isoformat() for each in horizons.values()])[horizon],
            "location": np.array(locations)[place],
            "output_type": kind,
            "output_type_id": names,
            "value": values.ravel(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def scenario_table(
    origin: datetime.date,
    target: str,
    scenario_ids: Sequence[str],
    locations: Sequence[str],
    horizons: np.ndarray,
    paths: np.ndarray,
) -> pd.DataFrame:
    """From (location, scenario, draw, horizon) paths. A draw has the same parameters and seed in each scenario."""
    place, scenario, draw, horizon = np.indices(paths.shape, np.int32).reshape(4, -1)
    columns = {
        "origin_date": origin,
        "scenario_id": np.array(scenario_ids)[scenario],
        "target": target,
        "horizon": horizons.astype(np.int32)[horizon],
        "location": np.array(locations)[place],
        "age_group": ALL_AGES,
        "output_type": "sample",
        "output_type_id": pd.Series(None, range(paths.size), "string"),
        "value": paths.ravel(),
        "run_grouping": draw + 1,
        "stochastic_run": draw + 1,
    }
    return pd.DataFrame(columns)
