"""Spending further simulations where the posterior is."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from inp_lightning.calibration.result import Calibration
from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.surrogates.base import Surrogate

FORMAT_VERSION = 1
ROUNDS = 2


def refine(
    calibration: Calibration,
    budget: int,
    extend: Callable[[np.ndarray], Surrogate],
    recalibrate: Callable[[Surrogate], Calibration],
    run_folder: Path,
) -> Calibration:
    """Simulate `budget` posterior draws in two rounds, retraining and recalibrating after each.

    `extend` simulates those of the (scenario, parameter) values that are new, and returns the retrained
    surrogate. The choices are noted in the run's folder first, so the same observations never pay twice.
    """
    digest = hashlib.sha256(np.nan_to_num(calibration.observed.values, nan=-math.pi).tobytes()).hexdigest()
    state = LoopState.load(
        run_folder
    )  # choices for other parameters, or an earlier version, do not carry over
    record = run_folder / "refinements" / f"{digest[:12]}{state.epoch if state else ''}.json"
    chosen = read_versioned_json(record, FORMAT_VERSION)["values"] if record.exists() else []
    if chosen:
        calibration = recalibrate(extend(np.array(chosen)))
    while (left := budget - len(chosen)) > 0:
        batch = _spread_draws(calibration, chosen, min(left, math.ceil(budget / ROUNDS)))
        if not batch:
            break
        chosen += batch
        write_versioned_json(record, {"values": chosen}, FORMAT_VERSION)
        calibration = recalibrate(extend(np.array(chosen)))
    return calibration


def _spread_draws(calibration: Calibration, chosen: list[list[float]], count: int) -> list[list[float]]:
    """Distinct draws that are not chosen yet, taking the regions in turn."""
    own = calibration.values[..., : len(calibration.problem.space) - calibration.reporting_parameters]
    draws = own.reshape(-1, own.shape[-1])
    regions = len(calibration.regions)
    # One region of each joint draw, so that the global parameters vary as much as the local ones.
    turns = np.arange(len(calibration.values))
    ordered = draws[turns * regions + (turns + len(chosen)) % regions]
    taken = set(map(tuple, chosen))
    return [list(row) for row in dict.fromkeys(map(tuple, ordered.tolist())) if row not in taken][:count]
