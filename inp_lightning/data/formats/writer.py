"""Writing tables that a spreadsheet opens safely and our reader reads back unchanged."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from inp_lightning.data.files import write_atomically
from inp_lightning.data.formats.spelling import FORMULA

_FORMULA = re.compile(FORMULA)
MANY_ROWS = 20_000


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
    if len(safe) > MANY_ROWS and len(safe.select_dtypes("category").columns):
        with suppress(pa.ArrowException):  # labels of mixed types
            write_atomically(path, _quick_csv(safe))
            return
    # Cells are quoted for the characters of the line end, so it must hold both of them.
    write_atomically(path, safe.to_csv(index=False, lineterminator="\r\n"))


def _quick_csv(frame: pd.DataFrame) -> bytes:
    """Tables by place have millions of rows, which Arrow writes ten times as fast. It quotes all text."""
    content = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.Table.from_pandas(frame, preserve_index=False, nthreads=1), content)
    return content.getvalue().to_pybytes()


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
