"""Opening a text file in whatever encoding it was saved."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from inp_lightning.data.formats.limits import check_size
from inp_lightning.errors import UserError, notify

BLOCK_BYTES = 1 << 22
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or one with a password",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF": "a PDF document",
}
CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "gb18030", "big5"]
LEAST_COHERENCE = 0.5
REMEDY = "save the file as UTF-8 (in Excel, 'CSV UTF-8')"


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_compressed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if is_compressed else path.open("rb")


def open_text(path: Path, encoding: str) -> IO[str]:
    return io.TextIOWrapper(open_bytes(path), "utf-8-sig" if encoding == "utf-8" else encoding, newline="")


def detect_encoding(path: Path) -> str:
    """The file's encoding. On the way, a file that is too long or is not text is refused."""
    with open_bytes(path) as file:
        start = file.read(4096)
    for mark, kind in OTHER_FORMATS.items():
        if start.startswith(mark):
            raise UserError(f"{path} is {kind}. Save the table as CSV, Parquet or .xlsx.")
    size = lines = 0
    for block in _blocks(path):
        size, lines = size + len(block), lines + (block.count(b"\n") or block.count(b"\r"))
        check_size(path, bytes=size, rows=lines - 1)
    if encoding := _wide_encoding(start):
        return encoding
    if re.search(rb"[\x01-\x08]", start):
        raise UserError(f"{path} is not a text file. Save the table as CSV or Parquet.")
    return _narrow_encoding(path)


def _blocks(path: Path) -> Iterator[bytes]:
    with open_bytes(path) as file:
        while block := file.read(BLOCK_BYTES):
            yield block + file.readline(BLOCK_BYTES)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = (start[half::2].count(0) > len(start) / 4 for half in (0, 1))
    return None if even == odd else "utf-16-le" if odd else "utf-16-be"


def _is_utf8(content: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError:
        return False
    return True


def _narrow_encoding(path: Path) -> str:
    lines_before, seen_utf8 = 0, False
    for block in _blocks(path):
        if not _is_utf8(block):
            break
        lines_before, seen_utf8 = lines_before + block.count(b"\n"), seen_utf8 or not block.isascii()
    else:
        return "utf-8"
    row, line = next(
        (row, line)
        for row, line in enumerate(block.splitlines(), lines_before + 1)
        if not _is_utf8(line + b" ")
    )
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", block)[:20_000]
    has_utf8 = seen_utf8 or any(_is_utf8(word + b" ") for word in words)
    encoding = _code_page(b" ".join(words))
    if encoding is None or (encoding == "cp1252" and has_utf8):
        shown = line.decode("utf-8", "replace")[:60]
        raise UserError(
            f"{path}, row {row}: {shown!r} is not UTF-8, and its encoding cannot be told. Please {REMEDY}."
        )
    shown = line.decode(encoding, "replace")[:60]
    notify(
        f"{path} is read in the encoding {encoding}, so row {row} is {shown!r}. If that is wrong, {REMEDY}."
    )
    return encoding


def _code_page(words: bytes) -> str | None:
    """Western text has accents here and there. Other scripts need enough text to show their language."""
    plain, accented = len(re.findall(rb"[A-Za-z]", words)), len(re.findall(rb"[\x80-\xff]", words))
    if plain >= accented or not re.search(rb"[\x80-\xff]{2}", words):
        return None if re.search(rb"[\x81\x8d\x8f\x90\x9d]", words) else "cp1252"
    from charset_normalizer import from_bytes  # slow to import, and seldom needed

    best = from_bytes(words, cp_isolation=CODE_PAGES).best()
    return best.encoding if best and best.coherence >= LEAST_COHERENCE else None
