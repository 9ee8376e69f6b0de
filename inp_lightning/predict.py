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
  simulator     your own simulator, where it supplies covariates
"""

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
}


def main(config: "DictConfig") -> None:
    from inp_lightning.cli.prediction_tables import policy_tables, prediction_tables
    from inp_lightning.cli.studies import open_study, output_file
    from inp_lightning.data.formats.writer import write_table
    from inp_lightning.data.reading.scenarios import read_scenarios
    from inp_lightning.loop.settings import require_whole

    for key, least in {"draws": 2, "trajectories": 0, "seed": 0}.items():
        require_whole(key, config[key], least)
    study, scenarios = open_study(config), Path(str(config.scenarios)).expanduser()
    output = output_file(config, scenarios, study.folder / "runs.csv")
    if config.posterior is None:
        if config.region is not None:
            raise UserError(
                "region picks among the regions of a posterior. Give posterior too, or leave it out."
            )
        values = study.values(read_scenarios(scenarios, study.surrogate.problem.space))
        summary, runs = prediction_tables(study, values, config.draws, config.trajectories, config.seed)
        count, beside = len(values), {} if runs is None else {"trajectories": runs}
    else:
        count, summary, beside = policy_tables(study, scenarios, config)
    write_table(summary, output)
    print(f"Predicted {count} scenarios: {output}")
    for name, table in beside.items():
        write_table(table, path := output.with_stem(f"{output.stem}_{name}"))
        print(f"{BESIDE[name].format(config.trajectories)}: {path}")


if __name__ == "__main__":
    run_command("predict", main, __doc__)
