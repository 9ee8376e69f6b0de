"""The weighted interval score of a forecast and of a flat baseline, as FluSight computes them."""

from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.forecasting.history import History
from inp_lightning.forecasting.round import Round

INTERVALS = {"in_50": (0.25, 0.75), "in_95": (0.025, 0.975)}
BASELINE_WALKS = 2000


def weighted_interval_score(quantiles: np.ndarray, levels: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss over the last axis."""
    gaps = quantiles - outcomes[..., None]
    return (2 * ((gaps >= 0) - levels) * gaps).mean(-1)


def flat_baseline(values: np.ndarray, leads: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(region, lead, level) quantiles of a walk from the last value, by a region's past changes with either sign."""
    quantiles = np.full((len(values), len(leads), len(levels)), np.nan)
    for row, series in enumerate(values):
        if not len(seen := np.flatnonzero(~np.isnan(series))):
            continue
        changes, ahead = np.diff(series), (leads + len(series) - 1 - seen[-1]).clip(0)
        changes = changes[~np.isnan(changes)]
        changes = np.concatenate([changes, -changes]) if len(changes) else np.zeros(1)
        steps = np.random.default_rng(0).choice(changes, (ahead.max() + 1, BASELINE_WALKS))
        walks = (steps.cumsum(0) - steps[0])[ahead]
        quantiles[row] = series[seen[-1]] + np.quantile(np.hstack([walks, -walks]), levels, axis=1).T
    return quantiles.clip(0)


def scores(made: Round, table: pd.DataFrame, latest: History) -> pd.DataFrame:
    """A row for each location and horizon whose outcome is known. `table` is the round's forecast."""
    levels, leads, locations = made.options.levels, made.options.leads, made.locations
    ends = np.array([latest.calendar.step_of(date) for date in made.target_dates])
    outcomes = latest.in_locations(latest.reported(ends, made.summed), locations)
    ours = table["value"][table["output_type"] == "quantile"].to_numpy(float).reshape(*outcomes.shape, -1)
    columns: dict[str, Any] = {
        "reference_date": made.date.isoformat(),
        "location": np.repeat(locations, len(leads)),
        "horizon": np.tile(leads, len(locations)),
        "target_end_date": np.tile([date.isoformat() for date in made.target_dates], len(locations)),
        "observed": outcomes.ravel(),
    }
    for prefix, quantiles in (
        ("", ours),
        ("baseline_", flat_baseline(made.reported, made.gap + leads, levels)),
    ):
        at = dict(zip(levels.tolist(), np.moveaxis(quantiles, -1, 0), strict=True))
        found = {
            "median": at.get(0.5),
            "wis": weighted_interval_score(quantiles, levels, outcomes),
            "log_wis": weighted_interval_score(np.log1p(quantiles), levels, np.log1p(outcomes)),
        }
        for name, (low, high) in INTERVALS.items():
            found[name] = (
                1 * ((at[low] <= outcomes) & (outcomes <= at[high])) if {low, high} <= set(at) else None
            )
        columns |= {prefix + name: np.nan if each is None else each.ravel() for name, each in found.items()}
    return pd.DataFrame(columns).dropna(subset="observed")


def summarised(table: pd.DataFrame, by: str | None = None) -> pd.DataFrame:
    """Summed scores over the baseline's, and the share of outcomes in each interval."""
    table = table.dropna(subset="baseline_wis")
    groups = table.groupby(table[by] if by else np.zeros(len(table), int))
    sums = groups[["wis", "log_wis", "baseline_wis", "baseline_log_wis"]].sum()
    ratios = {f"relative_{name}": sums[name] / sums[f"baseline_{name}"] for name in ("wis", "log_wis")}
    return pd.DataFrame({"forecasts": groups.size(), **ratios, **groups[list(INTERVALS)].mean()})
