"""A calibration's folder: its draws, its forecast, and the page that shows them."""

from pathlib import Path

from inp_lightning.calibration.result import Calibration
from inp_lightning.data.files import write_atomically
from inp_lightning.data.tables.writer import write_table
from inp_lightning.reporting.calibration_figures import (
    MOST_PAIRED,
    MOST_PANELS,
    curves_figure,
    pairs_figure,
    regions_figure,
)
from inp_lightning.reporting.page import embed_figure, render_page


def write_calibration(calibration: Calibration, folder: str | Path) -> None:
    """Write posterior.csv, forecast.csv and report.html."""
    folder = Path(folder)
    write_table(calibration.posterior, folder / "posterior.csv")
    write_table(calibration.forecast, folder / "forecast.csv")
    figures = {"curves": curves_figure(calibration), "pairs": pairs_figure(calibration)}
    if (calibration.summary["region"] != "").any():
        figures["regions"] = regions_figure(calibration)
    page = render_page(
        "calibration.html",
        calibration=calibration,
        parameters=calibration.summary.to_dict("records"),
        regions=list(zip(calibration.regions, calibration.region_fits, strict=True)),
        figures={name: embed_figure(figure) for name, figure in figures.items()},
        most_panels=MOST_PANELS,
        most_paired=MOST_PAIRED,
    )
    write_atomically(folder / "report.html", page)
