"""Predictions as long tables, made a few scenarios at a time so that the draws never fill the memory."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from inp_lightning.cli.simulators import simulator_for
from inp_lightning.data.runs import Problem
from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.background import posterior_draws, read_policies
from inp_lightning.errors import UserError
from inp_lightning.reporting.labelled import summarise, summary_table, trajectory_table
from inp_lightning.reporting.wording import number
from inp_lightning.study import Study

VALUES_PER_CHUNK = 8_000_000
SCENARIOS_PER_CHUNK = 64  # covariates take memory too
MOST_PRINTED = 12
NOTABLE_GAIN = 1.5
MOST_ROWS = 30_000_000


def prediction_tables(
    study: Study, values: np.ndarray, draws: int, trajectories: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The rows of prediction.csv and, if any are asked for, sampled runs as a run table."""
    problem, draws = study.surrogate.problem, max(draws, trajectories)
    cells = len(problem.days) * len(problem.outputs)
    _check_rows(problem, len(values), trajectories)
    size = min(max(VALUES_PER_CHUNK // (draws * cells), 1), SCENARIOS_PER_CHUNK)
    summaries, samples = [], []
    for start in range(0, len(values), size):
        scenarios = study.with_covariates(values[start : start + size])
        prediction = study.surrogate.predict(scenarios, draws, derive_seed(seed, start))
        summaries.append(summarise(prediction))
        samples.append(prediction.sample(trajectories).copy())
    summary = summary_table(problem, values, np.concatenate(summaries))
    return summary, trajectory_table(problem, values, np.concatenate(samples)) if trajectories else None


def _check_rows(problem: Problem, scenarios: int, trajectories: int) -> None:
    places = len(problem.places) if problem.places else 1
    rows = scenarios * len(problem.days) * max(len(problem.outputs), trajectories * places)
    if rows > MOST_ROWS:
        raise UserError(
            f"The output would have {rows:,} rows, over {MOST_ROWS:,}. "
            f"{'Lower trajectories, or split' if trajectories else 'Split'} the scenarios file."
        )


def policy_tables(
    study: Study, path: Path, config: DictConfig
) -> tuple[int, pd.DataFrame, dict[str, pd.DataFrame]]:
    """Under a posterior: the number of policies, the rows of prediction.csv, and the tables that go beside it."""
    problem, space = study.surrogate.problem, study.surrogate.problem.space
    policies = read_policies(path, space)
    by_region = posterior_draws(str(config.posterior), space, config.region)
    _check_rows(problem, len(policies) * len(by_region), config.trajectories)
    is_left = np.isnan(policies[0])
    print(
        f"From {path.name}: {', '.join(np.array(space.names)[~is_left])}. "
        f"From the posterior: {', '.join(np.array(space.names)[is_left]) or 'nothing'}."
    )
    study, checking = _checking(study, config, len(by_region))
    parts: dict[str, list[pd.DataFrame]] = {}
    for region, draws in by_region.items():
        comparison = study.compare(
            policies, draws, max(config.draws, config.trajectories), config.seed, **checking
        )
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
        if comparison.check is not None:
            tables["check"] = comparison.check
        for name, table in tables.items():
            parts.setdefault(name, []).append(table.assign(region=region) if region else table)
    joined = {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}
    if "comparison" in joined and len(by_region) == 1 and not problem.places:
        for row in joined["comparison"].query("summary != 'last'").head(MOST_PRINTED).itertuples():
            print(
                f"Scenario {row.scenario} minus scenario 0, {row.summary}({row.output}): {number(row.mean)} "
                f"(90%: {number(row.q05)} to {number(row.q95)}), from a baseline of {number(row.baseline)}"
            )
    if "check" in joined:
        for row in joined["check"].query("summary != 'last'").head(MOST_PRINTED).itertuples():
            print(
                f"In {row.pairs} pairs of real runs, scenario {row.scenario} minus scenario 0, {row.summary}"
                f"({row.output}): {number(row.real)} (90% for that mean: {number(row.real_q05)} to "
                f"{number(row.real_q95)}), where the surrogate says {number(row.predicted)}. {_gain(row.pairing_gain)}"
            )
    return len(policies), joined.pop("prediction"), joined


def _checking(study: Study, config: DictConfig, regions: int) -> tuple[Study, dict[str, Any]]:
    """The study with its simulator, and the keywords of `compare`, where real runs are asked for."""
    if not (runs := OmegaConf.select(config, "loop.runs")):
        return study, {}
    if regions > 1:
        raise UserError("The posterior has several regions, and real runs check one. Set region.")
    simulator = simulator_for(study.folder, study.surrogate.problem, config.get("simulator"))
    output, running = (
        Path(str(config.output)).expanduser(),
        OmegaConf.to_container(config.runner, resolve=True),
    )
    keywords = {"runs": runs, "output_dir": output.with_name(f"{output.stem}_check"), **cast(dict, running)}
    return replace(study, simulator=simulator), keywords


def _gain(gain: Any) -> str:
    if not np.isfinite(gain):
        return "The pairs show no noise."
    return (
        f"Shared seeds cut the noise's variance {number(gain)}-fold."
        if gain > NOTABLE_GAIN
        else "Shared seeds gained little."
    )
