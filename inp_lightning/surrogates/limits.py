"""What no prediction may do: leave an output's bounds, or let a running total fall."""

import math

import numpy as np
from torch import Tensor

from inp_lightning.data.runs import Problem, Runs

FEWEST_RUNS, FEWEST_DAYS = 5, 4
LEAST_SHARE = 0.2  # an output that stays under this comes nowhere near 1, and may as well be a small rate


def looks_like_shares(runs: Runs, fields: np.ndarray) -> np.ndarray:
    """(output,): whether all runs of its field lie between 0 and 1, and not only on them, as small counts might."""
    lowest, highest = (each.reduce(runs.outputs, axis=(0, 1, 2)) for each in (np.fmin, np.fmax))
    # A field of counts or rates has some small places too.
    is_within = (lowest >= 0) & (highest >= LEAST_SHARE) & ~np.isin(fields, fields[highest > 1])
    is_within[is_within] = (runs.outputs[..., is_within] % 1 > 0).any((0, 1, 2))
    return is_within & (runs.simulation_count >= FEWEST_RUNS)


def looks_like_totals(runs: Runs) -> np.ndarray:
    """(output,): whether some run rises, and none ever falls."""
    rises, falls = np.zeros((2, runs.outputs.shape[-1]), dtype=bool)
    for scenario in runs.outputs:
        highest = np.fmax.accumulate(scenario, axis=1)[:, :-1]
        rises |= (scenario[:, 1:] > highest).any((0, 1))
        falls |= (scenario[:, 1:] < highest).any((0, 1))
    return rises & ~falls & (runs.simulation_count >= FEWEST_RUNS and runs.outputs.shape[2] >= FEWEST_DAYS)


def field_names(problem: Problem) -> list[str]:
    """Each output's name, without its place."""
    places = problem.places
    return [places.groups[group] for group in places.group_of] if places else list(problem.outputs)


def bounded(values: Tensor, problem: Problem, is_share: Tensor | None) -> Tensor:
    """(..., output) values within the declared bounds, and those of shares where none are declared."""
    if not problem.bounds and (is_share is None or not is_share.any()):
        return values
    shares = [False] * len(problem.outputs) if is_share is None else is_share.tolist()
    ends = [
        problem.bounds.get(name, (0, 1) if share else (None, None))
        for name, share in zip(field_names(problem), shares, strict=True)
    ]
    low = values.new_tensor([-math.inf if each is None else each for each, _ in ends])
    high = values.new_tensor([math.inf if each is None else each for _, each in ends])
    return values.clamp(low, high)


def never_falling(runs: Tensor, is_total: Tensor | None) -> Tensor:
    """(..., day, output) runs, in which each total holds its highest value so far."""
    if is_total is None or not is_total.any():
        return runs
    totals = is_total.nonzero()[:, 0]
    return runs.index_copy(-1, totals, runs[..., totals].cummax(-2).values)
