"""Runs that are spread over files: a file for each run, and a design apart from its results."""

import glob
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from inp_lightning.data.formats.column import Column
from inp_lightning.data.formats.grouping import first_rows, refine
from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.formats.numbers import number_share, shown_decimal_mark
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.formats.workbook import split_sheet
from inp_lightning.data.reading.names import is_identifier, run_rank, time_rank
from inp_lightning.errors import UserError, notify

FILE_COLUMN = "file name"
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".out", ".gz", ".parquet", ".pq", ".xlsx", ".nc")
_NUMBER = r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"


def existing_path(path: str | Path) -> Path:
    """The file or folder behind a path, which may name a sheet or hold wildcards."""
    file, _ = split_sheet(path)
    return next(each for each in (file, *file.parents) if each.exists())


def gather(
    path: str | Path,
    design: str | Path | None,
    parameters: Sequence[str],
    expected: Collection[str],
    columns: Sequence[str] | None = None,
) -> tuple[Table, list[str], list[str]]:
    """One table of all runs, its columns that only say which file or design row a row is from, and those left out.

    `columns` are the names for files that have no header.
    """
    plan = None if design is None else read_table(design, parameters)
    if plan is not None:
        expected = [*expected, *plan.names]
    files = _files(path, design)
    keys: list[str] = []
    tables = [read_table(file, columns or expected) for file in files or [Path(path)]]
    tables = [each if each.has_header else _headed(each, columns) for each in tables]
    table = tables[0]
    if files is not None:
        table, keys = _concatenate(Path(path), tables, parameters)
    # A test table may hold its own parameters.
    if plan is None or (
        all(map(table.find, parameters)) and not any(map(table.find, set(plan.names) - set(parameters)))
    ):
        return table, keys, _left_out(tables, table)
    table, joined_by = _join(table, plan, parameters, keys)
    keys = [key for key in dict.fromkeys([*joined_by, *keys]) if key not in parameters]
    return table, keys, _left_out([*tables, plan], table)


def _left_out(parts: list[Table], whole: Table) -> list[str]:
    kept = set(map(name_key, whole.names))
    return [
        name
        for name in dict.fromkeys(name for part in parts for name in part.names)
        if name_key(name) not in kept
    ]


def _headed(table: Table, names: Sequence[str] | None) -> Table:
    if names is None and len(table.columns) == 1:
        return table
    if len(names or ()) != len(table.columns):
        raise UserError(f"{table.path} {no_header(len(table.columns))}")
    columns = (replace(each, name=name) for each, name in zip(table.columns, names or (), strict=True))
    return replace(table, columns=tuple(columns), has_header=True)


def no_header(width: int) -> str:
    return (
        f"has no header. Name its {width} columns in the first row, or in simulator.columns, as in "
        "simulator.columns=[day,cases]."
    )


def _files(path: str | Path, design: str | Path | None) -> list[Path] | None:
    """The files of a folder or a pattern, with 2 before 10. None for a single file."""
    place, _ = split_sheet(path)
    if place.is_dir():
        patterns = [f"{glob.escape(str(place))}/{below}" for below in ("*", "*/*", "**/*")]
    elif not place.exists() and re.search(r"[*?[]", str(place)):
        patterns = [str(place)]
    else:
        return None
    for pattern in patterns:
        files = [
            file
            for file in map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207
            if file.is_file()
            and (file.suffix.lower() in TABLE_SUFFIXES or not place.is_dir())
            and not file.name.lower().startswith((".", "~$", "readme"))
            and not (design and file.samefile(existing_path(design)))
        ]
        if files:
            return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), str(file)))
    raise UserError(f"There is no table in {place}. Check the path, which starts from {Path.cwd()}.")


def _concatenate(path: Path, tables: list[Table], parameters: Sequence[str]) -> tuple[Table, list[str]]:
    tables = _in_one_form(tables)
    first = tables[0]
    for table in tables:
        if odd := set(map(name_key, table.names)) ^ set(map(name_key, first.names)):
            raise UserError(
                f"{table.path} and {first.path} differ in the column {min(odd)!r}. Give files with the same "
                "columns, as with simulator.path='runs/run_*.csv', and name a design in simulator.design."
            )
    rows = np.concatenate([table.rows for table in tables])
    check_size(path, rows=len(rows), cells=len(rows) * len(first.columns))
    files = np.array([table.path for table in tables])
    columns = []
    for name in first.names:
        parts = [table.require(name) for table in tables]
        sizes = [len(part.texts) for part in parts]
        codes = [part.codes + int(start) for part, start in zip(parts, np.cumsum([0, *sizes]), strict=False)]
        texts = pa.concat_arrays([part.texts for part in parts])
        columns.append(Column(path, name, texts, np.concatenate(codes), rows, np.repeat(files, sizes)))
    root = os.path.commonpath([file.absolute().parent for file in files])
    names = [file.absolute().relative_to(root).as_posix() for file in files]
    fields = {name: cells for name, cells in _fields(names, parameters).items() if not first.find(name)}
    file_codes = np.repeat(np.arange(len(tables), dtype=np.int32), [len(table) for table in tables])
    for name, cells in fields.items():
        columns.append(Column(path, name, pa.array(cells, pa.large_string()), file_codes, rows, files, "."))
    keys = [name for name in fields if name not in parameters]
    return replace(first, path=path, columns=tuple(columns), row_names=None), keys


def _in_one_form(tables: list[Table]) -> list[Table]:
    """Without the remarks that only some files have, and with one decimal mark."""
    shared = set.intersection(*(set(map(name_key, table.names)) for table in tables))
    is_mixed = len({table.usual_mark for table in tables}) > 1
    alike = []
    for table in tables:
        columns = [each for each in table.columns if name_key(each.name) in shared or number_share(each)]
        if is_mixed:
            columns = [_with_points(table, each) if number_share(each) == 1 else each for each in columns]
        alike.append(replace(table, columns=tuple(columns), usual_mark="." if is_mixed else table.usual_mark))
    return alike


def _with_points(table: Table, column: Column) -> Column:
    numbers, codes = np.unique(table.numbers(column), return_inverse=True)
    texts = [np.format_float_positional(number, trim="-") for number in numbers]
    return replace(column, texts=pa.array(texts, column.texts.type), codes=codes)


def _fields(names: list[str], parameters: Sequence[str]) -> dict[str, list[str]]:
    """What file names say, as `beta=0.3/run_12.csv` gives `beta` and `run`."""
    fields, rest = {}, [_stem(name) for name in names]
    for parameter in sorted(parameters, key=len, reverse=True):
        pattern = re.compile(
            rf"(?<![a-z]){re.escape(parameter)}(?:[=_-]?({_NUMBER})|=([^_/]+))", re.IGNORECASE
        )
        if all(found := [pattern.search(name) for name in rest]):
            fields[parameter] = [each[1] or each[2] for each in found if each]
            rest = [pattern.sub("/", name) for name in rest]
    numbers = [re.findall(r"([A-Za-z]*)[ _=.-]?(\d+)", name) for name in rest]
    if len(set(map(len, numbers))) == 1:
        for place in zip(*numbers, strict=True):
            if len({number for _, number in place}) > 1:
                word = place[0][0]
                name = (
                    word
                    if is_identifier(word) and word and word not in fields
                    else f"file number {len(fields)}"
                )
                fields[name] = [number for _, number in place]
    return fields | {FILE_COLUMN: names}


def _stem(name: str) -> str:
    return re.sub(r"(\.[A-Za-z]+)+$", "", name)


def _keys(table: Table, column: Column) -> np.ndarray:
    """Cells in a form that is equal across files, as 1, 01 and 1.0 are."""
    if number_share(column) == 1:
        return table.numbers(column, required=True)
    labels, codes = column.labels()
    return np.array(labels, dtype=object)[codes]


def _join(
    results: Table, design: Table, parameters: Sequence[str], file_keys: list[str]
) -> tuple[Table, list[str]]:
    """The results with their design rows' columns, and the results' columns that matched them."""
    pairs = {
        own.name: (_keys(results, own), _keys(design, column))
        for column in design.columns
        if (own := results.find(column.name)) and own.name != FILE_COLUMN
    }
    # Parameters may be rounded in one file, so they serve only where nothing else does.
    pairs = {name: pair for name, pair in pairs.items() if is_identifier(name)} or pairs
    if pairs and not _tells_rows_apart(pairs, design):
        pairs |= _pair_by_content(results, design, parameters, file_keys)
    pairs = pairs or _pair_by_content(results, design, parameters, file_keys)
    if not pairs:
        if file_keys or len(results) != len(design) or any(time_rank(name) == 0 for name in results.names):
            raise UserError(
                f"Nothing links {results.path} ({listed(results.names)}) to the design {design.path} "
                f"({listed(design.names)}). Give both a column of one name, such as 'run', or number the files by it."
            )
        notify(f"{results.path} and {design.path} share no column, so their rows are matched in order.")
        rows = np.arange(len(design))
    else:
        rows = _design_rows(results, design, pairs)
    listed_columns = [design.find(name) for name in parameters]
    kept = [each for each in design.columns if each in listed_columns or run_rank(each.name) is not None]
    unlisted = [
        each.name
        for each in design.columns
        if each not in kept
        and not is_identifier(each.name)
        and not results.find(each.name)
        and number_share(each)
        and len(each.labels()[0]) > 1
    ]
    if unlisted:
        notify(
            f"{design.path}: {listed(unlisted)} varies, but is not in simulator.parameters, and is ignored."
        )
    for column in kept:
        _keys(design, column)  # refuses numbers whose decimal mark the design leaves open
    mark = shown_decimal_mark(design.columns) or "."
    added = [
        replace(each.take(rows, each.rows[rows]), own_mark=mark)
        for each in kept
        if each in listed_columns or not results.find(each.name)
    ]
    replaced = [results.find(each.name) for each in added]
    columns = (*(each for each in results.columns if each not in replaced), *added)
    return replace(results, columns=columns), list(pairs)


Pairs = dict[str, tuple[np.ndarray, np.ndarray]]


def _tells_rows_apart(pairs: Pairs, design: Table) -> bool:
    return not pd.DataFrame({name: theirs for name, (_, theirs) in pairs.items()}).duplicated().any()


def _pair_by_content(results: Table, design: Table, parameters: Sequence[str], file_keys: list[str]) -> Pairs:
    """The one column of the results whose values are the design's identifiers, file names or row numbers."""
    listed_columns = [design.find(name) for name in parameters]
    theirs = {
        repr(each.name): _keys(design, each)
        for each in (design.row_names, *design.columns)
        if each
        and each not in listed_columns
        and (each is design.row_names or is_identifier(each.name) or not number_share(each))
    }
    theirs = {name: keys for name, keys in theirs.items() if len(set(keys)) == len(design)}
    if not any(keys.dtype != object for keys in theirs.values()):
        theirs |= {
            f"row numbers from {start}": np.arange(len(design), dtype=float) + start for start in (0, 1)
        }
    found = []
    for column in results.columns:
        if column.name not in file_keys and not is_identifier(column.name):
            continue
        for name, keys in theirs.items():
            own = _keys(results, column)
            if column.name == FILE_COLUMN and keys.dtype == object:
                own, keys = (
                    np.array([_stem(Path(each).name) for each in side], object) for side in (own, keys)
                )
            distinct = set(pd.unique(own))
            least = len(design) if name.startswith("row") else len(design) / 2
            if distinct <= set(keys) and len(distinct) >= least:
                found.append((len(distinct), column.name, name, own, keys))
    found.sort(key=lambda match: -match[0])
    if not found or any(
        size == found[0][0]
        and not np.array_equal(
            pd.Index(keys).get_indexer(own), pd.Index(found[0][4]).get_indexer(found[0][3])
        )
        for size, _, _, own, keys in found[1:]
    ):
        return {}
    _, column_name, name, own, keys = found[0]
    if column_name != FILE_COLUMN:
        what = "the number in each file's name" if column_name in file_keys else f"the column {column_name!r}"
        notify(f"{results.path}: {what} is matched to {name} of {design.path}.")
    return {column_name: (own, keys)}


def _design_rows(results: Table, design: Table, pairs: Pairs) -> np.ndarray:
    keys = np.zeros(len(design) + len(results), np.int32)
    for own, theirs in pairs.values():
        keys = refine(keys, np.concatenate([theirs, own]))
    first, names = first_rows(keys)[keys], listed(list(pairs))
    if (repeated := first[: len(design)] != np.arange(len(design))).any():
        row = repeated.argmax()
        raise UserError(
            f"{design.path}, rows {design.rows[first[row]]} and {design.rows[row]} have the same {names}, by which "
            "the results are matched. Give each row its own."
        )
    rows = first[len(design) :]
    results.require(next(iter(pairs))).refuse(
        rows >= len(design),
        f"has no row with the same {names} in {design.path}. Add it, or remove the results",
    )
    if absent := len(design) - len(np.unique(rows)):
        notify(f"{design.path}: {absent:,} of its {len(design):,} rows have no results, and are left out.")
    return rows
