"""Figures of a calibration."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from inp_lightning.calibration.observation.observations import daily_values
from inp_lightning.calibration.result import Calibration
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.space import Parameter

WIDTH = 10
LONGEST_LABEL = 28
MOST_PANELS = 36
MOST_PAIRED = 8


def curves_figure(calibration: Calibration) -> Figure:
    """A panel per region and output, the observed outputs first."""
    problem, prediction = calibration.problem, calibration.prediction
    days, observed = np.array(problem.days), _bridged_daily_values(calibration.observed)
    low, median, high = (prediction.quantile(level) for level in (0.05, 0.5, 0.95))
    outputs = np.argsort(np.isnan(observed).all((0, 1)), kind="stable")
    panels = list(product(outputs, range(len(calibration.regions))))[:MOST_PANELS]
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(WIDTH, max(4.0, 0.6 + 2.2 * rows)), layout="constrained")
    legend: dict[str, Any] = {}
    for place, (output, region) in enumerate(panels):
        axes, cell = figure.add_subplot(rows, columns, place + 1), (region, slice(None), output)
        ahead = calibration.region_fits[region].is_ahead[:, output]
        for label, colour, part in (("fit", "C0", ~ahead), ("forecast", "C1", ahead)):
            if part.any():
                band, middle = (low[cell][part], high[cell][part]), median[cell][part]
                line = axes.plot(days[part], middle, color=colour, marker="_" * bool(part.sum() == 1))[0]
                shade = axes.fill_between if part.sum() > 1 else axes.vlines
                legend[f"{label}: median and 90%"] = (
                    shade(days[part], *band, color=colour, alpha=0.25),
                    line,
                )
        for label, face, part in (("observed", "black", ~ahead), ("held out", "white", ahead)):
            if not np.isnan(observed[cell][part]).all():
                points = axes.plot(days[part], observed[cell][part], "ok", markersize=3, markerfacecolor=face)
                legend[label] = tuple(points)
        if (check := calibration.check) and (check.regions == region).any():
            real = check.runs[check.regions == region, :, output].T
            legend["real runs at the draws"] = axes.plot(
                days, real, color="C2", linewidth=0.5, alpha=0.5, zorder=1
            )[0]
        axes.set_title(short_label(calibration.regions[region]))
        axes.set(xlabel="day", ylabel=short_label(problem.outputs[output]))
    figure.legend(list(legend.values()), list(legend), loc="outside upper center", ncols=5, frameon=False)
    return figure


def pairs_figure(calibration: Calibration) -> Figure:
    """The first region's marginals over each whole range, above pairs that zoom in on the draws."""
    narrowing = calibration.summary.groupby("parameter", sort=False)["narrowing"].first().to_numpy()
    shown = np.sort(np.argsort(-narrowing)[:MOST_PAIRED])
    parameters = [calibration.problem.space.parameters[index] for index in shown]
    draws, size = calibration.values[:1000, 0, shown], len(shown)
    figure = Figure(figsize=(min(WIDTH, 1 + 3 * size), min(WIDTH, 2.6 * size)), layout="constrained")
    for row, column in np.transpose(np.tril_indices(size)).tolist():
        axes, across = figure.add_subplot(size, size, row * size + column + 1), parameters[column]
        if row == column:
            axes.hist(draws[:, column], _bin_edges(across))
            axes.set_yticks([])
            axes.set_title(short_label(across.name))
        else:
            axes.plot(draws[:, column], draws[:, row], ".", markersize=2, alpha=0.4)
            scale_axis(axes, "y", parameters[row])
            axes.set_ylabel(short_label(parameters[row].name) if column == 0 else "")
            axes.tick_params(labelleft=column == 0)
        scale_axis(axes, "x", across)
    return figure


def regions_figure(calibration: Calibration) -> Figure:
    """Medians and 90% intervals of the parameters that differ between regions."""
    space, summary = calibration.problem.space, calibration.summary
    names = summary.loc[summary["region"] != "", "parameter"].unique()[:MOST_PAIRED]
    regions = calibration.regions[:MOST_PANELS]
    figure = Figure(figsize=(WIDTH, 1.2 + 0.28 * len(regions)), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        index = space.names.index(name)
        low, median, high = np.quantile(
            calibration.values[:, : len(regions), index], [0.05, 0.5, 0.95], axis=0
        )
        axes.errorbar(median, range(len(regions)), xerr=(median - low, high - median), fmt="o", markersize=4)
        axes.set_title(short_label(name))
        scale_axis(axes, "x", space.parameters[index])
    panels[0].set_yticks(range(len(regions)), [short_label(name) for name in regions])
    panels[0].invert_yaxis()
    return figure


def _bridged_daily_values(observed: Observed) -> np.ndarray:
    """A total's rise is spread evenly over the gap before it, or weekly totals would leave nothing to see."""
    values, places = observed.values.copy(), np.arange(observed.values.shape[1])
    for region, output in product(range(len(values)), np.flatnonzero(observed.cumulative)):
        totals = values[region, :, output]
        known = ~np.isnan(totals)
        totals[:] = np.interp(places, [-1, *places[known]], [0, *totals[known]], right=np.nan)
    return daily_values(replace(observed, values=values))


def short_label(name: str) -> str:
    return name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 1]}…"


def _bin_edges(parameter: Parameter) -> list[float]:
    low, high = parameter.bounds
    if parameter.is_discrete or low == high:
        return np.linspace(low - 0.5, high + 0.5, min(round(high - low) + 2, 41)).tolist()
    return parameter.from_unit(np.linspace(0, 1, 41)).tolist()


def scale_axis(axes: Axes, side: str, parameter: Parameter) -> None:
    axis = axes.xaxis if side == "x" else axes.yaxis
    if parameter.choices:
        axis.set_ticks(range(len(parameter.choices)), [short_label(str(each)) for each in parameter.choices])
        return
    low, high = sorted(axis.get_view_interval())
    if parameter.kind == "log" and high > 10 * max(low, parameter.low):
        axes.set(**{f"{side}scale": "log"})
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(3, integer=parameter.is_discrete))
