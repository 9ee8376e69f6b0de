"""Sobol sensitivity of a surrogate's expected curves to its parameters, through SALib."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from inp_lightning.data.runs import Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError

if TYPE_CHECKING:
    from inp_lightning.surrogates.base import Surrogate

INDICES = {
    "first_order": "S1",
    "first_order_margin": "S1_conf",
    "total_order": "ST",
    "total_order_margin": "ST_conf",
}
SCENARIOS_PER_CHUNK = 2048
RESAMPLES = 50
MOST_REDRAWS = 200


def sobol_indices(
    surrogate: "Surrogate",
    samples: int = 1024,
    seed: int = 0,
    with_covariates: Callable[[np.ndarray], Scenarios] = Scenarios,
) -> pd.DataFrame:
    """A row per output, summary of its curve ("mean" and "peak" over days) and parameter.

    Parameters vary as the prior has it. Margins are 95% bootstrap half-widths, which leave out the
    surrogate's own error. It predicts `samples * (parameters + 2)` scenarios. Indices of a constant are NaN.
    Constraints tie parameters together. The indices are then those for dependent inputs,
    from twice as many scenarios, and a first-order one may exceed the total.
    """
    from SALib.analyze.sobol import analyze  # slow to import
    from SALib.sample.sobol import sample

    if not isinstance(samples, int) or samples < 2 or samples & (samples - 1):
        raise UserError(f"samples is {samples!r}. Give a power of two, such as 1024.")
    problem, space = surrogate.problem, surrogate.problem.space
    cube = {"num_vars": len(space), "names": space.names, "bounds": [[0, 1]] * len(space)}
    random = np.random.default_rng(seed)
    if space.constraints:
        values = _conditional_design(space, samples, random)
    else:
        values = space.from_quantiles(sample(cube, samples, calc_second_order=False, seed=seed))
    means, peaks = [], []
    for start in range(0, len(values), SCENARIOS_PER_CHUNK):
        curves = surrogate.predict_mean(with_covariates(values[start : start + SCENARIOS_PER_CHUNK]))
        means.append(curves.mean(axis=1, dtype=float))
        peaks.append(curves.max(axis=1).astype(float))
    summaries = {"mean": np.concatenate(means)}
    if len(problem.days) > 1:
        summaries["peak"] = np.concatenate(peaks)
    tables = []
    for index, output in enumerate(problem.outputs):
        for summary, outcomes in summaries.items():
            outcome, found = outcomes[:, index], dict.fromkeys(INDICES.values(), np.full(len(space), np.nan))
            varies = np.ptp(outcome) > 1e-6 * np.abs(outcome).max()  # by more than rounding
            if varies and space.constraints:
                found = _dependent_indices(outcome.reshape(-1, samples), random)
            elif varies:
                # SALib takes a seed of 0 for none.
                found = analyze(
                    cube, outcome, calc_second_order=False, num_resamples=RESAMPLES, seed=seed + 1
                )
            indices = {name: found[key] for name, key in INDICES.items()}
            tables.append(
                pd.DataFrame({"output": output, "summary": summary, "parameter": space.names, **indices})
            )
    return pd.concat(tables, ignore_index=True)


def _conditional_design(space: ParameterSpace, samples: int, random: np.random.Generator) -> np.ndarray:
    """Blocks of scenarios: a base, then all but each parameter redrawn, then each parameter alone redrawn."""
    base, alone = space.sample(samples, random), np.eye(len(space), dtype=bool)
    blocks = [base]
    for is_redrawn in (*~alone, *alone):
        block, rows = base.copy(), np.arange(samples)
        # Rejection gives the conditional prior. A scenario with next to no room to move stays as it is.
        for _ in range(MOST_REDRAWS):
            fresh = space.from_quantiles(random.random((len(rows), len(space))))
            trial = np.where(is_redrawn, fresh, base[rows])
            allowed = space.allows(trial)
            block[rows[allowed]], rows = trial[allowed], rows[~allowed]
            if not len(rows):
                break
        blocks.append(block)
    return np.concatenate(blocks)


def _dependent_indices(outcomes: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    """From the (block, scenario) outcomes of a conditional design."""

    def indices(blocks: np.ndarray) -> np.ndarray:
        centred = blocks - blocks.mean()
        kept, redrawn = np.split(centred[1:], 2)
        parts = [(centred[0] * kept).mean(1), np.square(centred[0] - redrawn).mean(1) / 2]
        return np.array(parts) / centred.var()

    count = outcomes.shape[1]
    resampled = [indices(outcomes[:, random.integers(count, size=count)]) for _ in range(RESAMPLES)]
    (first, total), margins = indices(outcomes), 1.96 * np.std(resampled, axis=0)
    return {"S1": first, "S1_conf": margins[0], "ST": total, "ST_conf": margins[1]}
