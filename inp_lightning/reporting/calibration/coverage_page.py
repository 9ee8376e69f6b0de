"""A coverage check's folder: its table, and the page that shows each parameter's ranks."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from inp_lightning.calibration.checks.coverage import Coverage
from inp_lightning.data.files import write_atomically
from inp_lightning.data.formats.writer import write_table
from inp_lightning.reporting.calibration.figures import WIDTH, short_label
from inp_lightning.reporting.page import embed_figure, figure_style, render_page

KOLMOGOROV_95 = 1.36


def write_coverage(coverage: Coverage, folder: str | Path) -> None:
    """Write coverage.csv and report.html."""
    write_table(coverage.summary, Path(folder) / "coverage.csv")
    with figure_style():
        figure = embed_figure(_ranks_figure(coverage))
    page = render_page(
        "coverage.html", coverage=coverage, rows=coverage.summary.to_dict("records"), figure=figure
    )
    write_atomically(Path(folder) / "report.html", page)


def _ranks_figure(coverage: Coverage) -> Figure:
    names, count = list(coverage.summary["parameter"]), len(coverage.ranks)
    rows, levels = max(math.ceil(len(names) / 4), 1), np.linspace(0, 1, 101)
    figure, band = Figure(figsize=(WIDTH, 2.6 * rows)), KOLMOGOROV_95 / math.sqrt(count)
    for place, name in enumerate(names):
        axes = figure.add_subplot(rows, 4, place + 1)
        ranks = np.sort(coverage.ranks[:, coverage.space.names.index(name)])
        axes.fill_between(levels, (levels - band).clip(0), (levels + band).clip(max=1), color="0.88")
        axes.step([0, *ranks, 1], [*np.arange(count + 1) / count, 1], where="post")
        axes.set(
            title=short_label(name),
            xlabel="posterior quantile",
            ylabel="" if place % 4 else "truths below it",
        )
    return figure
