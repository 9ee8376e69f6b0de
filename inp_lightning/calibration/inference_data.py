"""A posterior as ArviZ takes it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.calibration.inference.sampler import ISLANDS
from inp_lightning.data.formats.spelling import clean
from inp_lightning.errors import UserError, notify

AXES = ("chain", "draw")


def to_arviz(posterior: str | Path | pd.DataFrame) -> Any:
    """ArviZ's data from the `output_dir` of calibrate, or from `Calibration.posterior`.

    The sampler's four islands are the chains, and a parameter that differs between regions has a `region` axis.
    A category holds numbers, which index its attribute `choices`. A name that ArviZ cannot take is changed, with a
    notice.
    """
    try:
        import arviz
    except ImportError as error:
        raise UserError("This needs ArviZ. Run: pip install arviz") from error
    regions, draws = _by_region(posterior if isinstance(posterior, pd.DataFrame) else _read(posterior))
    variables, choices = {}, {}
    dims: dict[Any, list[str]] = {}
    for name, (_, column) in zip(
        _usable(list(map(str, draws)), len(regions) > 1), draws.items(), strict=True
    ):
        values = pd.to_numeric(column, errors="coerce").to_numpy()
        if values.dtype == bool or pd.isna(values).any():
            labels, values = np.unique(column.to_numpy(str), return_inverse=True)
            choices[name] = labels.tolist()
        by_region = values.reshape(len(regions), -1).T
        chains = (
            by_region[: len(by_region) // ISLANDS * ISLANDS].reshape(-1, ISLANDS, len(regions)).swapaxes(0, 1)
        )
        is_shared = np.all(chains == chains[..., :1])
        variables[name] = chains[..., 0] if is_shared else chains
        dims |= {} if is_shared else {name: ["region"]}
    axes: dict[str, Any] = {"coords": {"region": regions} if dims else {}, "dims": dims}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=variables, **axes)
    else:
        data = arviz.from_dict({"posterior": variables}, **axes)
    for name, each in choices.items():
        data.posterior[name].attrs["choices"] = each
    return data


def _read(folder: str | Path) -> pd.DataFrame:
    path = Path(folder).expanduser()
    path = path / "posterior.csv" if path.is_dir() else path
    if not path.is_file():
        raise UserError(f"There is no {path}. Give the output_dir of calibrate.")
    frame = pd.read_csv(path, dtype={"region": str}, keep_default_na=False).rename(columns=clean)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(clean)  # the apostrophes that keep a spreadsheet from running a cell
    return frame


def _by_region(posterior: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    """The regions, and the parameters alone. One of those may be named `draw`, or with one region `region`."""
    regions = posterior["region"].unique() if "region" in posterior and "draw" in posterior else []
    count = len(posterior) // max(len(regions), 1)
    if len(regions) < 2 or not np.array_equal(posterior["region"], np.repeat(regions, count)):
        return [""], posterior
    is_counter = np.array_equal(posterior["draw"], np.tile(np.arange(count), len(regions)))
    return list(regions), posterior.drop(columns=["region", "draw"] if is_counter else "region")


def _usable(names: list[str], has_regions: bool) -> list[str]:
    """ArviZ reads a slash as a path, and keeps the names of its axes to itself."""
    usable: list[str] = []
    for name in names:
        new = name.replace("/", "_")
        while new in (*AXES, *["region"] * has_regions, *usable) or (new != name and new in names):
            new += "_"
        if new != name:
            notify(f"ArviZ cannot take the name {name!r}, so that parameter is {new!r} there.")
        usable.append(new)
    return usable
