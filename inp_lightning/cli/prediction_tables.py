"""Predictions as long tables, made a few scenarios at a time so that the draws never fill the memory."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from inp_lightning.cli.simulators import simulator_for
from inp_lightning.data.reading.scenarios import read_scenarios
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
NOTABLE_GAIN, NOISELESS_GAIN = 1.5, 1e6
MOST_ROWS = 30_000_000


Tables = tuple[int, pd.DataFrame, dict[str, pd.DataFrame]]
"""The number of scenarios, the rows of prediction.csv, and the tables that go beside it."""


def prediction_tables(study: Study, path: Path, config: DictConfig) -> Tables:
    problem = study.surrogate.problem
    draws = max(config.draws, config.trajectories)
    trajectories = config.trajectories
    labels, values, courses = study.what_if(_read(study, path, config), inputs_file(config))
    _check_rows(problem, len(values), trajectories)
    cells = len(problem.days) * len(problem.outputs)
    size = min(max(VALUES_PER_CHUNK // (draws * cells), 1), SCENARIOS_PER_CHUNK)
    summaries, samples = [], []
    for start in range(0, len(values), size):
        rows = slice(start, start + size)
        scenarios = replace(
            study.with_covariates(values[rows]), inputs=None if courses is None else courses[rows]
        )
        # Under one seed, scenarios whose inputs agree up to a day have the same rows up to that day.
        seed = derive_seed(config.seed, 0 if study.surrogate.causal_inputs else start)
        prediction = study.surrogate.predict(scenarios, draws, seed)
        summaries.append(summarise(prediction))
        samples.append(prediction.sample(trajectories).copy())
    beside = (
        {"trajectories": trajectory_table(problem, labels, np.concatenate(samples))} if trajectories else {}
    )
    return len(values), summary_table(problem, labels, np.concatenate(summaries)), beside


def inputs_file(config: DictConfig) -> Path | None:
    return None if config.inputs is None else Path(str(config.inputs)).expanduser()


def _read(study: Study, path: Path, config: DictConfig) -> np.ndarray:
    """The scenarios, with NaN for what a posterior or the inputs may give."""
    space = study.surrogate.problem.space
    if config.posterior is None and config.inputs is None:
        return read_scenarios(path, space)
    return read_policies(path, space, may_lack_all=config.inputs is not None)


def _check_rows(problem: Problem, scenarios: int, trajectories: int) -> None:
    places = len(problem.places) if problem.places else 1
    rows = scenarios * len(problem.days) * max(len(problem.outputs), trajectories * places)
    if rows > MOST_ROWS:
        raise UserError(
            f"The output would have {rows:,} rows, over {MOST_ROWS:,}. "
            f"{'Lower trajectories, or split' if trajectories else 'Split'} the scenarios file."
        )


def policy_tables(study: Study, path: Path, config: DictConfig) -> Tables:
    """With the differences between the scenarios, under a posterior or for a check on real runs."""
    problem, space = study.surrogate.problem, study.surrogate.problem.space
    policies = _read(study, path, config)
    by_region: Mapping[str, np.ndarray | None] = (
        {"": None}
        if config.posterior is None
        else posterior_draws(str(config.posterior), space, config.region)
    )
    _check_rows(problem, len(policies) * len(by_region), config.trajectories)
    study, checking = _checking(study, config, len(by_region))
    parts: dict[str, list[pd.DataFrame]] = {}
    for region, draws in by_region.items():
        count = max(config.draws, config.trajectories)
        comparison = study.compare(
            policies, draws, count, config.seed, inputs=inputs_file(config), **checking
        )
        stand_ins = np.broadcast_to(comparison.stand_ins, policies.shape)
        if not parts and draws is not None:
            gaps, names = np.isnan(policies), np.array(space.names)
            print(
                f"From {path.name}: {', '.join(names[~gaps[0]]) or 'no parameter'}. "
                f"From the posterior: {', '.join(names[(gaps & ~stand_ins).any(0)]) or 'nothing'}."
            )
        tables = {"prediction": study.labelled(comparison).to_frame()}
        if config.trajectories:
            runs = comparison.runs[:, : config.trajectories]
            values = comparison.values[:, : config.trajectories]
            table = trajectory_table(problem, values[:, 0], runs)
            for name, column in space.native_columns(values.reshape(-1, len(space))).items():
                table[name] = np.repeat(np.array(column, dtype=object), len(table) // len(column))
            is_unused = stand_ins.repeat(len(table) // len(policies), axis=0)
            table[space.names] = table[space.names].mask(is_unused)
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
    if not (runs := config.loop.runs):
        return study, {}
    if regions > 1:
        raise UserError("The posterior has several regions, and real runs check one. Set region.")
    simulator = simulator_for(study.folder, study.surrogate.problem, config.get("simulator"))
    output = Path(str(config.output)).expanduser()
    running = OmegaConf.to_container(config.runner, resolve=True)
    keywords = {"runs": runs, "output_dir": output.with_name(f"{output.stem}_check"), **cast(dict, running)}
    return replace(study, simulator=simulator), keywords


def _gain(gain: Any) -> str:
    if not gain < NOISELESS_GAIN:
        return "The pairs' differences show no noise."
    return (
        f"Shared seeds cut the noise's variance {number(gain)}-fold."
        if gain > NOTABLE_GAIN
        else "Shared seeds gained little."
    )
