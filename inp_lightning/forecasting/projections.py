"""Policies under a posterior, as the weekly trajectories that a scenario hub takes."""

import datetime
from collections.abc import Mapping, Sequence
from string import ascii_uppercase

import numpy as np
import pandas as pd

from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.observed.periods import Steps
from inp_lightning.data.runs import Problem
from inp_lightning.decisions.comparison import Comparison
from inp_lightning.errors import UserError
from inp_lightning.forecasting.hub import UNNAMED, require_rows, scenario_table
from inp_lightning.forecasting.options import ForecastOptions
from inp_lightning.forecasting.periods import Calendar, is_level, period_sums
from inp_lightning.forecasting.populations import PopulationTable, scales

TRAJECTORIES = 300  # the fewest that the Flu Scenario Modeling Hub takes


def projections(
    comparisons: Mapping[str, Comparison],
    problem: Problem,
    origin: datetime.date,
    start_date: datetime.date | None,
    scenario_ids: Sequence[str] | None,
    people: PopulationTable | None,
    options: ForecastOptions,
) -> pd.DataFrame:
    """`comparisons` are by region. Horizon 1 is the period that begins on `origin`."""
    if start_date is None:
        raise UserError("A scenario hub's weeks need the date of the simulator's day 0. Add start_date.")
    name = problem.outputs[0] if options.output is None and len(problem.outputs) == 1 else options.output
    if name not in problem.outputs:
        raise UserError(f"output is {name!r}. Give one of {listed(problem.outputs)}.")
    calendar = Calendar.of(problem, start_date, Steps.of(problem, problem.step_days).unit_days)
    length, first = calendar.steps_in(options.horizon_days or 7), calendar.step_of(origin)
    last = (calendar.count - first) // length
    if first < 0 or last < 1 or (origin - calendar.first).days % calendar.step_days:
        raise UserError(
            f"The origin date, {origin}, must begin one of the simulator's {calendar.step_days}-day steps, which "
            f"run from {calendar.first} to {calendar.end_of(calendar.count - 1)}, and leave a whole horizon. Mend "
            "it, or start_date."
        )
    horizons = np.arange(1, last + 1) if options.horizons is None else options.leads
    if horizons[0] < 1 or horizons[-1] > last:
        raise UserError(
            f"horizons is {horizons.tolist()}. From {origin}, the simulator has horizons 1 to {last}."
        )
    regions, (policies, draws, _) = list(comparisons), next(iter(comparisons.values())).values.shape
    require_rows(len(regions) * policies * draws * len(horizons))
    names = _scenario_ids(scenario_ids, policies, origin)
    factors = scales(people.of(regions) if people else None, problem.population, len(regions))
    paths = np.empty((len(regions), policies, draws, len(horizons)))
    for row, comparison in enumerate(comparisons.values()):
        runs = comparison.runs[..., problem.outputs.index(name)].reshape(policies * draws, -1)
        summed = 1 if is_level(name, runs) else length
        paths[row] = period_sums(runs, first + horizons * length - 1, summed).reshape(paths.shape[1:])
    paths *= factors[:, None, None, None] / options.infections_per_case
    locations = [region or UNNAMED for region in regions]
    return scenario_table(origin, options.target or name, names, locations, horizons, paths)


def _scenario_ids(given: Sequence[str] | None, count: int, origin: datetime.date) -> list[str]:
    if given is None and count <= len(ascii_uppercase):
        return [f"{letter}-{origin}" for letter in ascii_uppercase[:count]]
    if not isinstance(given, list | tuple) or not len(set(map(str, given))) == len(given) == count:
        raise UserError(
            f"scenario_ids is {given!r}. Give a list of {count} different names, one for each scenario."
        )
    return list(map(str, given))
