"""Write what is most worth simulating next.

  python -m inp_lightning.suggest surrogate=out runs=16 output=next.csv
  python -m inp_lightning.suggest surrogate=out count=8 output=next.csv
  python -m inp_lightning.suggest surrogate=out count=8 output=next.csv acquisition=space_filling

Run them anywhere, add the results to your run table, and repeat the train command with the same output_dir.

Settings:
  surrogate    the output_dir of a training run, or the surrogate folder in it
  runs         how many runs, replicates included. A runs column says how many each row is for
  count        or how many new scenarios (8)
  output       the file to write, with one column per parameter
  acquisition  lig, random, mean_std, max_entropy, bald, space_filling, ... (the model's best)
  seed
  simulator    your own simulator, where it supplies covariates
"""

from typing import TYPE_CHECKING, Any

from inp_lightning.cli.launch import run_command

if TYPE_CHECKING:
    from omegaconf import DictConfig

DEFAULT_COUNT = 8


def main(config: "DictConfig") -> None:
    from inp_lightning.cli.studies import open_study, output_file
    from inp_lightning.data.formats.writer import write_table
    from inp_lightning.reporting.wording import counted

    study = open_study(config)
    output = output_file(config, study.folder / "runs.csv")
    settings: dict[Any, Any] = dict(config.acquisition)
    count = DEFAULT_COUNT if config.count is None and config.runs is None else config.count
    scenarios = study.suggest(count, settings.pop("name"), config.seed, runs=config.runs, **settings)
    write_table(scenarios, output)
    runs = "" if config.runs is None else f"{counted(config.runs, 'run')} of "
    print(f"Suggested {runs}{counted(len(scenarios), 'scenario')}: {output}")


if __name__ == "__main__":
    run_command("suggest", main, __doc__)
