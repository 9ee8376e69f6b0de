"""How names and cells are spelled, and which differences do not count."""

import re
import unicodedata
from collections.abc import Sequence

MISSING = ("", "na", "n/a", "nan", "-nan", "<na>", "#n/a", "null", "none", "missing", "-", ".")
# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first.
FORMULA = r"'*[=+\-@\t\r]"
# What stands for a workbook's cell that holds no value and is no gap, with the remedy.
BARE_FORMULA, MERGED_CELL = "a formula with no saved value", "a merged cell"
UNREAD_CELLS = {
    BARE_FORMULA: "Open the workbook in a spreadsheet, and save it again",
    MERGED_CELL: "Unmerge it, and give each row its own value",
}

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")
_ESCAPE = re.compile(f"^'(?={FORMULA})")
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d., ]*([eEdD][+-]?\d+)?(?<!,)")


def clean(text: str) -> str:
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return _ESCAPE.sub("", re.sub("[\xa0\u2009\u202f]", " ", text).strip())


def name_key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", clean(name).casefold()).strip("_") or name


def label_key(label: str) -> str:
    """What is left of a label without its case, its characters' width and a trailing point."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(". \u3002") or label


def find_twins(labels: Sequence[str]) -> tuple[int, str, str] | None:
    """The index of a label that is likely an earlier one spelled another way, that one, and how they differ."""
    first: dict[str, str] = {}
    for index, label in enumerate(map(str, labels)):
        if (twin := first.setdefault(label_key(label), label)) != label:
            one, other = twin.casefold(), label.casefold()
            if one == other:
                return index, twin, "case"
            return (
                index,
                twin,
                "a trailing point" if one.rstrip(". ") == other.rstrip(". ") else "character width",
            )
    return None


def looks_numeric(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(repr(name[:40]) for name in names[:most]) + (", ..." if len(names) > most else "")
