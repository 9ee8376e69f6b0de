"""Fit a simulator's parameters to observed curves through its surrogate, and forecast from the fit.

  python -m inp_lightning.calibrate surrogate=out observed=cases.csv output_dir=fit
  python -m inp_lightning.calibrate surrogate=out observed=metros.csv start_date=2020-06-21 last_day=20 \\
      'columns={cumulative_cases:new_infections}' infections_per_case=3
  python -m inp_lightning.calibrate surrogate=out observed=cases.csv refine=8 simulator=seir

Settings:
  surrogate            the output_dir of a training run, or the surrogate folder in it
  observed             day or date, one column per observed output; optional region and population
  output_dir           gets posterior.csv, forecast.csv and report.html (fit)
  start_date           the date of day 0
  columns              {column in the file: output}, where their names differ
  cumulative           true for running totals, or {column: true} (by default names and values tell)
  cumulative_outputs   [the simulator's outputs that are running totals]
  period_days          each value is the sum of this many days, ending on its date; 1 for single days
  period_dated         start, where a date is the first day of its period
  step_days            the days in one step of the simulator, if training did not say
  weeks                iso or mmwr, for columns of year and week
  check                true says how the file is read, and stops
  method               smc, a Bayesian posterior; or the published top_k, gradient, kl, tied
  draws                rows of posterior.csv per region (1000)
  last_day             fit up to this day, and hold out the rest
  local                [parameters that differ between regions], in place of those the simulator marks
  infections_per_case  simulated counts per reported one: a number, or {output: number} (1)
  reporting_noise      a report's error as a share of its level, such as 0.1 (inferred)
  refine               further scenarios to simulate where the posterior is; retrains the surrogate (0)
  simulator, runner    for refine, as they were given to train
  seed
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from inp_lightning.cli.launch import run_command
from inp_lightning.errors import UserError

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from inp_lightning.calibration.result import Calibration
    from inp_lightning.surrogates.base import Surrogate

FIT_KEYS = (
    "priors",
    "constraints",
    "method",
    "draws",
    "last_day",
    "local",
    "infections_per_case",
    "reporting_noise",
    "seed",
)
MOST_PRINTED_ROWS = 20


def main(config: "DictConfig") -> None:
    from omegaconf import OmegaConf

    settings: Any = OmegaConf.to_container(config, resolve=True)
    run, source, folder = _checked_paths(settings)

    from inp_lightning.calibration.observations import understood
    from inp_lightning.cli.simulators import simulator_for
    from inp_lightning.data.tables.observed import FILE_KEYS
    from inp_lightning.reporting.calibration_page import write_calibration
    from inp_lightning.simulators.table import TableSimulator
    from inp_lightning.study import Study, load

    study = load(run)
    problem = study.surrogate.problem
    observed = study.read_observed(source, **{key: settings[key] for key in FILE_KEYS})
    print(*understood(problem, observed), sep="\n", flush=True)
    if settings["check"]:
        return
    simulator = simulator_for(run, problem, config.simulator) if settings["refine"] else None
    if isinstance(simulator, TableSimulator):
        raise UserError("refine needs new runs, which a table cannot give. Use suggest, and train again.")
    notices: list[warnings.WarningMessage] = []

    def fit(surrogate: "Surrogate") -> "Calibration":
        # Each fit is written at once, and only the last one's notices are still true at the end.
        with warnings.catch_warnings(record=True) as caught:
            calibration = Study(surrogate, study.folder).calibrate(
                observed, **{key: settings[key] for key in FIT_KEYS}
            )
        notices[:] = caught
        write_calibration(calibration, folder)
        return calibration

    calibration = fit(study.surrogate)
    if simulator is not None:
        from inp_lightning.api import extend
        from inp_lightning.calibration.refinement import refine

        calibration = refine(
            calibration,
            settings["refine"],
            lambda values: extend(study.folder, simulator, values, **settings["runner"]).surrogate,
            fit,
            study.folder,
        )
    _print_summary(calibration)
    for notice in notices:
        warnings.warn(notice.message, stacklevel=1)
    print(f"Wrote posterior.csv and forecast.csv. Open {folder / 'report.html'}")


def _checked_paths(settings: dict[str, Any]) -> tuple[Path, Path, Path]:
    from inp_lightning.loop.settings import require_whole

    require_whole("refine", settings["refine"], 0)
    if not isinstance(settings["check"], bool):
        raise UserError(f"check is {settings['check']!r}. Give true or false.")
    if settings["refine"] and not settings.get("simulator"):
        raise UserError("refine runs the simulator. Name it as you did for training, such as simulator=seir.")
    run, source, folder = (
        Path(str(settings[key] or ".")).expanduser() for key in ("surrogate", "observed", "output_dir")
    )
    if folder.exists() and not folder.is_dir():
        raise UserError(f"output_dir is {folder}, which is a file. Give a folder.")
    if (folder / "surrogate" / "surrogate.json").exists():
        raise UserError(
            f"output_dir {folder} holds a training run, with its own report. Give another folder."
        )
    if source.resolve() in [(folder / name).resolve() for name in ("posterior.csv", "forecast.csv")]:
        raise UserError(f"output_dir is {folder}, where the results would overwrite {source}. Give another.")
    return run, source, folder


def _print_summary(calibration: "Calibration") -> None:
    summary = calibration.summary
    if len(summary) > MOST_PRINTED_ROWS:
        summary = summary[summary["region"] == ""]
    for row in summary.itertuples():
        name = f"{row.parameter} ({row.region})" if row.region else row.parameter
        print(f"{name}: {row.estimate}")
    if (convergence := calibration.convergence) and convergence.converged:
        print(f"The sampler converged (R-hat {convergence.r_hat:.2f}).")


if __name__ == "__main__":
    run_command("calibrate", main, __doc__)
