"""How a study shows itself in a notebook: what it covers, and the head of its report."""

import base64
from pathlib import Path

import pandas as pd

from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.space import Parameter
from inp_lightning.reporting.page import render_page
from inp_lightning.reporting.training.history import SUMMARY_FIGURE, History
from inp_lightning.reporting.training.verdict import can_trust, would_more_help
from inp_lightning.reporting.wording import counted
from inp_lightning.surrogates.base import Surrogate


def study_line(surrogate: Surrogate, folder: Path) -> str:
    problem = surrogate.problem
    return (
        f"Study in {folder}: {listed(problem.totalled.outputs)} on {counted(len(problem.days), 'day')}, from "
        f"{counted(len(problem.space), 'parameter')} and {counted(len(surrogate.trained_values), 'scenario')}"
    )


def study_html(surrogate: Surrogate, folder: Path) -> str:
    """A surrogate that was copied without its folder has no verdict and no figure."""
    history, problem, figure = History(folder), surrogate.problem, folder / SUMMARY_FIGURE
    answers = {}
    if entries := history.entries():
        answers = {
            "Can I trust it?": can_trust(entries[-1], history.closeup(), problem.totalled.outputs),
            "Would more runs help?": would_more_help(entries),
        }
    ranges = pd.DataFrame([{"parameter": each.name, "trained on": _range(each)} for each in problem.space])
    return render_page(
        "study_in_notebook.html",
        line=study_line(surrogate, folder),
        answers=answers,
        ranges=ranges.to_html(index=False, border=0),
        figure=base64.b64encode(figure.read_bytes()).decode() if entries and figure.is_file() else None,
    )


def _range(parameter: Parameter) -> str:
    return ", ".join(map(str, parameter.choices)) or "{:g} to {:g}".format(*parameter.bounds)
