"""The tables and figures of the calibration paper, redone."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import common
from inp_lightning.simulators.epicast.simulator import PER_PEOPLE, EpiCastLike

OBSERVED_DAYS = (10, 20, 25)
METHODS = {"top_k": "top-K", "gradient": "gradient", "kl": "+ KL", "tied": "+ tied globals"}
RIVALS = {
    "universal": "universal",
    "linear": "universal, linear scale",
    "specific": "region-specific",
    "floor": "noise floor",
    "constant": "constant curve",
}
SENSITIVE = ("INFECTED", "TRANSPROP")
SPACE = EpiCastLike.space
TOTAL_LABEL = "infections so far, % of population"

Arrays = dict[str, np.ndarray]


def percent(curves: np.ndarray) -> np.ndarray:
    """Daily infections per 100,000 as running totals in percent of the population."""
    return 100 * curves.cumsum(axis=-1) / PER_PEOPLE


def surrogate_errors(predictions: dict[str, Arrays]) -> np.ndarray:
    """Mean absolute errors as (region, rival)."""
    return np.array(
        [
            [np.abs(percent(each[rival] - each["runs"])).mean() for rival in RIVALS]
            for each in predictions.values()
        ]
    )


def markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return f"{title}\n\n{common.markdown(header, rows)}"


def by_method(title: str, columns: Sequence[str], errors: np.ndarray) -> str:
    """`errors` is (case, column, method)."""
    cells = [[f"{each.mean():.3f} ± {each.std():.3f}" for each in method] for method in errors.T]
    rows = [[label, *row] for label, row in zip(METHODS.values(), cells, strict=True)]
    return markdown(
        f"{title} Mean ± deviation over {len(errors)} observed curves.", ["method", *columns], rows
    )


def tables(predictions: dict[str, Arrays], cases: list[Arrays]) -> str:
    errors = surrogate_errors(predictions)
    rows = [
        [name, *(f"{error:.3f}" for error in row), f"{row[0] / row[-2]:.2f}", f"{row[0] / row[-1]:.3f}"]
        for name, row in zip([*predictions, "mean"], [*errors, errors.mean(axis=0)], strict=True)
    ]
    offsets = np.array([SPACE.to_unit(case["draws"]) - SPACE.to_unit(case["truth"]) for case in cases])
    parameter_errors = np.sqrt(np.mean(offsets**2, axis=3))
    misses = np.array([percent(case["reruns"] - case["curve"]) for case in cases])
    return "\n".join(
        [
            markdown(
                "Unseen regions: mean absolute error of cumulative infections, in % of the population.",
                ["region", *RIVALS.values(), "universal / floor", "universal / constant"],
                rows,
            ),
            by_method(
                "Table 1: RMSE of the draws, as a share of the parameter's range (log range for INFECTED).",
                [f"{name}, {days} days" for name in SENSITIVE for days in OBSERVED_DAYS],
                np.concatenate(
                    [parameter_errors[..., SPACE.names.index(name)] for name in SENSITIVE], axis=1
                ),
            ),
            by_method(
                "Table 2: RMSE of the simulator rerun on the draws, over 28 days, in % of the population.",
                [f"{days} days" for days in OBSERVED_DAYS],
                np.sqrt(np.mean(misses**2, axis=4)).mean(axis=3),
            ),
        ]
    )


def surrogate_figure(predictions: dict[str, Arrays]) -> Figure:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    bars, examples = figure.subplots(1, 2)
    errors, places = surrogate_errors(predictions), np.arange(len(predictions))
    for shift, rival in enumerate(("universal", "specific", "floor"), start=-1):
        bars.bar(places + 0.27 * shift, errors[:, list(RIVALS).index(rival)], 0.27, label=RIVALS[rival])
    bars.set_xticks(places, list(predictions))
    bars.set(ylabel="mean absolute error, % of population", title="Regions the universal surrogate never saw")
    bars.set_ylim(top=1.15 * bars.get_ylim()[1])
    bars.legend(ncols=3, loc="upper center")
    name, region = list(predictions.items())[-1]
    days = np.arange(region["runs"].shape[1]) + 1
    runs = examples.plot(days, percent(region["runs"][:10]).T, "k.", markersize=4)
    predicted = examples.plot(days, percent(region["universal"][:10]).T, "C0")
    examples.legend([runs[0], predicted[0]], ["simulator", "universal surrogate"])
    examples.set(xlabel="day", ylabel=TOTAL_LABEL, title=f"The first 10 test runs in {name}")
    return figure


def rerun_figure(case: Arrays) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    grid = figure.subplots(len(OBSERVED_DAYS), len(METHODS), sharex=True, sharey=True)
    truth, days = percent(case["curve"]), np.arange(len(case["curve"])) + 1
    for row, observed, reruns in zip(grid, OBSERVED_DAYS, case["reruns"], strict=True):
        for column, (axes, label) in enumerate(zip(row, METHODS.values(), strict=True)):
            axes.plot(days, percent(reruns[column]).T, f"C{column}", alpha=0.15, linewidth=0.8)
            axes.plot(days, truth, "k--", label="truth")
            axes.plot(days[:observed], truth[:observed], "k.", label="observed")
            axes.set_title(f"{label}, {observed} days")
    grid[0, 0].legend()
    figure.suptitle("The simulator, rerun on each method's draws")
    figure.supxlabel("day")
    figure.supylabel(TOTAL_LABEL)
    return figure


def marginal_figure(case: Arrays, observed: int = 20) -> Figure:
    figure = Figure(figsize=(13, 7), layout="constrained")
    grid = figure.subplots(len(METHODS), len(SPACE), sharex="col")
    draws = case["draws"][OBSERVED_DAYS.index(observed)]
    for row, label in enumerate(METHODS.values()):
        grid[row, 0].set_ylabel(label)
        for column, parameter in enumerate(SPACE):
            axes = grid[row, column]
            axes.hist(draws[row, :, column], parameter.from_unit(np.linspace(0, 1, 31)), color=f"C{row}")
            axes.axvline(case["truth"][column], color="k", linestyle="--")
            axes.set(yticks=[], xscale="log" if parameter.kind == "log" else "linear")
            grid[0, column].set_title(f"{parameter.name} ({'local' if parameter.local else 'global'})")
    figure.suptitle(f"Draws after {observed} observed days, and the truth (dashed)")
    return figure


def draw_figures(predictions: dict[str, Arrays], case: Arrays, folder: Path) -> None:
    figures = surrogate_figure(predictions), rerun_figure(case), marginal_figure(case)
    for number, figure in enumerate(figures, start=1):
        figure.savefig(folder / f"figure_{number}.png", dpi=100)
