"""One more round of training, on a copy of a surrogate, so that the study itself stays as it is."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree

from inp_lightning.calibration.draws import WithCovariates
from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.data.runs import Runs
from inp_lightning.loop.callback import ActiveLearningLoop
from inp_lightning.loop.datamodule import SimulatorDataModule
from inp_lightning.loop.processes import build_trainer, quiet_lightning
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import build_surrogate, model_name

EPOCHS_SHARE = 1 / 3  # of a usual round, since the weights start trained and few runs are new
SAME = 1e-9  # relative


class _OneRound(ActiveLearningLoop):
    def _between_rounds(self, surrogate: Surrogate) -> None:
        return None


def retrained(
    record: TrainingRecord, values: np.ndarray, runs: np.ndarray, with_covariates: WithCovariates, seed: int
) -> Surrogate | None:
    """The record's surrogate after a round on its own runs and these (run, day, output) ones.

    None where the folder does not hold all the runs that it was trained on, or if training diverges.
    """
    source = record.surrogate
    trained = source.trained_values.cpu().numpy()
    if record.runs is None:
        return None
    # The table's values have been through text, so each is matched to the scenario that was trained on.
    distances, nearest = KDTree(trained).query(record.values)
    if distances.max() > SAME * np.abs(trained).max() or len(set(nearest)) < len(trained):
        return None
    order = np.argsort(nearest, kind="stable")
    data = SimulatorDataModule()
    data.train = by_scenario(
        np.concatenate([trained[nearest[order]], values]),
        np.concatenate([record.runs[order], runs]),
        with_covariates,
    )
    if others := source.other_runs:
        scenarios = replace(with_covariates(others.scenarios.values), source=others.scenarios.source)
        data.train = replace(data.train, others=Runs(scenarios, others.outputs))
    schedule = dict(source.settings["schedule"])
    schedule["epochs"] = math.ceil(EPOCHS_SHARE * schedule["epochs"])
    with quiet_lightning(), torch.random.fork_rng(devices=[]):
        surrogate = build_surrogate(
            model_name(source), source.problem, **source.settings | {"schedule": schedule}
        )
        surrogate.restore(source.state_dict())
        trainer = build_trainer()
        trainer.callbacks.append(_OneRound(data, None, seed, 0))  # type: ignore[attr-defined]
        trainer.fit(surrogate.train(), datamodule=data)
    surrogate.trainer = None
    is_sound = all(weight.isfinite().all() for weight in surrogate.parameters())
    return surrogate.to(source.device).eval() if is_sound else None


def by_scenario(values: np.ndarray, runs: np.ndarray, with_covariates: WithCovariates) -> Runs:
    """(run, parameter) values and their (run, day, output) runs, with repeated values as replicates."""
    rows: dict[tuple[float, ...], list[int]] = {}
    for index, row in enumerate(values.tolist()):
        rows.setdefault(tuple(row), []).append(index)
    outputs = np.full((len(rows), max(map(len, rows.values())), *runs.shape[1:]), np.nan)
    for scenario, indices in zip(outputs, rows.values(), strict=True):
        scenario[: len(indices)] = runs[indices]
    return Runs(with_covariates(np.array(list(rows))), outputs)
