"""What a sheet's XML says that its values do not, found in one quick pass before any cell is parsed."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from inp_lightning.errors import UserError

SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384  # all that Excel has
BLOCK_BYTES, OVERLAP_BYTES = 1 << 20, 1 << 14  # a formula has at most 8,192 characters

_ROW = re.compile(rb"<(?:\w+:)?row\b(?:[^>]*?\sr=.(\d+))?")
_CELL = re.compile(rb"<(?:\w+:)?c[\s/>]")
# A formula whose result is empty text is saved as such, with the type `str`.
_BARE_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b(?![^>]*t=.str)[^>]*?\sr=.([A-Z]+\d+)[^>]*>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>)\s*"
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></[\w:]+>)?\s*</(?:\w+:)?c>"
)
_MERGED = re.compile(rb"mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)\W")


@dataclass
class Survey:
    """The cells, such as B7, that hold a formula with no saved value, and the merged ranges, such as A2:A9."""

    formulas: dict[str, None] = field(default_factory=dict)
    merged: dict[str, None] = field(default_factory=dict)


def survey_sheet(path: Path, content: IO[bytes]) -> Survey:
    """Raises for a sheet that is longer or wider than Excel's."""
    survey, before, cells_in_row = Survey(), b"", 0
    while new := content.read(BLOCK_BYTES):
        block, rows = before + new, _ROW.findall(before + new)
        cells_in_row = 0 if rows else cells_in_row + len(_CELL.findall(new))
        if cells_in_row > SHEET_COLUMNS or any(int(row[:9] or 0) > SHEET_ROWS for row in rows):
            raise UserError(
                f"{path} has a sheet past the limit of {SHEET_ROWS:,} rows and {SHEET_COLUMNS:,} columns. Delete the "
                "cells outside the table, or save it as CSV or Parquet."
            )
        if re.search(rb"[<:]f[\s/>]", block):
            survey.formulas |= dict.fromkeys(each.decode() for each in _BARE_FORMULA.findall(block))
        survey.merged |= dict.fromkeys(each.decode() for each in _MERGED.findall(block))
        before = block[-OVERLAP_BYTES:]
    return survey
