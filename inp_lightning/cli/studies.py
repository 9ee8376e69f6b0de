"""What the commands that use a saved surrogate share."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from inp_lightning.cli.simulators import simulator_for
from inp_lightning.errors import UserError
from inp_lightning.study import Study, load


def open_study(config: DictConfig) -> Study:
    folder = Path(str(config.surrogate)).expanduser()
    study = load(folder)
    if study.surrogate.problem.is_static:
        return study
    return replace(study, simulator=simulator_for(folder, study.surrogate.problem, config.get("simulator")))


def output_file(config: DictConfig, *inputs: Path) -> Path:
    path = Path(str(config.output or ".")).expanduser()
    if path.is_dir():
        raise UserError(f"output is the folder {path}. Give a file name that ends in .csv or .parquet.")
    if path.resolve() in [each.resolve() for each in inputs]:
        raise UserError(f"output is {path}, which would overwrite an input. Give another file name.")
    return path
