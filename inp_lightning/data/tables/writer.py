"""Writing tables that a spreadsheet opens safely and our reader reads back unchanged."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from inp_lightning.data.files import write_atomically
from inp_lightning.data.tables.spelling import FORMULA

_FORMULA = re.compile(FORMULA)


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write UTF-8 CSV, or Parquet where the suffix says so. A crash leaves the old file or the new."""
    path = Path(path)
    if path.suffix.lower() in (".parquet", ".pq"):
        mixed = {name: str for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")}
        write_atomically(path, frame.astype(mixed).to_parquet(index=False))
        return
    safe = frame.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        safe[name] = safe[name].map(_as_text)
    # Cells are quoted for the characters of the line end, so it must hold both of them.
    write_atomically(path, safe.to_csv(index=False, lineterminator="\r\n"))


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
