"""Predictions as long tables, made a few scenarios at a time so that the draws never fill the memory."""

import numpy as np
import pandas as pd

from inp_lightning.data.runs import Problem
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError
from inp_lightning.study import Study

VALUES_PER_CHUNK = 8_000_000
SCENARIOS_PER_CHUNK = 64  # covariates take memory too
MOST_ROWS = 30_000_000


def prediction_tables(
    study: Study, values: np.ndarray, draws: int, trajectories: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The rows of prediction.csv and, if any are asked for, sampled runs as a run table."""
    problem, draws = study.surrogate.problem, max(draws, trajectories)
    cells = len(problem.days) * len(problem.outputs)
    if (rows := len(values) * max(cells, trajectories * len(problem.days))) > MOST_ROWS:
        raise UserError(f"The output would have {rows:,} rows, over {MOST_ROWS:,}. Split the scenarios file.")
    size = min(max(VALUES_PER_CHUNK // (draws * cells), 1), SCENARIOS_PER_CHUNK)
    summaries, samples = [], []
    for start in range(0, len(values), size):
        scenarios = study.with_covariates(values[start : start + size])
        prediction = study.surrogate.predict(scenarios, draws, derive_seed(seed, start))
        # One sort along a contiguous axis serves all three quantiles.
        ordered = np.sort(np.ascontiguousarray(np.moveaxis(prediction.draws, 1, -1)))
        q05, median, q95 = np.quantile(ordered, [0.05, 0.5, 0.95], axis=-1, overwrite_input=True)
        summaries.append(np.stack([prediction.mean, median, prediction.std, q05, q95], axis=-1))
        samples.append(prediction.sample(trajectories).copy())

    summary = _index_columns(problem, values, day=problem.days, output=problem.outputs)
    summary[["mean", "median", "std", "q05", "q95"]] = np.concatenate(summaries, dtype=np.float32).reshape(
        -1, 5
    )
    if not trajectories:
        return summary, None
    runs = _index_columns(problem, values, replicate=tuple(range(trajectories)), day=problem.days)
    runs[list(problem.outputs)] = np.concatenate(samples).reshape(len(runs), -1)
    return summary, runs


def _index_columns(problem: Problem, values: np.ndarray, **axes: tuple) -> pd.DataFrame:
    """A row for every scenario and every point of the further axes."""
    grid = pd.MultiIndex.from_product([range(len(values)), *axes.values()], names=["scenario", *axes])
    table = grid.to_frame(index=False)
    if not (table["day"] % 1).any():
        table["day"] = table["day"].astype(int)
    parameters = pd.DataFrame(problem.space.native_columns(values)).iloc[table["scenario"]]
    return pd.concat([table["scenario"], parameters.reset_index(drop=True), table[list(axes)]], axis=1)
