"""Draws from any surrogate, in the forms that calibration and decisions need."""

from collections.abc import Callable

import numpy as np
import torch

from inp_lightning.data.runs import Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.surrogates.base import Surrogate

WithCovariates = Callable[[np.ndarray], Scenarios]
GROUPS = 10  # one call shares its epistemic draws between scenarios, so a sample takes several calls


def epistemic_draws(
    surrogate: Surrogate, scenarios: Scenarios | np.ndarray, count: int, seed: int
) -> np.ndarray | None:
    """Draws (scenario, count, day, output) of the expected run. None for a model that has no such draws."""
    try:
        with torch.no_grad():
            parts = [
                surrogate.draw_means(part, count, seed) for part in surrogate.in_chunks(scenarios, count)
            ]
    except NotImplementedError:
        return None
    return torch.cat(parts).cpu().numpy()


def one_run_each(surrogate: Surrogate, scenarios: Scenarios, seed: int, groups: int = GROUPS) -> np.ndarray:
    """A (scenario, day, output) run of each scenario, the surrogate's own error varying among them."""
    parts = np.array_split(np.arange(len(scenarios)), min(groups, len(scenarios)))
    return np.concatenate(
        [
            surrogate.predict(scenarios[rows], 1, derive_seed(seed, at)).draws[:, 0]
            for at, rows in enumerate(parts)
        ]
    )
