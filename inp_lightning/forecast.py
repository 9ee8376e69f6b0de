"""Forecast every region from what was known on a date, and write the file that a hub takes.

  python -m inp_lightning.forecast surrogate=flu observed=admissions.csv populations=locations.csv \\
      start_date=2024-09-01 reference_date=2025-01-11 'target="wk inc flu hosp"' model_id=team-model output_dir=week

Several dates make a backtest, which the same command resumes:

  python -m inp_lightning.forecast ... 'reference_date=[2024-11-23,2024-11-30,2024-12-07]' output_dir=season

Policies, as a scenario hub's paired trajectories:

  python -m inp_lightning.forecast surrogate=flu posterior=fit scenarios=policies.csv populations=locations.csv \\
      start_date=2024-09-01 reference_date=2024-11-17 'target="inc hosp"' model_id=team-model output_dir=round

Settings:
  surrogate            the output_dir of a training run, or the surrogate folder in it
  observed             date, region and the output, best with earlier seasons and a column of versions.
                       The keys for reading it are as for calibrate
  start_date           the date on which the simulator's season begins
  reference_date       the last day of horizon 0, or a list of such dates
  output_dir           gets a file for each date, scores.csv and report.html (forecast)
  horizons             the periods after the reference date ([0,1,2,3])
  horizon_days         the days in a period, such as 7 for weekly sums of daily counts (the file's own)
  output               the simulator's output, where several are observed
  target               the hub's name for it (the output's)
  model_id             team-model, which ends each file's name (inp-lightning)
  quantiles            their levels (FluSight's 23)
  samples              trajectories for each region, beside the quantiles (0)
  populations          a file with each region's population, if the observations have none
  infections_per_case  simulated counts per reported one (1)
  priors, constraints  narrow the scenarios that are weighed, as in calibrate
  simulator            your own simulator, where it supplies covariates
  seed

For a scenario hub, in place of observed:
  scenarios            a file with a row for each policy. Horizon 1 then begins on reference_date, and samples is 300
  posterior            the output_dir of calibrate, which gives the other parameters in each region
  scenario_ids         [the hub's name for each row] (A-date, B-date, ...)
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from inp_lightning.cli.launch import run_command
from inp_lightning.errors import UserError

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from inp_lightning.study import Study

NOT_FOR_SCENARIOS = ("quantiles", "priors", "constraints")


def main(config: "DictConfig") -> None:
    from omegaconf import OmegaConf

    from inp_lightning.data.observed.options import FILE_KEYS, ObservedOptions
    from inp_lightning.forecasting.options import ForecastOptions, reference_dates
    from inp_lightning.options import given_for

    settings: Any = OmegaConf.to_container(config, resolve=True)
    for key in ("observed", "populations", "scenarios", "posterior"):
        if isinstance(settings[key], str) or (key != "populations" and settings[key] is not None):
            settings[key] = Path(str(settings[key])).expanduser()
    if (settings["observed"] is None) == (settings["scenarios"] is None):
        raise UserError("Give one of observed=..., for a forecast, and scenarios=...; --help has examples.")
    reading = [key for key in FILE_KEYS if key != "start_date"]
    unused = ("posterior", "scenario_ids") if settings["observed"] else (*NOT_FOR_SCENARIOS, *reading)
    if given := [key for key in unused if settings[key] is not None]:
        mode = "observed" if settings["observed"] else "scenarios"
        raise UserError(f"{given[0]} has no effect beside {mode}. Leave it out.")
    options = given_for(ForecastOptions, settings)
    # Mistakes are answered before torch is imported.
    ForecastOptions(**options), ObservedOptions(**given_for(ObservedOptions, settings))
    reference_dates(settings["reference_date"])

    from inp_lightning.cli.studies import open_study, result_folder

    folder = result_folder(settings["output_dir"], "forecasts.json")
    if settings["observed"] and settings["observed"].resolve() == (folder / "scores.csv").resolve():
        raise UserError(
            f"output_dir is {folder}, where the scores would overwrite the observations. Give another."
        )
    (_forecast if settings["observed"] else _project)(open_study(config), settings, options, folder)


def _forecast(study: "Study", settings: dict[str, Any], options: dict[str, Any], folder: Path) -> None:
    from inp_lightning.data.observed.options import FILE_KEYS
    from inp_lightning.reporting.forecasts.page import verdict

    forecasts = study.forecast(
        settings["observed"],
        settings["reference_date"],
        output_dir=folder,
        announce=lambda line: print(line, flush=True),
        **options,
        **{key: settings[key] for key in FILE_KEYS},
    )
    print(verdict(forecasts), f"Open {folder / 'report.html'}", sep="\n")


def _project(study: "Study", settings: dict[str, Any], options: dict[str, Any], folder: Path) -> None:
    from inp_lightning.decisions.background import read_policies
    from inp_lightning.forecasting.projections import TRAJECTORIES

    options = {key: value for key, value in options.items() if key not in NOT_FOR_SCENARIOS}
    table = study.project(
        read_policies(settings["scenarios"], study.surrogate.problem.space),
        settings["reference_date"],
        settings["posterior"],
        start_date=settings["start_date"],
        scenario_ids=settings["scenario_ids"],
        output_dir=folder,
        **options | {"samples": options["samples"] or TRAJECTORIES},
    )
    path = folder / f"{table['origin_date'][0]}-{options['model_id']}.parquet"
    print(f"Wrote {table['run_grouping'].max()} paired trajectories of each scenario and location: {path}")


if __name__ == "__main__":
    run_command("forecast", main, __doc__)
