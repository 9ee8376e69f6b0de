"""Numbers with a decimal point or comma, and with or without marks between thousands."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inp_lightning.data.formats.column import DIGITS, Column, made_of, matches
from inp_lightning.errors import notify

SAMPLE_TEXTS = 2_000
AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_NARROW = {0xFF00 + offset: 0x20 + offset for offset in range(1, 95)} | {0x2212: "-", 0x2019: "'"}


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+)"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][+-]?\d+)?$"


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number_share(column: Column) -> float:
    """The share of numbers among the cells that hold something, judged by the first of them."""
    texts = _narrowed(column.texts.filter(~column.missing_texts())[:SAMPLE_TEXTS])
    return float(np.mean(matches(texts, "|".join(PATTERNS.values())))) if len(texts) else 0.0


def shown_decimal_mark(columns: Iterable[Column]) -> str | None:
    """The decimal mark that some cells prove, unless others contradict it."""
    proved = {
        mark
        for column in columns
        for mark, proof in _proofs(column.texts[:SAMPLE_TEXTS]).items()
        if proof.any()
    }
    return proved.pop() if len(proved) == 1 else None


def parse_numbers(column: Column, file_mark: Callable[[], str | None], usual_mark: str | None) -> np.ndarray:
    """Each cell's number, or NaN where it is missing.

    A cell such as 1.234 follows the mark that its column proves, else `file_mark()`, else `usual_mark`.
    """
    missing = column.missing_texts()
    texts = pc.if_else(missing, "nan", column.texts) if missing.any() else column.texts
    values = _plain_numbers(texts)
    if values is None or not (made_of(column.texts, DIGITS) or shown_decimal_mark([column]) == "."):
        texts = _narrowed(texts)
        mark = _decimal_mark(column, texts, file_mark, usual_mark)
        column.refuse(
            (~missing & ~matches(texts, PATTERNS[mark]))[column.codes],
            "is not a finite number. Write a plain number, or leave the cell empty for a gap",
        )
        bare = pc.replace_substring_regex(texts, "[, ']" if mark == "." else "[. ']", "")
        bare = pc.replace_substring(pc.replace_substring(pc.ascii_lower(bare), "d", "e"), ",", ".")
        values = bare.cast(pa.float64()).to_numpy()
    column.refuse(np.isinf(values)[column.codes], "is not a finite number. Mend it, or leave the cell empty")
    return (values + 0.0)[column.codes]


def _plain_numbers(texts: pa.Array) -> np.ndarray | None:
    try:
        # A failing cast reads all of its input first, so try a few.
        texts[:SAMPLE_TEXTS].cast(pa.float64())
        return texts.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _narrowed(texts: pa.Array) -> pa.Array:
    if not pc.string_is_ascii(texts).false_count:
        return texts
    return pa.array([text.translate(_NARROW) for text in texts.to_pylist()], texts.type)


def _proofs(texts: pa.Array) -> dict[str, np.ndarray]:
    point, comma = (matches(texts, pattern) for pattern in PATTERNS.values())
    return {".": point & ~comma, ",": comma & ~point}


def _decimal_mark(
    column: Column, texts: pa.Array, file_mark: Callable[[], str | None], usual_mark: str | None
) -> str:
    proofs = {mark: proof for mark, proof in _proofs(texts).items() if proof.any()}
    if len(proofs) == 2:
        rarer, commoner = sorted((proof[column.codes] for proof in proofs.values()), key=np.sum)
        other = column[int(commoner.argmax())]
        column.refuse(rarer, f"has another decimal mark than {other!r}. Use a point or a comma throughout")
    if proofs:
        return next(iter(proofs))
    ambiguous = matches(texts, AMBIGUOUS)
    if not ambiguous.any():
        return "."
    if mark := file_mark():
        return mark
    if usual_mark is None:
        column.refuse(
            ambiguous[column.codes],
            "may have a decimal mark or a mark between thousands. Save the numbers with no marks between "
            "thousands, and decimals with a fourth digit",
        )
    if (with_comma := ambiguous & matches(texts, ",")).any():
        notify(f"{column.describe(with_comma[column.codes])} is read with a comma between thousands.")
    return "."
