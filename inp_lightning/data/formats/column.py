"""A column of a table as it was written, which can name the place of a fault."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from inp_lightning.data.formats.spelling import MISSING, UNREAD_CELLS, clean, find_twins
from inp_lightning.errors import UserError

DIGITS = b"0123456789"
NUMERALS = DIGITS + b"+-.,eE"


class BadCell(UserError):
    """A fault in a cell's content. It fails one run of a simulator, where a question stops the study."""


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def made_of(texts: pa.Array, characters: bytes) -> bool:
    """True only if the texts have no other characters. It is far quicker than a pattern."""
    content = texts.buffers()[2]
    return content is None or not content.to_pybytes().translate(None, characters)


def cleaned(texts: pa.Array) -> pa.Array:
    texts = pc.ascii_trim_whitespace(texts.cast(pa.large_string()).fill_null(""))
    if made_of(texts, NUMERALS):
        return texts
    unusual = pa.array(matches(texts, "^'|[^ -~]"))
    if not unusual.true_count:
        return texts
    mended = pa.array([clean(text) for text in texts.filter(unusual).to_pylist()], texts.type)
    return pc.replace_with_mask(texts, unusual, mended)


@dataclass(frozen=True, eq=False)
class Column:
    """Cell `i` holds `texts[codes[i]]` and lies in row `rows[i]` of the file, as a spreadsheet counts.

    Run tables repeat most of their cells, so parsing `texts` saves both time and memory.
    """

    path: Path
    name: str
    texts: pa.Array
    codes: np.ndarray
    rows: np.ndarray
    files: np.ndarray | None = None  # where files were joined, the one that each text comes from
    own_mark: str | None = None  # its decimal mark, where it is joined to a table that may have another

    @classmethod
    def from_parts(
        cls, path: Path, name: str, parts: Sequence[pa.DictionaryArray], rows: np.ndarray
    ) -> "Column":
        starts = np.cumsum([0, *(len(part.dictionary) for part in parts)])
        codes = [part.indices.to_numpy() + int(start) for part, start in zip(parts, starts, strict=False)]
        texts = pa.chunked_array([cleaned(part.dictionary) for part in parts], pa.large_string())
        return cls(path, name, texts.combine_chunks(), np.concatenate([np.empty(0, np.int32), *codes]), rows)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, cell: int) -> str:
        return self.texts[int(self.codes[cell])].as_py()

    def take(self, cells: np.ndarray, rows: np.ndarray) -> "Column":
        codes = self.codes[cells]
        used = np.zeros(len(self.texts), bool)
        used[codes] = True
        if used.all():
            return replace(self, codes=codes, rows=rows)
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        files = None if self.files is None else self.files[used]
        return replace(self, texts=self.texts.filter(used), codes=renumbered[codes], rows=rows, files=files)

    def equals(self, text: str) -> np.ndarray:
        return pc.equal(self.texts, text).to_numpy(zero_copy_only=False)[self.codes]

    def missing_texts(self) -> np.ndarray:
        return pc.is_in(pc.ascii_lower(self.texts), pa.array(MISSING)).to_numpy(zero_copy_only=False)

    def labels(self) -> tuple[list[str], np.ndarray]:
        """The distinct texts in sorted order, and each cell's index among them."""
        distinct = pc.unique(self.texts).sort()
        return distinct.to_pylist(), pc.index_in(self.texts, distinct).to_numpy()[self.codes]

    def place(self, cell: int) -> str:
        path = self.path if self.files is None else self.files[self.codes[cell]]
        return f"{path}, row {self.rows[cell]}, column {self.name!r}"

    def describe(self, cells: np.ndarray) -> str:
        """The place and the content of the first of the marked cells."""
        cell = int(cells.argmax())
        return f"{self.place(cell)}: {repr(self[cell][:60]) if self[cell] else 'the empty cell'}"

    def refuse(self, cells: np.ndarray, fault: str) -> None:
        """Raise if any cell is marked. `fault` goes on from the cell's content to the remedy."""
        if cells.any():
            if (text := self[cell := int(cells.argmax())]) in UNREAD_CELLS:
                raise BadCell(f"{self.place(cell)} is {text}. {UNREAD_CELLS[text]}.")
            raise BadCell(f"{self.describe(cells)} {fault}.")

    def refuse_twins(self, labels: Sequence[str], codes: np.ndarray, kind: str, remedy: str) -> None:
        """Raise if two of the `labels`, which `codes` index, are likely one label spelled in two ways."""
        if twins := find_twins(labels):
            index, twin, way = twins
            self.refuse(codes == index, f"differs from another {kind} by {way} alone ({twin!r}). {remedy}")
