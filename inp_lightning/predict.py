"""Predict what the simulator would give, for each row of a file with one column per parameter.

  python -m inp_lightning.predict surrogate=out scenarios=what_if.csv output=prediction.csv
  python -m inp_lightning.predict surrogate=out scenarios=what_if.csv output=p.csv trajectories=20
  python -m inp_lightning.predict surrogate=out posterior=fit scenarios=policies.csv output=p.csv
  python -m inp_lightning.predict surrogate=out scenarios=what_if.csv inputs=schedules.csv output=p.csv

Settings:
  surrogate     the output_dir of a training run, or the surrogate folder in it
  scenarios     a CSV, Parquet or Excel file
  inputs        a file with scenario (a row of scenarios, from 0), day and a column for each input in time. A value
                holds until the next. scenarios may then lack the parameters behind those inputs
  output        the file to write: scenario, the parameters, day, output, mean, median, std, q05, q95
  posterior     the output_dir of calibrate, which gives the parameters that the scenarios lack. Each row's
                difference from the first is written beside the output, as p_difference.csv and p_comparison.csv
  region        the region to use, where the posterior has several (each in turn)
  trajectories  sampled runs per scenario, written beside the output as p_trajectories.csv (0)
  draws         sampled runs behind each quantile (400)
  seed
  simulator     your own simulator, where it supplies covariates or real runs
  loop.runs     real runs, sharing their seeds, on which to check the differences. They give p_check.csv (0)
  runner        as for train
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from inp_lightning.cli.launch import run_command
from inp_lightning.errors import UserError

if TYPE_CHECKING:
    from omegaconf import DictConfig

BESIDE = {
    "trajectories": "Sampled {} runs of each",
    "difference": "Each later scenario minus the first, by day",
    "comparison": "The same for each output's sum, peak and last value",
    "check": "Those differences in real runs",
}


def main(config: "DictConfig") -> None:
    from inp_lightning.cli.prediction_tables import inputs_file, policy_tables, prediction_tables
    from inp_lightning.cli.studies import open_study, output_file
    from inp_lightning.data.formats.writer import write_table
    from inp_lightning.options import MOST_DRAWS, require_whole

    require_whole("draws", config.draws, 2, MOST_DRAWS)
    require_whole("trajectories", config.trajectories, 0, MOST_DRAWS)
    require_whole("seed", config.seed, 0)
    if config.posterior is None and config.region is not None:
        raise UserError("region picks among the regions of a posterior. Give posterior too, or leave it out.")
    study, scenarios = open_study(config), Path(str(config.scenarios)).expanduser()
    output = output_file(config, scenarios, study.folder / "runs.csv", inputs_file(config) or scenarios)
    compares = config.posterior is not None or config.loop.runs
    count, summary, beside = (policy_tables if compares else prediction_tables)(study, scenarios, config)
    write_table(summary, output)
    print(f"Predicted {count} scenarios: {output}")
    for name, table in beside.items():
        write_table(table, path := output.with_stem(f"{output.stem}_{name}"))
        print(f"{BESIDE[name].format(config.trajectories)}: {path}")


def _without_lightning(config: "DictConfig") -> None:
    if "torch" not in sys.modules:  # or the process is some other program's, which may go on to train
        from inp_lightning.nn.lightning_module import never_train

        never_train()
    main(config)


if __name__ == "__main__":
    run_command("predict", _without_lightning, __doc__)
