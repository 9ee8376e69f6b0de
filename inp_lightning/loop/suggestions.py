"""What to simulate next, for those who run their simulator elsewhere."""

from dataclasses import replace

import pandas as pd

from inp_lightning.errors import UserError, notify
from inp_lightning.loop.allocation import Allocation
from inp_lightning.loop.candidates import Chooser
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.options import require_whole
from inp_lightning.surrogates.base import Surrogate

RUNS_COLUMN = "runs"


def suggest_scenarios(
    surrogate: Surrogate, chooser: Chooser, state: LoopState | None, count: int
) -> pd.DataFrame:
    """`count` new scenarios, one column a parameter."""
    require_whole("count", count, 1)
    known, failed = _tried(surrogate, state)
    values = chooser.choose(surrogate, count, known.values, failed.values).values
    if len(values) < count:
        notify(f"Only {len(values)} scenarios are still to be simulated.")
    return pd.DataFrame(surrogate.problem.space.native_columns(values))


def suggest_runs(surrogate: Surrogate, chooser: Chooser, state: LoopState | None, runs: int) -> pd.DataFrame:
    """Scenarios, new or known, with the further runs of each. These add up to `runs`."""
    require_whole("runs", runs, 1)
    space = surrogate.problem.space
    if RUNS_COLUMN in map(str.lower, space.names):
        raise UserError(
            f"A parameter is named {RUNS_COLUMN!r}, as the column that counts each row's runs would be. "
            "Ask for a count of scenarios instead, or rename the parameter."
        )
    chosen = replace(chooser, replicates=1).choose_runs(surrogate, runs, *_tried(surrogate, state)).runs
    return pd.DataFrame({**space.native_columns(chosen.values), RUNS_COLUMN: chosen.counts})


def _tried(surrogate: Surrogate, state: LoopState | None) -> tuple[Allocation, Allocation]:
    """The known and the failed scenarios. A surrogate without its checkpoint knows only the first."""
    known = Allocation.of(surrogate.trained_values.cpu().numpy())
    if not (state and state.rounds_done):  # its rows may be of other parameters than the surrogate's
        return known, known[:0]
    return known | state.of_target(state.known), state.of_target(state.failed)
