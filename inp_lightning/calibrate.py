"""Fit a simulator's parameters to observed curves, and forecast from the fit.

Through a trained surrogate:

  python -m inp_lightning.calibrate surrogate=out observed=cases.csv output_dir=fit
  python -m inp_lightning.calibrate surrogate=out observed=cases.csv 'priors={beta:{prior:normal,mean:2,sd:0.3}}'
  python -m inp_lightning.calibrate surrogate=out observed=metros.csv start_date=2020-06-21 last_day=20 \\
      'columns={cumulative_cases:new_infections}' infections_per_case=3
  python -m inp_lightning.calibrate surrogate=out observed=cases.csv refine=8 simulator=seir

From the simulator, in waves that spend its runs where the posterior is:

  python -m inp_lightning.calibrate simulator=python simulator.function=model.py:run observed=cases.csv \\
      'simulator.parameters={beta:{prior:lognormal,median:0.4,sigma:0.5}}' loop.runs=300 output_dir=fit

Settings:
  surrogate            the output_dir of a training run, or the surrogate folder in it
  observed             day or date, one column per observed output; optional region and population
  output_dir           gets posterior.csv, forecast.csv, reporting.csv and report.html (fit)
  check                true prints how the parameters and the observations are read, and stops
  covariate_scenarios  with a surrogate that takes covariates, the scenarios to compute them for (240)

Real runs:
  simulator, runner    as for train
  loop.runs            without a surrogate, the most calls of the simulator. The same command resumes
  train, model         without a surrogate, whether to train one on all runs at the end (true), and which
  refine               with a surrogate, further scenarios to simulate where the posterior is (0)
"""

import ast
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from inp_lightning.cli.launch import run_command
from inp_lightning.errors import UserError, held_notices, silenced
from inp_lightning.options import MOST_RUNS, described, require_flag, require_whole

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from inp_lightning.calibration.result import Calibration
    from inp_lightning.surrogates.base import Surrogate

MOST_PRINTED_ROWS = 20
OPTION_CLASSES = {
    "The fit": ("calibration/inference/fitting.py", "FitSettings"),
    "The file": ("data/observed/options.py", "ObservedOptions"),
    "How events become reports": ("calibration/observation/model.py", "ObservationModel"),
}
WRITTEN = ("posterior.csv", "forecast.csv", "reporting.csv", "runs.csv")


def help_text() -> str:
    """The options' classes are read and not imported, since they would bring in NumPy and torch."""
    sections = [__doc__]
    for title, (file, name) in OPTION_CLASSES.items():
        module = ast.parse((Path(__file__).parent / file).read_text(encoding="utf-8"))
        (found,) = (each for each in module.body if isinstance(each, ast.ClassDef) and each.name == name)
        sections.append(f"{title}:\n{described(type(name, (), {'__doc__': ast.get_docstring(found)}))}\n")
    return "\n".join(sections)


def main(config: "DictConfig") -> None:
    from omegaconf import OmegaConf

    settings: Any = OmegaConf.to_container(config, resolve=True)
    _check_settings(settings)

    from inp_lightning.cli.studies import result_folder

    source = Path(str(settings["observed"] or ".")).expanduser()
    folder = result_folder(settings["output_dir"], "posterior.csv")
    if source.resolve() in [(folder / name).resolve() for name in WRITTEN]:
        raise UserError(f"output_dir is {folder}, where the results would overwrite {source}. Give another.")
    calibrate = _in_waves if settings["surrogate"] is None else _through_surrogate
    if calibration := calibrate(config, settings, source, folder):
        _print_summary(calibration)
        print(f"Wrote posterior.csv and forecast.csv. Open {folder / 'report.html'}")


def _in_waves(
    config: "DictConfig", settings: dict[str, Any], source: Path, folder: Path
) -> "Calibration | None":
    from inp_lightning.calibration.inference.fitting import FIT_KEYS
    from inp_lightning.cli.simulators import build_simulator, remember_simulator
    from inp_lightning.data.observed.reader import FILE_KEYS
    from inp_lightning.data.store import STUDY_FOLDER
    from inp_lightning.history_matching import calibrate_simulator, check_simulator

    options = {key: settings[key] for key in (*FILE_KEYS, *FIT_KEYS)}
    options |= {"observed": source, "runs": settings["loop"]["runs"], "output_dir": folder}
    simulator, model = build_simulator(config.simulator), settings["model"]
    if settings["check"]:
        print(*check_simulator(simulator, runner=settings["runner"], **options), sep="\n")
        return None
    options |= {"train": settings["train"], "model": model.pop("name"), "model_settings": model}
    calibration = calibrate_simulator(simulator, **options, **settings["runner"])
    if settings["train"]:
        remember_simulator(config.simulator, folder / STUDY_FOLDER / "surrogate")
    return calibration


def _through_surrogate(
    config: "DictConfig", settings: dict[str, Any], source: Path, folder: Path
) -> "Calibration | None":
    from inp_lightning.calibration.inference.fitting import FIT_KEYS, FitSettings
    from inp_lightning.calibration.observation.observations import understood
    from inp_lightning.cli.simulators import simulator_for
    from inp_lightning.cli.studies import open_study
    from inp_lightning.data.observed.reader import FILE_KEYS
    from inp_lightning.reporting.calibration.page import write_calibration

    study, options = open_study(config), {key: settings[key] for key in FIT_KEYS}
    problem = study.surrogate.problem
    observed = study.read_observed(source, **{key: settings[key] for key in FILE_KEYS})
    with nullcontext() if settings["check"] else silenced():  # the fit gives them again
        space = FitSettings.of(**options).space(problem.space)
    print(*understood(replace(problem, space=space), observed), sep="\n", flush=True)
    if settings["check"]:
        return None
    simulator = simulator_for(study.folder, problem, config.simulator) if settings["refine"] else None
    if simulator and not simulator.makes_runs:
        raise UserError("refine needs new runs, which a table cannot give. Use suggest, and train again.")
    notices: list[warnings.WarningMessage] = []

    def fit(surrogate: "Surrogate") -> "Calibration":
        # Each fit is written at once, and only the last one's notices are still true at the end.
        with held_notices() as caught:
            calibration = replace(study, surrogate=surrogate).calibrate(
                observed, covariate_scenarios=settings["covariate_scenarios"], **options
            )
            notices[:], caught[:] = caught, []
        write_calibration(calibration, folder)
        return calibration

    calibration = fit(study.surrogate)
    if simulator is not None:
        from inp_lightning.api import extend
        from inp_lightning.calibration.waves.refinement import refine

        calibration = refine(
            calibration,
            settings["refine"],
            lambda values: extend(study.folder, simulator, values, **settings["runner"]).surrogate,
            fit,
            study.folder,
        )
    with held_notices() as caught:
        caught += notices
    return calibration


def _check_settings(settings: dict[str, Any]) -> None:
    require_whole("refine", settings["refine"], 0, MOST_RUNS)
    for key in ("check", "train"):
        require_flag(key, settings[key])
    has_simulator, runs = bool(settings.get("simulator")), settings["loop"]["runs"]
    if settings["surrogate"] is not None:
        if runs is not None:
            raise UserError(
                "loop.runs is for calibration in waves, which takes no surrogate. Leave surrogate out, or use refine."
            )
        if settings["refine"] and not has_simulator:
            raise UserError(
                "refine runs the simulator. Name it as you did for training, such as simulator=seir."
            )
    elif not has_simulator:
        raise UserError(
            "A setting is missing. Add surrogate=..., or a simulator and loop.runs; --help has examples."
        )
    elif runs is None or settings["refine"]:
        raise UserError(
            "Without a surrogate, say how many runs to spend, such as loop.runs=300, and leave refine out."
        )


def _print_summary(calibration: "Calibration") -> None:
    summary = calibration.summary
    if len(summary) > MOST_PRINTED_ROWS:
        summary = summary[summary["region"] == ""]
    for row in summary.itertuples():
        name = f"{row.parameter} ({row.region})" if row.region else row.parameter
        print(f"{name}: {row.estimate}")
    if calibration.check:
        print(calibration.check)
    if (convergence := calibration.convergence) and convergence.converged:
        print(f"The sampler converged (R-hat {convergence.r_hat:.2f}).")


if __name__ == "__main__":
    run_command("calibrate", main, help_text())
