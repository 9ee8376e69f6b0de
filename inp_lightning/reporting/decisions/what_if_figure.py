"""Predicted curves for a few scenarios."""

import math

import numpy as np
from matplotlib.figure import Figure

from inp_lightning.data.runs import Problem
from inp_lightning.reporting import wording
from inp_lightning.surrogates.prediction import Prediction

MOST_IN_LEGEND = 10


def what_if_figure(problem: Problem, values: np.ndarray, prediction: Prediction) -> Figure:
    columns = math.ceil(math.sqrt(len(problem.outputs)))
    rows = math.ceil(len(problem.outputs) / columns)
    figure = Figure(figsize=(2.5 + 4 * columns, 1 + 3 * rows), layout="constrained")
    figure.suptitle("Predicted median and 90% interval of one run")
    low, median, high = (prediction.quantile(level) for level in (0.05, 0.5, 0.95))
    for output, name in enumerate(problem.outputs):
        axes = figure.add_subplot(rows, columns, output + 1)
        axes.set_xlabel("day")
        axes.set_ylabel(name, parse_math=False)
        for row in range(len(values)):
            band, colour = (low[row, :, output], high[row, :, output]), f"C{row}"
            axes.plot(
                problem.days, median[row, :, output], color=colour, marker="o" * (len(problem.days) == 1)
            )
            axes.fill_between(problem.days, *band, color=colour, alpha=0.2)
    if len(values) <= MOST_IN_LEGEND:
        labels = [_label(problem, index, row) for index, row in enumerate(values)]
        legend = figure.legend(figure.axes[0].lines, labels, loc="outside lower center", frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _label(problem: Problem, index: int, row: np.ndarray) -> str:
    """A parameter that a course stood for is NaN, and the scenario's number then tells the courses apart."""
    given = {each.name: each.native(x) for each, x in zip(problem.space, row, strict=True) if not np.isnan(x)}
    parts = [f"scenario {index}"] * (len(given) < len(row)) + [wording.scenario(given)] * bool(given)
    return ": ".join(parts)
