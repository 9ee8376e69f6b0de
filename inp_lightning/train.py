"""Learn a surrogate of a simulator, choosing which scenarios to simulate.

  python -m inp_lightning.train +experiment=leam_stnp_lig
  python -m inp_lightning.train +experiment=seir_np_lig seed=3 loop.runs=14 output_dir=out
  python -m inp_lightning.train -m +experiment=seir_np_lig acquisition=lig,random seed=0,1,2

Your own function, program or table of runs:

  python -m inp_lightning.train simulator=python simulator.function=model.py:run \\
      'simulator.parameters={beta:[1.1,4.0]}' loop.runs=100 output_dir=out
  python -m inp_lightning.train simulator=command 'simulator.parameters={beta:[1.1,4.0]}' \\
      'simulator.command=[Rscript,model.R,"{beta}","{seed}","{output}"]' loop.runs=100 output_dir=out
  python -m inp_lightning.train simulator=table simulator.path=runs.csv \\
      'simulator.parameters=[beta,seeds]' loop=offline output_dir=out

Settings:
  output_dir       the same command resumes there, and one with more runs extends the study
  loop.runs        the most calls of the simulator; the loop decides on scenarios and replicates
  loop.target      stop sooner, once the estimated error left is under this, such as 0.1. Error left is 1 for a
                   surrogate that ignores the parameters, and 0 for a perfect one
  loop.budget      in place of loop.runs, a number of scenarios, each run simulator.replicates times
  loop.batch_size  runs a round, or scenarios under loop.budget
  runner.workers   simulations at a time
  check            true says how the simulator's results are read, and stops after at most one run
  seed

Add --cfg job to a command to see all its settings. The groups are:
"""

import os
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

from inp_lightning.cli.launch import in_sweep, run_command
from inp_lightning.errors import UserError, notify
from inp_lightning.keys import options_of
from inp_lightning.options import require_flag

if TYPE_CHECKING:
    from omegaconf import DictConfig

GROUPS = ("simulator", "model", "acquisition", "loop", "trainer", "logger", "+experiment", "+cluster")
SECTIONS = ("simulator", "model", "acquisition", "loop", "runner", "trainer")
KEYS = (*SECTIONS, "logger", "seed", "output_dir", "check")


def main(config: "DictConfig", arguments: list[str]) -> None:
    from omegaconf import OmegaConf

    from inp_lightning.cli.folders import output_folder
    from inp_lightning.cli.simulators import build_simulator, remember_simulator

    settings: Any = OmegaConf.to_container(config, resolve=True)
    check_config(settings)
    folder, simulator = output_folder(str(config.output_dir), arguments), build_simulator(config.simulator)

    from pytorch_lightning.utilities import rank_zero_only

    from inp_lightning.api import check, fit

    if settings.get("check"):
        print(*check(simulator, output_dir=folder, **fit_options(config)), sep="\n")
        return
    observers = [lambda _: remember_simulator(config.simulator, folder / "surrogate")]
    study = fit(simulator, output_dir=folder, observers=observers, **fit_options(config))
    count = len(study.surrogate.trained_values)
    rank_zero_only(print)(f"The surrogate is trained on {count} scenarios. Open {folder / 'report.html'}")


def fit_options(config: "DictConfig") -> dict[str, Any]:
    """The keywords of `fit`, from a running command's config, which has the keys and groups of train.yaml."""
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf

    from inp_lightning.api import REPLICATES_UNUSED

    settings: Any = OmegaConf.to_container(config, resolve=True)
    hydra, loop = HydraConfig.get(), settings["loop"]
    typed = {override.partition("=")[0].lstrip("+") for override in hydra.overrides.task}
    if loop.get("runs") and "loop.runs" in typed and "loop.budget" not in typed:
        loop["budget"] = None  # an experiment's own budget gives way
    simulator = hydra.runtime.choices["simulator"]
    if loop.get("runs") and "simulator.replicates" in typed and simulator in ("python", "command"):
        notify(REPLICATES_UNUSED)
    return {
        "name": None if simulator == "python" else simulator,  # a function has a name of its own
        "model": settings["model"].pop("name"),
        "model_settings": settings["model"],
        "acquisition": settings["acquisition"].pop("name"),
        "acquisition_settings": settings["acquisition"],
        "seed": settings["seed"],
        "trainer": settings["trainer"],
        "logger": settings.get("logger"),
        **loop,
        **settings["runner"],
    }


def check_config(settings: dict[str, Any]) -> None:
    if unknown := [key for key in settings if key not in KEYS]:
        raise UserError(f"There is no setting {unknown[0]!r}. The settings are {', '.join(KEYS)}.")
    if not settings["output_dir"]:
        raise UserError("output_dir is empty. Give a folder, such as output_dir=out.")
    require_flag("check", settings.get("check", False))
    for group in SECTIONS:
        if not isinstance(settings.get(group), dict):
            raise UserError(f"{group} is {settings.get(group)!r}. Set its keys, as in {group}.key=value.")
    # Lightning starts its other processes by repeating the command, which would repeat the whole sweep.
    if in_sweep() and settings["trainer"]["devices"] != 1 and "SUBMITIT_EXECUTOR" not in os.environ:
        raise UserError(
            "A sweep can use several devices a job only on Slurm. See docs/clusters.md, or drop -m."
        )


def help_text() -> str:
    lines = [f"  {group:<16} {', '.join(options_of(group.lstrip('+')))}" for group in GROUPS]
    return __doc__ + "\n".join(lines)


if __name__ == "__main__":
    run_command("train", partial(main, arguments=sys.argv[1:]), help_text())
