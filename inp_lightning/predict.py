"""Predict what the simulator would give, for each row of a file with one column per parameter.

  python -m inp_lightning.predict surrogate=out scenarios=what_if.csv output=prediction.csv
  python -m inp_lightning.predict surrogate=out scenarios=what_if.csv output=p.csv trajectories=20

Settings:
  surrogate     the output_dir of a training run, or the surrogate folder in it
  scenarios     CSV or Parquet
  output        scenario, the parameters, day, output, mean, median, std, q05, q95
  trajectories  sampled runs per scenario, written beside the output as p_trajectories.csv (0)
  draws         sampled runs behind each quantile (400)
  seed
  simulator     your own simulator, where it supplies covariates
"""

from pathlib import Path
from typing import TYPE_CHECKING

from inp_lightning.cli.launch import run_command

if TYPE_CHECKING:
    from omegaconf import DictConfig


def main(config: "DictConfig") -> None:
    from inp_lightning.cli.prediction_tables import prediction_tables
    from inp_lightning.cli.studies import open_study, output_file
    from inp_lightning.data.tables.scenarios import read_scenarios
    from inp_lightning.data.tables.writer import write_table
    from inp_lightning.loop.settings import require_whole

    for key, least in {"draws": 2, "trajectories": 0, "seed": 0}.items():
        require_whole(key, config[key], least)
    study, scenarios = open_study(config), Path(str(config.scenarios)).expanduser()
    output = output_file(config, scenarios, study.folder / "runs.csv")
    values = study.values(read_scenarios(scenarios, study.surrogate.problem.space))
    summary, runs = prediction_tables(study, values, config.draws, config.trajectories, config.seed)
    write_table(summary, output)
    print(f"Predicted {len(values)} scenarios: {output}")
    if runs is not None:
        beside = output.with_stem(f"{output.stem}_trajectories")
        write_table(runs, beside)
        print(f"Sampled {config.trajectories} runs of each: {beside}")


if __name__ == "__main__":
    run_command("predict", main, __doc__)
