"""A forecast's folder: its scores, and the page that sets it over what happened."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from inp_lightning.data.files import write_atomically
from inp_lightning.data.formats.writer import write_table
from inp_lightning.forecasting.backtest import Forecasts
from inp_lightning.reporting.calibration.figures import WIDTH, short_label
from inp_lightning.reporting.page import COLOURS, embed_figure, figure_style, render_page
from inp_lightning.reporting.wording import counted, percent

COLUMNS = 4
FIRST_PANELS, MOST_PANELS = 8, 60


def write_forecasts(forecasts: Forecasts, folder: Path) -> None:
    """Write scores.csv and report.html."""
    write_table(forecasts.scores, folder / "scores.csv")
    table = forecasts.table[forecasts.table["output_type"] == "quantile"]
    largest = table.groupby("location")["value"].mean().sort_values(ascending=False, kind="stable").index
    groups = (largest[:FIRST_PANELS], sorted(largest[FIRST_PANELS:MOST_PANELS]))
    with figure_style():
        figures = [
            embed_figure(_figure(table, forecasts.observed, list(each))) for each in groups if len(each)
        ]
    overall = forecasts.summary()
    page = render_page(
        "forecasts.html",
        forecasts=forecasts,
        target=table["target"].iloc[0],
        dates=list(forecasts.learnt.index),
        locations=len(largest),
        shown=min(len(largest), MOST_PANELS),
        figures=figures,
        bands=" and ".join(
            percent(high - low) for low, high in _bands(table["output_type_id"].astype(float))
        ),
        verdict=verdict(forecasts),
        overall=overall.iloc[0] if len(overall) else None,
        summaries={by: forecasts.summary(by) for by in ("horizon", "reference_date", "location")},
        learnt=forecasts.learnt.iloc[-1].dropna(),
    )
    write_atomically(folder / "report.html", page)


def verdict(forecasts: Forecasts) -> str:
    if not len(overall := forecasts.summary()):
        return "No outcome is known yet, so nothing is scored."
    row = overall.iloc[0]
    line = (
        f"Over {counted(int(row['forecasts']), 'forecast')} with a known outcome, WIS is {row['relative_wis']:.2f} "
        f"of a flat baseline's, and {row['relative_log_wis']:.2f} on the log scale."
    )
    held = [(size, row[f"in_{size}"]) for size in (50, 95) if not np.isnan(row[f"in_{size}"])]
    return " ".join([line, *(f"The {size}% intervals held {percent(share)}." for size, share in held)])


def _bands(levels: pd.Series) -> list[tuple[float, float]]:
    """The levels that come nearest to the central 50% and 95%."""
    known = np.unique(levels)
    nearest = known[np.abs(known - np.array([[0.25], [0.75], [0.025], [0.975]])).argmin(1)].tolist()
    return list(dict.fromkeys([(nearest[0], nearest[1]), (nearest[2], nearest[3])]))


def _figure(table: pd.DataFrame, observed: pd.DataFrame, locations: list[str]) -> Figure:
    columns = min(len(locations), COLUMNS)
    rows = math.ceil(len(locations) / columns)
    height = max(2.1 * rows, 3.5)
    # A fixed layout: fitting one to some fifty panels takes longer than the forecast.
    figure = Figure(figsize=(WIDTH, height), layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(0.07, 0.45 / height, 0.99, 1 - 0.3 / height, wspace=0.3, hspace=0.42)
    table = table.assign(level=table["output_type_id"].astype(float))
    table = table[table["reference_date"].isin(_apart(table))]
    for place, location in enumerate(locations):
        axes = figure.add_subplot(rows, columns, place + 1)
        _panel(axes, table[table["location"] == location], observed[observed["location"] == location])
        axes.set_title(short_label(location), y=1)
    return figure


def _apart(table: pd.DataFrame) -> list[str]:
    """The reference dates whose forecasts do not overlap, from the last one back."""
    spans = table.groupby("reference_date")["target_end_date"].agg(["min", "max"])[::-1]
    chosen = [spans.index[0]]
    for date, last in spans["max"].items():
        if last < spans["min"][chosen[-1]]:
            chosen.append(date)
    return chosen


def _panel(axes: Axes, rows: pd.DataFrame, observed: pd.DataFrame) -> None:
    for _, made in rows.groupby("reference_date"):
        values = made.pivot(index="target_end_date", columns="level", values="value")
        dates, middle = pd.to_datetime(values.index), np.abs(values.columns - 0.5).argmin()
        for low, high in _bands(made["level"]):
            draw = axes.fill_between if len(dates) > 1 else axes.vlines
            draw(
                dates,
                values[low],
                values[high],
                color=COLOURS[0],
                alpha=0.25,
                linewidth=4 * (len(dates) == 1),
            )
        axes.plot(dates, values.iloc[:, middle], color=COLOURS[0], marker="_" if len(dates) == 1 else "")
    axes.plot(pd.to_datetime(observed["date"]), observed["value"], ".", color="black", markersize=3.5)
    locator = AutoDateLocator(minticks=2, maxticks=5)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False))
    axes.locator_params("y", nbins=4)
    axes.tick_params(labelsize=8)
    highest = max(np.max(line.get_ydata(), initial=0) for line in axes.lines)
    axes.set_ylim(0, min(axes.get_ylim()[1], 2 * highest or np.inf))
