"""One small ensemble, which tests write in other tools' forms and expect to get back."""

import numpy as np
import pandas as pd

BETAS, REPLICATES, DAYS = (0.1, 0.2, 0.3, 0.4), 3, 12
OUTPUTS = ("sick", "cured")
LEVEL = 40 * np.exp(np.multiply.outer(BETAS, np.arange(DAYS)))[:, None, :, None] * [1, 0.5]
CUBE = np.random.default_rng(0).poisson(LEVEL, (len(BETAS), REPLICATES, DAYS, 2))


def tidy():
    """The columns beta, replicate, day, sick and cured."""
    scenario, replicate, day = np.indices(CUBE.shape[:3]).reshape(3, -1)
    labels = {"beta": np.array(BETAS)[scenario], "replicate": replicate, "day": day}
    return pd.DataFrame(labels | dict(zip(OUTPUTS, CUBE.reshape(-1, 2).T, strict=True)))


def run_numbers(frame):
    """1, 2, ... through all scenarios."""
    return frame.groupby(["beta", "replicate"]).ngroup() + 1
