"""Sobol sensitivity of a surrogate's expected curves to its parameters, through SALib."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from inp_lightning.data.runs import Scenarios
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


def sobol_indices(
    surrogate: "Surrogate",
    samples: int = 1024,
    seed: int = 0,
    with_covariates: Callable[[np.ndarray], Scenarios] = Scenarios,
) -> pd.DataFrame:
    """A row per output, summary of its curve ("mean" and "peak" over days) and parameter.

    Parameters vary independently over their ranges. Margins are 95% bootstrap half-widths, which leave out the
    surrogate's own error. It predicts `samples * (parameters + 2)` scenarios. Indices of a constant are NaN.
    """
    from SALib.analyze.sobol import analyze  # slow to import
    from SALib.sample.sobol import sample

    if not isinstance(samples, int) or samples < 2 or samples & (samples - 1):
        raise UserError(f"samples is {samples!r}. Give a power of two, such as 1024.")
    problem, space = surrogate.problem, surrogate.problem.space
    cube = {"num_vars": len(space), "names": space.names, "bounds": [[0, 1]] * len(space)}
    values = space.from_unit(sample(cube, samples, calc_second_order=False, seed=seed))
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
            outcome, found = outcomes[:, index], dict.fromkeys(INDICES.values(), np.nan)
            if np.ptp(outcome) > 1e-6 * np.abs(outcome).max():  # more than rounding
                # SALib takes a seed of 0 for none.
                found = analyze(
                    cube, outcome, calc_second_order=False, num_resamples=RESAMPLES, seed=seed + 1
                )
            indices = {name: found[key] for name, key in INDICES.items()}
            tables.append(
                pd.DataFrame({"output": output, "summary": summary, "parameter": space.names, **indices})
            )
    return pd.concat(tables, ignore_index=True)
