"""A calibration's folder: its draws, its forecast, and the page that shows them."""

from pathlib import Path

from inp_lightning.calibration.result import Calibration
from inp_lightning.data.files import write_atomically
from inp_lightning.data.formats.writer import write_table
from inp_lightning.reporting.calibration.figures import (
    MOST_PAIRED,
    MOST_PANELS,
    curves_figure,
    pairs_figure,
    regions_figure,
)
from inp_lightning.reporting.calibration.wave_figure import waves_figure
from inp_lightning.reporting.page import embed_figure, figure_style, render_page


def write_calibration(calibration: Calibration, folder: str | Path) -> None:
    """Write posterior.csv, forecast.csv, reporting.csv and report.html."""
    folder = Path(folder)
    write_table(calibration.posterior, folder / "posterior.csv")
    write_table(calibration.forecast, folder / "forecast.csv")
    write_table(calibration.reporting, folder / "reporting.csv")
    drawers = {"curves": curves_figure, "pairs": pairs_figure}
    if (calibration.summary["region"] != "").any():
        drawers["regions"] = regions_figure
    with figure_style():
        figures = {name: embed_figure(draw(calibration)) for name, draw in drawers.items()}
        if calibration.waves:
            figures["waves"] = embed_figure(waves_figure(calibration.waves))
    page = render_page(
        "calibration.html",
        calibration=calibration,
        parameters=calibration.summary.to_dict("records"),
        regions=list(zip(calibration.regions, calibration.region_fits, strict=True)),
        figures=figures,
        reporting=calibration.reporting,
        most_panels=MOST_PANELS,
        most_paired=MOST_PAIRED,
    )
    write_atomically(folder / "report.html", page)
