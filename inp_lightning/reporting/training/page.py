"""A run's report.html, summary.png and sensitivity.csv, made from its folder alone."""

import base64
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.data.files import write_atomically
from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.inputs import timed_inputs
from inp_lightning.data.runs import Problem
from inp_lightning.data.understanding import read_sources, read_understood
from inp_lightning.errors import UserError
from inp_lightning.reporting.page import embed_figure, figure_style, render_page
from inp_lightning.reporting.training.dates import date_like
from inp_lightning.reporting.training.emulator import build_emulator
from inp_lightning.reporting.training.figures import sensitivity_figure, summary_figure
from inp_lightning.reporting.training.history import SUMMARY_FIGURE, Closeup, History, RoundRecord
from inp_lightning.reporting.training.maps import maps_figure
from inp_lightning.reporting.training.place_maps import place_maps
from inp_lightning.reporting.training.rollout import build_rollout
from inp_lightning.reporting.training.sensitivity import sobol_indices
from inp_lightning.reporting.training.verdict import can_trust, skill_by_output, would_more_help
from inp_lightning.surrogates.saving import load_surrogate
from inp_lightning.surrogates.totals import totalled

PHASES = ("simulating", "training", "scoring")
SOBOL_SCENARIOS, SOBOL_SCENARIOS_BY_PLACE = 4096, 1024
MOST_REASONS = 10


def write_run_report(output_dir: str | Path) -> Path:
    folder, history = Path(output_dir), History(output_dir)
    if not (entries := history.entries()):
        raise UserError(f"{folder} holds no finished round. Give the output_dir of a training run.")
    closeup, surrogate, last = history.closeup(), load_surrogate(folder), entries[-1]
    places, weights = surrogate.problem.places, surrogate.component_weights()
    if places:
        weights = {
            label: places.totals(each) / np.bincount(places.group_of) for label, each in weights.items()
        }
    takes_inputs, sources, surrogate = surrogate.takes_inputs, surrogate.source_use(), totalled(surrogate)
    problem, space = surrogate.problem, surrogate.problem.space
    indices = emulator = dates = None
    if problem.is_static and np.isfinite(surrogate.predict_mean(space.design(32, seed=0))).all():
        samples = 2 ** max(
            6, int(math.log2((SOBOL_SCENARIOS_BY_PLACE if places else SOBOL_SCENARIOS) / (len(space) + 2)))
        )
        indices = sobol_indices(surrogate, samples)
        emulator = build_rollout(surrogate) or build_emulator(surrogate)
        dates = date_like(surrogate)
        write_table(indices, folder / "sensitivity.csv")
    shown, figures = _map_axes(problem, indices), {}
    with figure_style():
        if closeup.examples:
            figures["summary"] = embed_figure(summary_figure(problem, entries, closeup.examples))
            write_atomically(folder / SUMMARY_FIGURE, base64.b64decode(figures["summary"].partition(",")[2]))
        figures["maps"] = embed_figure(maps_figure(space, entries, shown))
        if indices is not None and len(space) > 1 and indices.query("summary == 'mean'")["total_order"].any():
            figures["sensitivity"] = embed_figure(sensitivity_figure(indices))
    page = render_page(
        "run.html",
        problem=problem,
        understood=read_understood(folder),
        entries=entries,
        last=last,
        trust=can_trust(last, closeup, problem.outputs),
        more=would_more_help(entries),
        figures=figures,
        outputs=_output_rows(problem, last, closeup),
        emulator=emulator,
        inputs={
            each.name: each.name in surrogate.causal_inputs for each in timed_inputs(space, problem.inputs)
        },
        takes_inputs=takes_inputs,
        dates=dates,
        sources=sources,
        matches=read_sources(folder)[0],
        components=weights,
        places=places,
        place_maps=place_maps(folder, places),
        map_names=[space.names[index] for index in shown],
        failures=_by_reason(closeup.failures),
        recovered=sum(failure["recovered"] for failure in closeup.failures),
        seconds={phase: sum(entry.row.get(f"{phase}_seconds", 0) for entry in entries) for phase in PHASES},
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _map_axes(problem: Problem, indices: pd.DataFrame | None) -> list[int]:
    """The two parameters that matter most, or the first two that vary."""
    space = problem.space
    varied = [index for index, parameter in enumerate(space) if np.ptp(parameter.bounds)] or [0]
    if indices is not None:
        weight = indices.groupby("parameter")["total_order"].sum()
        varied.sort(key=lambda index: -weight[space.names[index]])
    return sorted(varied[:2])


def _output_rows(problem: Problem, last: RoundRecord, closeup: Closeup) -> list[dict[str, Any]]:
    rows = pd.DataFrame(closeup.by_output).to_dict("records")
    return [
        {**row, "name": name, "skill": skill}
        # An untested run has no rows.
        for name, row, skill in zip(problem.outputs, rows, skill_by_output(last, closeup), strict=False)
    ]


def _by_reason(failures: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """Runs that never succeeded, grouped, the commonest reason first."""
    groups = defaultdict(list)
    for failure in failures:
        if not failure["recovered"]:
            groups[failure["reason"]].append(failure)
    return sorted(groups.values(), key=len, reverse=True)[:MOST_REASONS]
