"""From observed curves to parameters, through a trained surrogate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from inp_lightning.calibration.draws import WithCovariates, one_run_each
from inp_lightning.calibration.inference.fitting import METHODS, FitSettings, Fitting
from inp_lightning.calibration.result import Calibration
from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.calibration.waves.history import Waves
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Runs, Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError
from inp_lightning.options import MOST_RUNS, require_whole
from inp_lightning.surrogates.base import Surrogate

__all__ = ["METHODS", "calibrate"]

COVARIATE_SCENARIOS = 240


def calibrate(
    surrogate: Surrogate,
    observed: Observed,
    method: str = "smc",
    *,
    draws: int = 1000,
    last_day: float | None = None,
    local: Sequence[str] | None = None,
    infections_per_case: float | Mapping[str, float] = 1.0,
    reporting_noise: float | None = None,
    seed: int = 0,
    priors: Mapping[str, Any] | None = None,
    constraints: Sequence[str] | None = None,
    record: TrainingRecord | None = None,
    with_covariates: WithCovariates | None = None,
    covariate_scenarios: int = COVARIATE_SCENARIOS,
    **observation_model: Any,
) -> Calibration:
    """Fit the parameters to the observations up to `last_day`, and forecast the rest of the horizon.

    Args:
        method: "smc" for a posterior, or one of the published estimators.
        draws: The number of posterior draws for each region.
        local: The parameters that differ between regions, in place of those the simulator marks.
        infections_per_case: Simulated counts per reported one, or that number by output.
        reporting_noise: A report's error as a share of its level. It is inferred unless given.
        priors: For any parameters, a prior, a narrower range or one value, in place of that of training.
        constraints: Further conditions between the parameters.
        record: The training runs and where they failed, which `Study.calibrate` supplies.
        with_covariates: The simulator's `scenarios`, for a surrogate that takes covariates.
        covariate_scenarios: The number of scenarios to compute covariates for.
        observation_model: The other keywords of `ObservationModel`.
    """
    settings = FitSettings.of(
        method=method,
        draws=draws,
        last_day=last_day,
        local=local,
        infections_per_case=infections_per_case,
        reporting_noise=reporting_noise,
        seed=seed,
        priors=priors,
        constraints=constraints,
        **observation_model,
    )
    record = record or TrainingRecord(surrogate)
    if surrogate.problem.is_static:
        fitting = Fitting(surrogate, observed, settings, record.runs, record.failure_region)
        return fitting.calibration().announced()
    if with_covariates is None:
        raise UserError(
            "This surrogate takes covariates or an initial state, which its simulator supplies. Use "
            "load(folder, simulator).calibrate(...)."
        )
    require_whole("covariate_scenarios", covariate_scenarios, 20, MOST_RUNS)

    # A sampler asks for 50,000 scenarios, and covariates can take a second each. So the surrogate plays the
    # simulator in waves, which ask for few.
    def sampled_runs(values: np.ndarray, wave: int) -> Runs:
        runs = one_run_each(
            surrogate, with_covariates(values), derive_seed(seed, "wave", wave), groups=len(values)
        )
        return Runs(Scenarios(values), runs[:, None])

    waves = Waves(surrogate.problem.space, settings, sampled_runs, failing=record.failure_region)
    return waves.calibrate(
        covariate_scenarios, lambda _: (surrogate.problem, observed), checks=False
    ).announced()
