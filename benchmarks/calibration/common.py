"""What the calibration benchmarks share: options, kept results, trained surrogates and tables."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import inp_lightning as inp
from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.simulators.epicast.simulator import EpiCastLike
from inp_lightning.simulators.seir import SEIR

TRAINING: dict[str, tuple[type[inp.Simulator], dict[str, Any]]] = {
    "seir": (SEIR, {"budget": 11, "initial": 5, "batch_size": 3}),
    "epicast": (EpiCastLike, {"model": "pca_mlp", "offline": True, "budget": 1500}),
    "epicast_small": (EpiCastLike, {"offline": True, "runs": 300}),
}


def parser_of(description: str | None, needs_data: bool = False) -> argparse.ArgumentParser:
    warnings.simplefilter("ignore", inp.UserNotice)
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--output-dir", type=Path, default=Path("outputs/calibration"), help="where it resumes"
    )
    if needs_data:
        parser.add_argument("--data", type=Path, required=True, help="the folder of outside data")
    return parser


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """JSON values that are worked out once."""
    if not path.exists():
        write_versioned_json(path, {"result": compute()}, 1)
    return read_versioned_json(path, 1)["result"]


def trained(folder: Path, build: Callable[[], inp.Simulator], **settings: Any) -> inp.Study:
    if not (folder / "report.html").exists():  # the last thing that a run writes
        with redirect_stdout(sys.stderr):
            inp.fit(build(), output_dir=folder, **settings)
    return inp.load(folder)


def built_in(name: str, seed: int, output_dir: Path) -> inp.Study:
    build, settings = TRAINING[name]
    return trained(output_dir / f"{name}-{seed}", build, seed=seed, **settings)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
