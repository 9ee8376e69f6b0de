"""What all benchmarks share: their options, results that are kept under a key of the code, and tables."""

import argparse
import hashlib
import json
import multiprocessing
import os
import resource
import shutil
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import inp_lightning as inp
from inp_lightning.data.files import write_atomically

ROOT = Path(__file__).parents[1]
CODE = (Path(inp.__file__).parent, ROOT / "conf", ROOT / "benchmarks")
LIBRARIES = ("numpy", "scipy", "torch")

Figures = dict[str, Any]


def code_key(paths: Iterable[Path] = CODE, libraries: Iterable[str] = LIBRARIES) -> str:
    """A name that changes with any of these files or folders, and with these libraries' versions."""
    digest = hashlib.sha256(repr([version(name) for name in libraries]).encode())
    for path in paths:
        for file in [path] if path.is_file() else sorted(path.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                digest.update(file.name.encode() + file.read_bytes())
    return digest.hexdigest()[:10]


class Parser(argparse.ArgumentParser):
    """Its `output_dir` is a folder for this very code, so a rerun after a change never finds an old figure."""

    def __init__(self, description: str | None, name: str, needs_data: bool = False) -> None:
        super().__init__(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
        self.add_argument("--output-dir", type=Path, default=Path("outputs") / name, help="where it resumes")
        self.add_argument("--code", help="use the results of other code: a folder's name in --output-dir")
        if needs_data:
            self.add_argument("--data", type=Path, required=True, help="the folder of outside data")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, others = super().parse_known_args(args, namespace)
        options.output_dir /= options.code or code_key()
        if options.code:
            print(f"These figures may be of other code than this: {options.code}.\n")
        print(f"Results are kept in {options.output_dir}", file=sys.stderr)
        warnings.simplefilter("ignore", inp.UserNotice)
        return options, others


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """JSON values that are worked out once. What that prints stays out of the table."""
    if not path.exists():
        with redirect_stdout(sys.stderr):
            write_atomically(path, json.dumps(compute()))
    return json.loads(path.read_text())


def measured(folder: Path, arm: Callable[..., Figures], *arguments: Any) -> Figures:
    """`arm(folder, *arguments)`, kept, with the CPU time and peak memory of a process of its own.

    An unfinished arm starts again, or its time would be too short. The time counts the simulator's workers,
    and leaves out imports made before the arm. The memory is the training process's.
    """

    def run() -> Figures:
        figures = arm(folder, *arguments)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return figures | {"CPU seconds": sum(os.times()[:4]), "peak GB": peak}

    if not (path := folder / "figures.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        process = multiprocessing.get_context("fork").Process(target=kept, args=(path, run))
        process.start()
        process.join()
    return json.loads(path.read_text())


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(markdown(header, rows), flush=True)


def print_figures(rows: Mapping[str, Figures]) -> None:
    """A row of named numbers for each arm."""
    table = pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all")
    cells = table.map(lambda value: "" if pd.isna(value) else f"{value:.4g}")
    print_table(["", *table], cells.itertuples())
