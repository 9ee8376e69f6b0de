"""Figures of one run's error and predictions. Draw them inside `page.figure_style`."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from inp_lightning.data.runs import Problem
from inp_lightning.reporting import wording
from inp_lightning.reporting.metrics import ACTIVE_LEVEL, COVERAGE_PERCENTS
from inp_lightning.reporting.training.history import RoundRecord

WIDTH = 10
GREY = "#55616e"
PLAIN = FuncFormatter(lambda value, _: wording.number(value))
SET_NAMES = {
    "test": "test scenarios",
    "validation": "validation scenarios",
    "cross_validation": "scenarios out of fold",
    "holdout": "held-out scenarios",
}


def summary_figure(
    problem: Problem, entries: Sequence[RoundRecord], examples: Sequence[dict[str, Any]]
) -> Figure:
    """The error curve and the coverage, above predictions against runs that were not trained on."""
    rows = len({example["output"] for example in examples})
    figure = Figure(figsize=(WIDTH, 4.6 + 2 * rows))
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(3.4, 1.2 + 2 * rows)).flat
    curve, coverage = top.subplots(1, 2, width_ratios=(2, 1))
    _draw_errors(curve, entries)
    _draw_coverage(coverage, entries[-1])
    _draw_examples(bottom, problem, examples, rows)
    return figure


def sensitivity_figure(indices: pd.DataFrame) -> Figure:
    """Total-order indices of each output's mean: bars for one output, and a grid for several."""
    means = indices[indices["summary"] == "mean"]
    total = means.pivot(index="parameter", columns="output", values="total_order")[means["output"].unique()]
    total = total.loc[total.mean(axis=1).nlargest(15).index].iloc[:, :30]
    names = [shortened(name) for name in total.index]
    figure = Figure(figsize=(WIDTH, (1.2 if total.shape[1] == 1 else 2.4) + 0.4 * len(total)))
    axes = figure.subplots()
    if total.shape[1] == 1:
        rows, places = means.set_index("parameter").loc[total.index], np.arange(len(total))
        for shift, column, label in (
            (-0.2, "total_order", "with interactions"),
            (0.2, "first_order", "alone"),
        ):
            axes.barh(places + shift, rows[column], 0.38, xerr=rows[f"{column}_margin"], label=label)
        axes.set(xlabel="share of the variance between scenarios", xlim=(0, None))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.invert_yaxis()
        figure.legend(loc="outside right upper")
    else:
        image = axes.imshow(total.to_numpy(), cmap="Blues", vmin=0, vmax=1, aspect="auto")
        axes.set_xticks(range(total.shape[1]), [shortened(name) for name in total], rotation=40, ha="right")
        figure.colorbar(image, format=PercentFormatter(1), label="share of variance")
    axes.set_yticks(range(len(total)), names)
    return figure


def scale_errors(axes: Axes, errors: np.ndarray) -> None:
    """A log axis where errors span enough to need one."""
    errors = errors[np.isfinite(errors)]
    if len(errors) and 0 < 5 * errors.min() < errors.max():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if errors.max() < 300 * errors.min() else (1,))
        )
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1.15 * errors.max(initial=0) or 1)
    axes.yaxis.set_major_formatter(PLAIN)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(axis="y", alpha=0.25)


def shortened(name: str, width: int = 28) -> str:
    return name if len(name) <= width else f"{name[: width - 1]}…"


def _draw_errors(axes: Axes, entries: Sequence[RoundRecord]) -> None:
    simulations, last = [entry.row["simulations"] for entry in entries], entries[-1]
    errors, floors = (np.array([entry.metric(name) for entry in entries]) for name in ("mae", "noise_floor"))
    axes.plot(simulations, errors, "o-", label=SET_NAMES[str(last.judged_on)])
    shown = [errors, floors]
    if last.judged_on == "test" and "val_mae" in last.row:
        shown.append(np.array([entry.row.get("val_mae", np.nan) for entry in entries]))
        axes.plot(simulations, shown[-1], ".-", alpha=0.6, label="validation scenarios")
    if len(np.unique(floors[np.isfinite(floors)])) == 1:
        axes.axhline(np.nanmax(floors), color=GREY, linestyle="--", label="noise floor")
    elif np.isfinite(floors).any():
        axes.plot(simulations, floors, "--", color=GREY, label="noise floor")
    axes.set(xlabel="simulations", ylabel="MAE", title="Error as simulations were added")
    scale_errors(axes, np.concatenate(shown))
    axes.legend()


def _draw_coverage(axes: Axes, entry: RoundRecord) -> None:
    axes.plot((0, 100), (0, 100), "--", color=GREY, label="ideal")
    for metric, label in (("coverage", "all days"), ("active_coverage", f"days at {ACTIVE_LEVEL} or more")):
        covered = [100 * entry.metric(f"{metric}_{percent}") for percent in COVERAGE_PERCENTS]
        if np.isfinite(covered).all():
            axes.plot(COVERAGE_PERCENTS, covered, "o-", label=label, clip_on=False)
    axes.set(xlabel="interval (%)", ylabel="values inside it (%)", xlim=(40, 100), ylim=(0, 100))
    axes.set_title("Coverage of the intervals")
    axes.legend(fontsize=9)


def _draw_examples(
    figure: SubFigure, problem: Problem, examples: Sequence[dict[str, Any]], rows: int
) -> None:
    grid = figure.subplots(rows, len(examples) // rows, squeeze=False, sharex=True)
    for axes, example in zip(grid.T.flat, examples, strict=True):
        (low, median, high), runs = np.array(example["band"]), np.array(example["runs"]).T
        if len(problem.days) == 1:
            band: Any = axes.vlines(0, low, high, alpha=0.3, linewidth=24)
            lines = axes.plot(np.zeros(1), runs, ".", color="C1")
            (centre,) = axes.plot(0, median, "_", color="C0", markersize=24)
            axes.set_xticks([])
        else:
            band = axes.fill_between(problem.days, low, high, color="C0", alpha=0.25, linewidth=0)
            marker = "." if np.isnan(runs[:, 0]).any() else ""  # a line skips a day between two gaps
            lines = axes.plot(problem.days, runs, color="C1", linewidth=0.6, alpha=0.7, marker=marker, ms=2)
            (centre,) = axes.plot(problem.days, median, color="C0")
        axes.locator_params(axis="y", nbins=4)
    for axes, example in zip(grid[0], examples[::rows], strict=True):
        title = wording.scenario(problem.space.native_row(np.array(example["values"]))).replace(" = ", "=")
        axes.set_title(textwrap.fill(title, 30, max_lines=4, placeholder=" …"), fontsize=8)
    for axes, example in zip(grid[:, 0], examples, strict=False):
        axes.set_ylabel(shortened(problem.outputs[example["output"]]), fontsize=9)
    for axes in grid[-1] if len(problem.days) > 1 else ():
        axes.set_xlabel("day")
    figure.suptitle("Predictions against unseen runs, from the smallest error (left) to the largest", size=10)
    labels = ("predicted median", "90% interval", "simulated runs")
    figure.legend((centre, band, lines[0]), labels, loc="outside lower center", ncols=3)
