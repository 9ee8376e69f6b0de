"""Runs at known parameter values, for the coverage check and for checking a policy."""

import numpy as np

from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.calibration.waves.emulator import single_runs
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.loop.allocation import Allocation
from inp_lightning.loop.candidates import among
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.table import TableSimulator


def real_runs(runner: Runner, problem: Problem, values: np.ndarray) -> np.ndarray:
    """A run (run, day, output) for each row of `values`, laid out as in `problem`. One that failed is all NaN."""
    wanted, runner.checks_seed = Allocation.of(values), False
    with runner:
        runs = runner.simulate(wanted.values, replicates=wanted.counts, spare_calls=0)
        return in_order(_laid_out(runs, runner.problem, problem), values)


def in_order(runs: Runs, values: np.ndarray) -> np.ndarray:
    """The runs, one for each row of `values`. A row that is repeated takes its scenario's replicates in turn."""
    waiting: dict[tuple[float, ...], list[np.ndarray]] = {}
    for row, curve in zip(*single_runs(runs), strict=True):
        waiting.setdefault(tuple(row), []).append(curve)
    failed = np.full(runs.outputs.shape[2:], np.nan)
    return np.array([(waiting.get(tuple(row)) or [failed]).pop(0) for row in values])


def recorded_runs(
    table: TableSimulator | None, record: TrainingRecord, space: ParameterSpace, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """Up to `count` values and runs from a table or else from training, and a sentence that says which."""
    problem, trained = record.surrogate.problem, record.surrogate.trained_values.cpu().numpy()
    if table is not None:
        pool = table.protocol().pool
        assert pool is not None
        values, runs = single_runs(_laid_out(table.recorded(pool), table.problem, problem))
        columns = table.space.native_columns(values)
        values, source = problem.space.from_names(columns), f"The truths are runs of {table.path.name}."
    elif record.runs is not None:
        values, runs, source = record.values, record.runs, "The truths are training runs."
    else:
        raise UserError("This surrogate's folder has no runs. Name the simulator, or a table of runs.")
    kept = np.flatnonzero(space.allows(values) & (np.abs(space.to_quantiles(values) - 0.5) <= 0.5).all(1))
    kept = np.random.default_rng(seed).permutation(kept)[:count]
    if table is None or among(values[kept], trained).any():
        source += (
            " The surrogate has trained on them, which flatters it: name the simulator for a fair check."
        )
    return values[kept], runs[kept], f"{source} The check holds only if their parameters follow the prior."


def _laid_out(runs: Runs, own: Problem, problem: Problem) -> Runs:
    if not set(problem.outputs) <= set(own.outputs) or not set(problem.days) <= set(own.days):
        raise UserError(
            f"The simulator gives {list(own.totalled.outputs)} on {len(own.days)} days, and the surrogate predicts "
            f"{list(problem.totalled.outputs)} on {len(problem.days)}. Name the simulator as you did for training."
        )
    days = [own.days.index(day) for day in problem.days]
    outputs = [own.outputs.index(name) for name in problem.outputs]
    return Runs(runs.scenarios, runs.outputs[:, :, days][..., outputs])
