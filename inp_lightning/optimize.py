"""Find the best policy under chance constraints, through a surrogate's sampled runs.

  python -m inp_lightning.optimize surrogate=out 'controls=[strength,length]' 'fixed={r0:2.5,start:20}' \\
      'minimize="strength * length"' 'subject_to=["max(beds) <= 900"]' chance=0.9 output_dir=plan
  python -m inp_lightning.optimize surrogate=out posterior=fit 'controls={strength:[0.3,0.6]}' 'minimize="sum(cases)"'

Settings:
  surrogate           the output_dir of a training run, or the surrogate folder in it
  controls            [the parameters or schedules to choose], or {parameter: [low, high]} for a narrower range
  minimize, maximize  an expression of parameters, and of max, min, sum, mean or last of an output or schedule
  subject_to          [conditions that a run must meet]
  chance              the required probability that a run meets them all (0.9)
  posterior           the output_dir of calibrate, which gives the other parameters
  region              the region to use, where the posterior has several
  fixed               {parameter: value}, for the other parameters, and in place of the posterior's
  output_dir          gets best.csv and report.html (plan)
  simulator, runner   as they were given to train, less the parameters, to spend real runs on the best policy
  loop.runs           those runs (20). Three quarters retrain a copy of the surrogate, and the rest check the winner
  refine              false spends them all on the check
  seed
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from inp_lightning.cli.launch import run_command
from inp_lightning.errors import silenced

if TYPE_CHECKING:
    from omegaconf import DictConfig

KEYS = ("controls", "minimize", "maximize", "subject_to", "chance", "posterior", "region", "fixed", "seed")
USUAL_RUNS = 20


def main(config: "DictConfig") -> None:
    from omegaconf import OmegaConf

    from inp_lightning.cli.simulators import simulator_for
    from inp_lightning.cli.studies import open_study, result_folder
    from inp_lightning.decisions.plan import NoFeasiblePolicy

    settings: Any = OmegaConf.to_container(config, resolve=True)
    folder, runs = result_folder(settings["output_dir"], "best.csv"), settings["loop"]["runs"]
    study = open_study(config)
    if settings.get("simulator"):
        study = replace(
            study, simulator=simulator_for(study.folder, study.surrogate.problem, config.simulator)
        )
        runs = USUAL_RUNS if runs is None else runs
    with silenced(NoFeasiblePolicy):  # it is the verdict below
        plan = study.optimize(
            **{key: settings[key] for key in KEYS},
            runs=runs or 0,
            refine=settings["refine"],
            output_dir=folder,
            **settings["runner"],
        )
    print(*filter(None, [plan.goal, plan.setting, plan.learning, plan.verdict, plan.check]), sep="\n")
    print(f"Wrote best.csv. Open {folder / 'report.html'}")


if __name__ == "__main__":
    run_command("optimize", main, __doc__)
