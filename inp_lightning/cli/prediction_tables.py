"""Predictions as long tables, made a few scenarios at a time so that the draws never fill the memory."""

from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.background import posterior_draws, read_policies
from inp_lightning.errors import UserError
from inp_lightning.reporting.labelled import summarise, summary_table, trajectory_table
from inp_lightning.reporting.wording import number
from inp_lightning.study import Study

VALUES_PER_CHUNK = 8_000_000
SCENARIOS_PER_CHUNK = 64  # covariates take memory too
MOST_PRINTED = 12
MOST_ROWS = 30_000_000


def prediction_tables(
    study: Study, values: np.ndarray, draws: int, trajectories: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The rows of prediction.csv and, if any are asked for, sampled runs as a run table."""
    problem, draws = study.surrogate.problem, max(draws, trajectories)
    cells, places = len(problem.days) * len(problem.outputs), len(problem.places) if problem.places else 1
    if (rows := len(values) * max(cells, trajectories * len(problem.days) * places)) > MOST_ROWS:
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


def policy_tables(
    study: Study, path: Path, config: DictConfig
) -> tuple[int, pd.DataFrame, dict[str, pd.DataFrame]]:
    """Under a posterior: the number of policies, the rows of prediction.csv, and the tables that go beside it."""
    problem, space = study.surrogate.problem, study.surrogate.problem.space
    policies = read_policies(path, space)
    by_region = posterior_draws(str(config.posterior), space, config.region)
    is_left = np.isnan(policies[0])
    print(
        f"From {path.name}: {', '.join(np.array(space.names)[~is_left])}. "
        f"From the posterior: {', '.join(np.array(space.names)[is_left]) or 'nothing'}."
    )
    parts: dict[str, list[pd.DataFrame]] = {}
    for region, draws in by_region.items():
        comparison = study.compare(policies, draws, max(config.draws, config.trajectories), config.seed)
        tables = {"prediction": study.labelled(comparison).to_frame()}
        if config.trajectories:
            runs = comparison.runs[:, : config.trajectories]
            values = comparison.values[:, : config.trajectories]
            table = trajectory_table(problem, values[:, 0], runs)
            for name, column in space.native_columns(values.reshape(-1, len(space))).items():
                table[name] = np.repeat(np.array(column, dtype=object), len(table) // len(column))
            tables["trajectories"] = table.infer_objects()
        if len(policies) > 1:
            tables |= {"difference": comparison.difference, "comparison": comparison.summary}
        for name, table in tables.items():
            parts.setdefault(name, []).append(table.assign(region=region) if region else table)
    joined = {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}
    if "comparison" in joined and len(by_region) == 1 and not problem.places:
        for row in joined["comparison"].query("summary != 'last'").head(MOST_PRINTED).itertuples():
            print(
                f"Scenario {row.scenario} minus scenario 0, {row.summary}({row.output}): {number(row.mean)} "
                f"(90%: {number(row.q05)} to {number(row.q95)}), from a baseline of {number(row.baseline)}"
            )
    return len(policies), joined.pop("prediction"), joined
