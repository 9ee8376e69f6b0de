"""Predictions as long tables, made a few scenarios at a time so that the draws never fill the memory."""

import numpy as np
import pandas as pd

from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError
from inp_lightning.reporting.labelled import summarise, summary_table, trajectory_table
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
        summaries.append(summarise(prediction))
        samples.append(prediction.sample(trajectories).copy())
    summary = summary_table(problem, values, np.concatenate(summaries))
    return summary, trajectory_table(problem, values, np.concatenate(samples)) if trajectories else None
