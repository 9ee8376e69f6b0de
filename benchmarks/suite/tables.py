"""The suite's results as Markdown. A cell is the mean over seeds, and a group's figure the geometric mean of cells."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import markdown
from benchmarks.suite.development import DEVELOPMENT
from benchmarks.suite.rough import ROUGH
from benchmarks.suite.untuned import UNTUNED

GROUPS = {"development": list(DEVELOPMENT), "untuned, smooth": list(UNTUNED), "untuned, rough": list(ROUGH)}
SIMULATORS = [name for group in GROUPS.values() for name in group]
NEAR_TWICE = (1.8, 2.2)
PHASES = ("simulating", "training", "scoring")


def tables(results: list[dict[str, Any]], arms: list[str]) -> str:
    if not results:
        return "Nothing has run yet."
    rows = pd.DataFrame([result | _from_rounds(result) for result in results]).set_index(
        ["arm", "simulator", "seed"]
    )

    def cells(values: pd.Series) -> pd.DataFrame:
        means = values.groupby(["arm", "simulator"]).mean().unstack().reindex(index=arms, columns=SIMULATORS)
        return means.dropna(how="all")

    def over(column: str, baselines: dict[str, str]) -> pd.DataFrame:
        """On the seeds that both have."""
        keys = [(baselines.get(arm), *rest) for arm, *rest in rows.index]
        baseline = pd.Series(rows[column].reindex(keys).to_numpy(), rows.index)
        return (cells(rows[column].where(baseline.notna())) / cells(baseline)).dropna(how="all")

    active = dict.fromkeys((arm for arm in arms if "x" not in arm), "48x1")
    seeds = rows.groupby(["arm", "simulator"]).size().groupby("arm").min()
    parts = {
        "error left": (cells(rows["error_left"]), ".3f"),
        "MAE over `gp`'s": (over("mae", {arm: f"gp_{arm}" for arm in arms}), ".2f"),
        "error left over Sobol's": (over("error_left", active), ".2f"),
        "coverage": (cells(rows["coverage"]), ".0%"),
        "estimated over true error left": (cells(rows["estimate"]) / cells(rows["error_left"]), ".2f"),
        "forecast over true error at twice the runs": (cells(rows["forecast_ratio"]), ".2f"),
        "share of the time spent choosing": (cells(rows["choosing"]), ".0%"),
    }
    return "\n".join(_markdown(title, *part, seeds) for title, part in parts.items())


def _from_rounds(result: dict[str, Any]) -> dict[str, float]:
    rounds = pd.DataFrame(result["rounds"]).astype(float)
    ratios = [
        early.forecast / late.error_left
        for early, late in combinations(rounds.itertuples(), 2)
        if NEAR_TWICE[0] <= late.runs / early.runs <= NEAR_TWICE[1]
    ]
    seconds = rounds[list(PHASES)].sum()
    return {
        "estimate": rounds["estimate"].iloc[-1],
        "forecast_ratio": ratios[-1] if ratios else np.nan,
        "choosing": seconds["scoring"] / seconds.sum() if len(rounds) > 2 else np.nan,
    }


def _markdown(title: str, table: pd.DataFrame, style: str, seeds: pd.Series) -> str:
    means = {name: np.exp(np.log(table[group]).mean(axis=1, skipna=False)) for name, group in GROUPS.items()}
    table = table.assign(**{f"**{name}**": mean for name, mean in means.items()}).dropna(how="all")
    rows = [
        [name, *("" if np.isnan(cell) else format(cell, style) for cell in cells)]
        for name, cells in table.items()
    ]
    header = [title, *(f"`{arm}`" for arm in table.index)]
    return markdown(header, [*rows, ["seeds", *seeds[table.index]]])
