"""Check that a surrogate's posteriors hold the truth as often as they claim.

  python -m inp_lightning.coverage surrogate=out observed=cases.csv truths=50 simulator=seir
  python -m inp_lightning.coverage surrogate=out last_day=40 simulator=table simulator.path=unseen.csv \\
      'simulator.parameters=[beta,epsilon]'

Settings:
  surrogate          the output_dir of a training run
  truths             known parameter values to recover, each costing one run a region (50)
  simulator, runner  as they were given to train, or a table of unseen runs. Without one, the training
                     runs stand in, which flatters the surrogate
  observed           each truth is observed on this file's days, periods and regions (all days and outputs)
  output_dir         gets coverage.csv and report.html (coverage_check)
  last_day, local, priors, constraints, seed, and the keys that say how the file is read: as for calibrate
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from inp_lightning.cli.launch import run_command

if TYPE_CHECKING:
    from omegaconf import DictConfig


def main(config: "DictConfig") -> None:
    from omegaconf import OmegaConf

    from inp_lightning.cli.simulators import simulator_for
    from inp_lightning.cli.studies import open_study, result_folder

    settings: Any = OmegaConf.to_container(config, resolve=True)
    folder, study = result_folder(settings.pop("output_dir"), "coverage.csv"), open_study(config)
    if settings.pop("simulator", None):
        study = replace(
            study, simulator=simulator_for(study.folder, study.surrogate.problem, config.simulator)
        )
    del settings["surrogate"]
    coverage = study.coverage(output_dir=folder, **settings.pop("runner"), **settings)
    print(coverage.summary.to_string(index=False), coverage.source, coverage.verdict, sep="\n")
    print(f"Wrote coverage.csv. Open {folder / 'report.html'}")


if __name__ == "__main__":
    run_command("coverage", main, __doc__)
