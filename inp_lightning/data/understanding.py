"""What was understood of a simulator, in three lines for the terminal and the report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.places import NODES
from inp_lightning.data.runs import Problem
from inp_lightning.data.space import Parameter

FORMAT_VERSION = 1
FILE_NAME, SOURCES_FILE = "understood.json", "sources.json"
MOST_NAMES = 100  # of each role


def describe_problem(problem: Problem, time_source: str = "", runs: str = "", columns: str = "") -> list[str]:
    """The parameters, the time axis with the runs, and the outputs with the roles of other `columns`."""
    shown = [_describe_parameter(each) for each in problem.space.parameters[:MOST_NAMES]]
    if hidden := len(problem.space) - len(shown):
        shown.append(f"and {hidden} more")
    constraints = "; ".join(problem.space.constraints)
    time = ", ".join(filter(None, [_describe_days(problem), time_source]))
    return [
        f"Parameters: {'; '.join(shown)}." + (f" Constraints: {constraints}." if constraints else ""),
        f"Time: {time}." + (f" Runs: {runs}." if runs else ""),
        f"{_describe_outputs(problem)} {columns}".strip(),
    ]


def _describe_outputs(problem: Problem) -> str:
    if (places := problem.places) is None:
        return f"Outputs ({len(problem.outputs)}): {listed(problem.outputs, MOST_NAMES).removesuffix('.')}."
    text = f"Outputs ({len(places.groups)}): {listed(places.fields, MOST_NAMES)} at {places}"
    if places.axes == NODES:
        text += f" ({listed(places.ticks(0), 3)})"
    if problem.graph:
        text += f" with {len(problem.graph.edge_weight):,} edges"
    others = places.groups[len(places.fields) :]
    return f"{text}, and {listed(others, MOST_NAMES)}." if others else f"{text}."


def _describe_parameter(parameter: Parameter) -> str:
    low, high = parameter.bounds
    if parameter.is_known:
        return f"{parameter.name} fixed at {parameter.native(parameter.support[0])}"
    if parameter.walk:
        return f"{parameter.name} {parameter.walk}"
    if parameter.prior:
        return f"{parameter.name} {parameter.prior}"
    if parameter.choices:
        return f"{parameter.name} one of {listed([str(choice) for choice in parameter.choices], 6)}"
    kind = "" if parameter.kind == "continuous" else f" ({parameter.kind})"
    return f"{parameter.name} {low:g} to {high:g}{kind}"


def _describe_days(problem: Problem) -> str:
    days = np.array(problem.days, dtype=float)
    if len(days) == 1:
        return f"the single day {days[0]:g}"
    steps = np.diff(days)
    spacing = f"in steps of {steps[0]:g}" if np.allclose(steps, steps[0]) else "in uneven steps"
    text = f"{len(days):,} points from {days[0]:g} to {days[-1]:g} {spacing}"
    if problem.start_date:
        return f"{text} (days since {problem.start_date})"
    return f"{text} ({problem.step_days:g} days a step)" if problem.step_days else text


def write_understood(folder: Path, lines: Sequence[str]) -> None:
    write_versioned_json(folder / FILE_NAME, {"lines": list(lines)}, FORMAT_VERSION)


def read_understood(folder: str | Path) -> list[str]:
    """The lines of a run's folder. A folder from before they were written has none."""
    path = Path(folder) / FILE_NAME
    return read_versioned_json(path, FORMAT_VERSION)["lines"] if path.exists() else []


def write_sources(folder: Path, lines: Sequence[str], target: Mapping[str, Any]) -> None:
    """How other sources were matched, and the cells that mark the `target`'s rows in runs.csv."""
    if lines or target:
        write_versioned_json(
            folder / SOURCES_FILE, {"lines": list(lines), "target": dict(target)}, FORMAT_VERSION
        )
    else:
        (folder / SOURCES_FILE).unlink(missing_ok=True)


def read_sources(folder: str | Path) -> tuple[list[str], dict[str, Any]]:
    if not (path := Path(folder) / SOURCES_FILE).exists():
        return [], {}
    content = read_versioned_json(path, FORMAT_VERSION)
    return content["lines"], content["target"]
