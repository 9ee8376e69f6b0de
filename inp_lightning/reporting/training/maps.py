"""Where the error was and what was chosen, round by round: Figure 4 of the paper."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from inp_lightning.data.space import Parameter, ParameterSpace
from inp_lightning.reporting import wording
from inp_lightning.reporting.training.figures import GREY, PLAIN, WIDTH, shortened
from inp_lightning.reporting.training.history import RoundRecord

MOST_ROUNDS = 4
MOST_CHOICES_NAMED = 6


def maps_figure(space: ParameterSpace, entries: Sequence[RoundRecord], shown: Sequence[int]) -> Figure:
    """A column a round, projected on the one or two parameters in `shown`."""
    first = next((index for index, entry in enumerate(entries) if entry.scores or index == len(entries) - 1))
    picked = np.unique(np.linspace(first, len(entries) - 1, MOST_ROUNDS).round().astype(int))
    layers = {
        "acquisition score": [(entries[index].candidates, entries[index].scores) for index in picked],
        "MAE": [(entries[index].judged, entries[index].errors) for index in picked],
    }
    layers = {name: layer for name, layer in layers.items() if any(levels for _, levels in layer)} or {
        "": [([], [])]
    }
    figure = Figure(figsize=(min(WIDTH, 1.5 + 3.4 * len(picked)), 0.9 + 2.6 * len(layers)))
    grid = figure.subplots(len(layers), len(picked), squeeze=False, sharex=True, sharey=len(shown) > 1)

    def unit(values: Sequence[Sequence[float]]) -> np.ndarray:
        return space.to_unit(np.reshape(values, (-1, len(space))))[:, shown]

    for row, (name, layer) in zip(grid, layers.items(), strict=True):
        for axes, index, (values, levels) in zip(row, picked, layer, strict=True):
            _draw_levels(axes, unit(values), np.array(levels), name)
            earlier = [values for entry in entries[:index] for values in entry.added]
            _mark(axes, unit(earlier), "simulated earlier", marker=".", color="black", markersize=4)
            _mark(
                axes,
                unit(entries[index].added),
                "chosen in this round",
                marker="*",
                color="C1",
                markersize=10,
            )
        if len(shown) > 1:
            _label(row[0].yaxis, space.parameters[shown[1]])
        else:
            row[0].set_ylabel(name)
    for top, bottom, index in zip(grid[0], grid[-1], picked, strict=True):
        row = entries[index].row
        top.set_title(f"round {row['round']}: {wording.counted(row['scenarios'], 'scenario')}")
        _label(bottom.xaxis, space.parameters[shown[0]])
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _draw_levels(axes: Axes, points: np.ndarray, levels: np.ndarray, name: str) -> None:
    order = np.argsort(levels)  # the highest stay on top in a projection
    order = order[np.isfinite(levels[order])]
    axes.tick_params(labelsize=8)
    axes.set_xlim(-0.06, 1.06)
    if points.shape[1] == 1:
        axes.plot(points[order, 0], levels[order], "o", color=GREY if name == "MAE" else "C0", markersize=3)
        return
    axes.set_ylim(-0.06, 1.06)
    if len(order):
        size, colours = np.clip(6000 / len(order), 18, 110), "Purples" if name == "MAE" else "GnBu"
        dots = axes.scatter(
            points[order, 0],
            points[order, 1],
            c=levels[order],
            s=size,
            cmap=colours,
            edgecolors="#0002",
            lw=0.5,
        )
        place = axes.inset_axes((0.1, 1.03, 0.8, 0.04))
        bar = axes.figure.colorbar(dots, cax=place, location="top", format=PLAIN, ticks=MaxNLocator(3))
        bar.ax.tick_params(labelsize=7, pad=1)
        bar.set_label(name, size=8, labelpad=2)


def _mark(axes: Axes, points: np.ndarray, label: str, **style: object) -> None:
    """Over one parameter, scenarios sit on the axis."""
    place = {} if points.shape[1] > 1 else {"transform": axes.get_xaxis_transform(), "clip_on": False}
    heights = points[:, 1] if points.shape[1] > 1 else np.zeros(len(points))
    (line,) = axes.plot(points[:, 0], heights, linestyle="", label=label, zorder=3, in_layout=False)
    line.set(**style, **place)


def _label(axis: Axis, parameter: Parameter) -> None:
    """Ticks in the simulator's units, on an axis in unit coordinates."""
    count = min(len(parameter.choices), MOST_CHOICES_NAMED) or 3
    values = np.unique(parameter.from_unit(np.linspace(0, 1, count)))
    names = [
        shortened(str(parameter.native(x)), 10) if parameter.choices else wording.number(x) for x in values
    ]
    axis.set_ticks(parameter.to_unit(values), names)
    axis.set_label_text(shortened(parameter.name))
