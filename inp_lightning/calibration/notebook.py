"""How a calibration shows itself in a notebook: its findings, then its parameters."""

from html import escape

import numpy as np
import pandas as pd

MOST_ROWS = 40


def calibration_line(method: str, values: np.ndarray, fits: bool) -> str:
    draws, regions, _ = values.shape
    where = f" in {regions} regions" if regions > 1 else ""
    return f"Calibration by {method}: {draws:,} draws{where}, which {'fit' if fits else 'do not fit'} the observations"


def calibration_html(line: str, findings: list[str], summary: pd.DataFrame) -> str:
    if not summary["region"].any():
        summary = summary.drop(columns="region")
    table = summary.to_html(
        index=False, border=0, max_rows=MOST_ROWS, float_format="{:.4g}".format, na_rep=""
    )
    paragraphs = "".join(f"<p>{escape(finding)}</p>" for finding in findings)
    return f"<div><p><b>{escape(line)}</b></p>{paragraphs}{table}</div>"
