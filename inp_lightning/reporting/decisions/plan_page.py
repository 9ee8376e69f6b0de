"""A plan's folder: the best policies, and the page that shows what they cost."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from inp_lightning.data.files import write_atomically
from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.reading.run_table import runs_frame
from inp_lightning.data.runs import Scenarios
from inp_lightning.decisions.plan import Plan
from inp_lightning.decisions.retraining import by_scenario
from inp_lightning.reporting.calibration.figures import WIDTH, scale_axis, short_label
from inp_lightning.reporting.page import embed_figure, figure_style, render_page

MOST_PANELS = 6
MOST_REAL_RUNS = 20


def write_plan(plan: Plan, folder: str | Path) -> None:
    """Write best.csv, report.html and, if any real runs were spent, real_runs.csv."""
    folder = Path(folder)
    write_table(plan.best, folder / "best.csv")
    if plan.real:
        runs = by_scenario(plan.real.values, plan.real.curves, Scenarios)
        write_table(runs_frame(plan.goal.problem, runs), folder / "real_runs.csv")
    drawers = {"controls": _controls_figure, "curves": _curves_figure}
    if plan.goal.conditions:
        drawers["trade_off"] = _trade_off_figure
    if plan.goal.controls.schedules:
        drawers["schedules"] = _schedules_figure
    with figure_style():
        figures = {name: embed_figure(draw(plan)) for name, draw in drawers.items()}
    page = render_page("plan.html", plan=plan, policies=plan.best.to_dict("records"), figures=figures)
    write_atomically(folder / "report.html", page)


def _trade_off_figure(plan: Plan) -> Figure:
    tried, best, goal = plan.table(plan.tried), plan.best, plan.goal
    figure = Figure(figsize=(WIDTH, 4))
    axes = figure.subplots()
    axes.plot(tried["objective"], 100 * tried["chance"], ".", color="0.75", label="tried, on few runs")
    ordered = best.iloc[np.argsort(goal.sign * best["objective"].to_numpy(), kind="stable")]
    frontier = ordered[ordered["chance"] >= ordered["chance"].cummax()]
    axes.plot(
        frontier["objective"], 100 * frontier["chance"], "o-", label="best for each chance, on many runs"
    )
    if plan.feasible:
        axes.plot(
            best["objective"][0], 100 * best["chance"][0], "*", markersize=16, color="C1", label="the winner"
        )
    axes.axhline(100 * goal.chance, color="black", linestyle="--", linewidth=1, label="the chance asked for")
    axes.set(
        xlabel=short_label(goal.objective.text), ylabel="chance of meeting the conditions, %", ylim=(-3, 103)
    )
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _controls_figure(plan: Plan) -> Figure:
    """Two controls against each other, and otherwise the objective against each."""
    controls, tried = plan.goal.controls, plan.table(plan.tried)
    values = controls.from_quantiles(plan.tried.quantiles)
    winner = controls.from_quantiles(plan.finalists.best(plan.goal.chance).quantiles[0])
    count = 1 if len(controls) == 2 else min(len(controls), MOST_PANELS)
    figure = Figure(figsize=(WIDTH, 4))
    for index, axes in enumerate(figure.subplots(1, count, sharey=True, squeeze=False)[0]):
        if len(controls) == 2:
            heights, star, label = values[:, 1], winner[1], controls.names[1]
        else:
            heights, star, label = tried["objective"], plan.best["objective"][0], plan.goal.objective.text
        dots = axes.scatter(values[:, index], heights, c=100 * tried["chance"], s=18, vmin=0, vmax=100)
        axes.plot(winner[index], star, "*", markersize=16, color="C1", markeredgecolor="white")
        axes.set(xlabel=short_label(controls.names[index]), ylabel="" if index else short_label(label))
        scale_axis(axes, "x", controls.parameters[index])
        if len(controls) == 2:
            scale_axis(axes, "y", controls.parameters[1])
    if plan.goal.conditions:
        figure.colorbar(dots, ax=figure.axes, label="chance, %")
    return figure


def _schedules_figure(plan: Plan) -> Figure:
    controls, problem = plan.goal.controls, plan.goal.problem
    shown = list(controls.schedules.items())[:MOST_PANELS]
    figure = Figure(figsize=(WIDTH, 3))
    for (name, (days, indices)), axes in zip(
        shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True
    ):
        changes = np.array([*problem.space.schedules[name][0], max(problem.days[-1], days[-1] + 1)])
        ends = changes[np.searchsorted(changes[:-1], days, side="right")]
        winner = controls.from_quantiles(plan.finalists.best(plan.goal.chance).quantiles[0])[list(indices)]
        axes.hlines(winner, days, ends, color="C1", linewidth=3)
        axes.set(xlabel="day", ylabel=short_label(name))
        scale_axis(axes, "y", controls.parameters[indices[0]])
    return figure


def _curves_figure(plan: Plan) -> Figure:
    problem, totals, goal = plan.goal.problem.totalled, plan.goal.problem.totals, plan.goal
    shown = (goal.outputs or problem.outputs)[:3]
    low, median, high = np.quantile(totals(plan.runs), [0.05, 0.5, 0.95], axis=0)
    figure = Figure(figsize=(WIDTH, 3.6))
    for name, axes in zip(shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True):
        output, is_curve = problem.outputs.index(name), len(problem.days) > 1
        shade = axes.fill_between if is_curve else axes.vlines
        shade(
            problem.days,
            low[:, output],
            high[:, output],
            color="C0",
            alpha=0.25,
            label="90% of predicted runs",
        )
        axes.plot(problem.days, median[:, output], "-" if is_curve else "o", label="their median")
        if plan.check:
            real = totals(plan.check.runs[:MOST_REAL_RUNS])[..., output].T
            axes.plot(problem.days, real, "k-" if is_curve else "k_", linewidth=0.5, alpha=0.6)[0].set_label(
                "real runs"
            )
        axes.set(xlabel="day", ylabel=short_label(name))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
