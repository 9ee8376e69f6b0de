"""A posterior as ArviZ takes it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.calibration.inference.sampler import ISLANDS
from inp_lightning.errors import UserError


def to_arviz(posterior: str | Path | pd.DataFrame) -> Any:
    """ArviZ's data from the `output_dir` of calibrate, or from `Calibration.posterior`.

    The sampler's four islands are the chains, and a parameter that differs between regions has a `region` axis.
    """
    try:
        import arviz
    except ImportError as error:
        raise UserError("This needs ArviZ. Run: pip install arviz") from error
    if not isinstance(posterior, pd.DataFrame):
        path = Path(posterior).expanduser()
        path = path / "posterior.csv" if path.is_dir() else path
        if not path.is_file():
            raise UserError(f"There is no {path}. Give the output_dir of calibrate.")
        posterior = pd.read_csv(path, dtype={"region": str}, keep_default_na=False)
    is_joint = "region" in posterior and "draw" in posterior
    regions = list(posterior["region"].unique()) if is_joint else [""]
    variables = {}
    dims: dict[Any, list[str]] = {}
    for name, column in posterior.drop(columns=["region", "draw"] * is_joint).items():
        by_region = column.to_numpy().reshape(len(regions), -1).T
        chains = (
            by_region[: len(by_region) // ISLANDS * ISLANDS].reshape(-1, ISLANDS, len(regions)).swapaxes(0, 1)
        )
        is_shared = np.all(chains == chains[..., :1])
        variables[name] = chains[..., 0] if is_shared else chains
        dims |= {} if is_shared else {name: ["region"]}
    labels: dict[str, Any] = {"coords": {"region": regions}, "dims": dims}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables, **labels)
    return arviz.from_dict({"posterior": variables}, **labels)
