"""What the commands that use a saved surrogate share."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from inp_lightning.cli.simulators import simulator_for
from inp_lightning.errors import UserError
from inp_lightning.study import Study, load

REPORTS = {
    "surrogate/surrogate.json": "a training run",
    "posterior.csv": "a calibration",
    "forecasts.json": "a forecast",
    "best.csv": "a plan",
    "coverage.csv": "a coverage check",
}


def open_study(config: DictConfig) -> Study:
    folder = Path(str(config.surrogate)).expanduser()
    study = load(folder)
    if study.surrogate.problem.is_static:
        return study
    return replace(
        study, simulator=simulator_for(study.folder, study.surrogate.problem, config.get("simulator"))
    )


def output_file(config: DictConfig, *inputs: Path) -> Path:
    path = Path(str(config.output or ".")).expanduser()
    if path.is_dir():
        raise UserError(f"output is the folder {path}. Give a file name that ends in .csv or .parquet.")
    if path.resolve() in [each.resolve() for each in inputs]:
        raise UserError(f"output is {path}, which would overwrite an input. Give another file name.")
    return path


def result_folder(output_dir: object, own_table: str) -> Path:
    """The folder for a command that writes `own_table`, unless it holds the report of another."""
    folder = Path(str(output_dir or ".")).expanduser()
    if folder.exists() and not folder.is_dir():
        raise UserError(f"output_dir is {folder}, which is a file. Give a folder.")
    for name, holder in REPORTS.items():
        if name != own_table and (folder / name).exists():
            raise UserError(f"output_dir {folder} holds {holder}, with its own report. Give another folder.")
    return folder
