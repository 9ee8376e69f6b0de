"""What the calibration benchmarks share: their folder and their trained surrogates."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import inp_lightning as inp
from benchmarks.common import Parser
from inp_lightning.simulators.epicast.simulator import EpiCastLike
from inp_lightning.simulators.seir import SEIR

TRAINING: dict[str, tuple[type[inp.Simulator], dict[str, Any]]] = {
    "seir": (SEIR, {"budget": 11, "initial": 5, "batch_size": 3}),
    "epicast": (EpiCastLike, {"model": "pca_mlp", "offline": True, "budget": 1500}),
    "epicast_small": (EpiCastLike, {"offline": True, "runs": 300}),
}


def parser_of(description: str | None, needs_data: bool = False) -> Parser:
    """These benchmarks share a folder, since they share their surrogates."""
    return Parser(description, "calibration", needs_data)


def trained(folder: Path, build: Callable[[], inp.Simulator], **settings: Any) -> inp.Study:
    if not (folder / "report.html").exists():  # the last thing that a run writes
        with redirect_stdout(sys.stderr):
            inp.fit(build(), output_dir=folder, **settings)
    return inp.load(folder)


def built_in(name: str, seed: int, output_dir: Path) -> inp.Study:
    build, settings = TRAINING[name]
    return trained(output_dir / f"{name}-{seed}", build, seed=seed, **settings)
