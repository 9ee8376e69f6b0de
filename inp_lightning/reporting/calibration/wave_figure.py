"""What each wave of a calibration ruled out."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inp_lightning.calibration.waves.non_implausible import NonImplausibleRegion
from inp_lightning.calibration.waves.results import Wave
from inp_lightning.reporting.calibration.figures import WIDTH, short_label

COLUMNS = 3
RULED_OUT, LEFT = "0.82", "#bfe0f2"
WHOLE = np.array([[0.0, 0, 1, 1], [0, 1, 1, 0]])


def waves_figure(waves: tuple[Wave, ...]) -> Figure:
    """A panel a wave, over the two parameters that were narrowed most. Each zooms in on what was left before."""
    space, widths = waves[0].non_implausible.space, np.ptp(waves[-1].non_implausible.bounds, axis=0)
    shown = sorted(
        np.argsort([np.inf if each.is_fixed else width for each, width in zip(space, widths, strict=True)])[
            :2
        ]
    )
    rows = math.ceil(len(waves) / COLUMNS)
    figure, before = Figure(figsize=(WIDTH, 0.5 + 2.9 * rows)), WHOLE
    for place, wave in enumerate(waves):
        axes, left = figure.add_subplot(rows, COLUMNS, place + 1), _outline(wave.non_implausible, shown)
        runs = space.to_unit(wave.values)[:, shown].T
        axes.fill(*before, color=RULED_OUT, linewidth=0, label="ruled out by this wave")
        axes.fill(*left, color=LEFT, linewidth=0, label="left")
        axes.plot(
            runs[0],
            runs[1] if len(shown) > 1 else np.full(runs.shape[1], 0.5),
            "k.",
            markersize=2,
            label="its runs",
        )
        axes.set_title(f"Wave {wave.number}: {wave.share_left} left")
        extent = np.hstack([before, left]).clip(0, 1)
        for side, index, span in zip("xy", shown, extent, strict=False):
            _label(axes, side, wave.non_implausible, index, span.min(), span.max())
        if len(shown) == 1:
            axes.set(yticks=[], ylim=(0, 1))
        before = left
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _outline(non_implausible: NonImplausibleRegion, shown: list[int]) -> np.ndarray:
    """The (2, point) edge of the region's shadow on these parameters, in unit coordinates."""
    if len(shown) == 1:
        return np.array([non_implausible.bounds[:, shown[0]].repeat(2), WHOLE[1]])
    angles = np.linspace(0, 2 * np.pi, 120)
    root = np.linalg.cholesky(non_implausible.covariance[np.ix_(shown, shown)])
    return non_implausible.centre[shown, None] + non_implausible.radius * root @ np.array(
        [np.cos(angles), np.sin(angles)]
    )


def _label(
    axes: Axes, side: str, non_implausible: NonImplausibleRegion, index: int, low: float, high: float
) -> None:
    parameter = non_implausible.space.parameters[index]
    values = np.unique(parameter.from_unit(np.linspace(low, high, 7)[1::2]))
    names = [
        short_label(str(parameter.native(each))) if parameter.choices else f"{each:.4g}" for each in values
    ]
    getattr(axes, f"set_{side}ticks")(parameter.to_unit(values), names)
    axes.set(**{f"{side}lim": (low, high), f"{side}label": short_label(parameter.name)})
