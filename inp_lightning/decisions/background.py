"""The parameters that a policy does not set: draws from a posterior, or fixed values.

Policies and backgrounds are both rows of (parameter) values, with NaN for what they leave to the other.
"""

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from inp_lightning.calibration.result import Calibration
from inp_lightning.data.formats.numbers import number_share
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.spelling import listed, name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.reading.parameters import parameter_values
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify

Posterior: TypeAlias = str | Path | Calibration | pd.DataFrame | np.ndarray
"""A calibration, its folder, or a table or (draw, parameter) array of draws."""

MISSPELLING = 0.8  # likeness of a column's name to a parameter's


def read_policies(path: str | Path, space: ParameterSpace, may_lack_all: bool = False) -> np.ndarray:
    """(policy, parameter) values from a file that has some of the parameters."""
    table = read_table(path, space.names)
    values = _partial_values(table, space, may_lack_all)
    left = {name_key(name): name for name, gap in zip(space.names, np.isnan(values[0]), strict=True) if gap}
    used = [table.find(name) for name in (*space.names, "scenario")]
    others = [column for column in table.columns if column not in used and number_share(column)]
    for column in others:
        if members := [
            each.name for each in space if name_key(each.group or "") == name_key(column.name) != ""
        ]:
            raise UserError(
                f"{path} has the column {column.name!r}. Give a column for each value: {listed(members)}."
            )
        # The posterior would quietly stand in for a parameter whose column is misspelt.
        if close := get_close_matches(name_key(column.name), left, n=1, cutoff=MISSPELLING):
            raise UserError(
                f"{path} has the column {column.name!r}. Did you mean {left[close[0]]!r}? Rename it."
            )
    if others:
        notify(
            f"{path}: these columns are not parameters, and are not used: {listed([each.name for each in others])}."
        )
    return values


def posterior_draws(
    posterior: Posterior, space: ParameterSpace, region: str | None = None
) -> dict[str, np.ndarray]:
    """(draw, parameter) values by region. The one key is "" where regions do not differ, or one is asked for."""
    if isinstance(posterior, Calibration):
        posterior = posterior.posterior
    if isinstance(posterior, np.ndarray):
        if posterior.shape[1:] != (len(space),):
            raise UserError(
                f"The posterior has shape {posterior.shape}. Give a row of {space.names} for each draw."
            )
        values, labels = posterior, np.full(len(posterior), "")
    elif isinstance(posterior, pd.DataFrame):
        values, labels = _from_frame(posterior, space)
    else:
        values, labels = _from_file(posterior, space)
    by_region = {str(name): values[labels == name] for name in dict.fromkeys(labels)}
    if region is not None:
        if str(region) not in by_region:
            known = (
                f"Give one of {listed(list(by_region))}" if any(by_region) else "The posterior has no regions"
            )
            raise UserError(f"region is {region!r}. {known}.")
        return {"": by_region[str(region)]}
    first = next(iter(by_region.values()))
    is_shared = all(np.array_equal(first, each, equal_nan=True) for each in by_region.values())
    return {"": first} if is_shared else by_region


def of_one_region(by_region: dict[str, np.ndarray]) -> np.ndarray:
    if len(by_region) > 1:
        raise UserError(f"The posterior has several regions. Set region to one of {listed(list(by_region))}.")
    return by_region[""]


def combined(policies: np.ndarray, background: np.ndarray) -> np.ndarray:
    """(policy, draw, parameter) scenarios. Where both give a value, the policy's holds."""
    return np.where(np.isnan(policies)[:, None], background, policies[:, None])


def thinned(draws: np.ndarray, count: int) -> np.ndarray:
    """`count` rows from all along the draws, repeated if there are fewer."""
    return (
        draws[np.arange(count) * len(draws) // count]
        if count <= len(draws)
        else np.resize(draws, (count, draws.shape[1]))
    )


def _partial_values(table: Table, space: ParameterSpace, may_lack_all: bool = False) -> np.ndarray:
    if not (may_lack_all or any(table.find(name) for name in space.names)):
        raise UserError(
            f"{table.path} has none of the parameters {listed(space.names)}. Its columns are {listed(table.names)}."
        )
    gap = np.full(len(table), np.nan)
    return np.column_stack(
        [parameter_values(table, each) if each.is_fixed or table.find(each.name) else gap for each in space]
    )


def _from_file(given: str | Path, space: ParameterSpace) -> tuple[np.ndarray, np.ndarray]:
    path = Path(str(given)).expanduser()
    path = path / "posterior.csv" if path.is_dir() else path
    if not path.is_file():
        raise UserError(
            f"There is no {path}. Give posterior the output_dir of calibrate, or a file of draws."
        )
    table = read_table(path, [*space.names, "region"])
    column = None if "region" in space.names else table.find("region")
    names, codes = column.labels() if column else ([""], np.zeros(len(table), int))
    if column:
        column.refuse_twins(names, codes, "region", "Spell them alike")
    return _partial_values(table, space), np.array(names)[codes]


def _from_frame(frame: pd.DataFrame, space: ParameterSpace) -> tuple[np.ndarray, np.ndarray]:
    has_regions = "region" in frame and "region" not in space.names
    values = space.from_names(
        {name: frame[name] for name in (*space.groups, *space.names) if name in frame}, partial=True
    )
    return values, frame["region"].astype(str).to_numpy() if has_regions else np.full(len(frame), "")


def require_all(space: ParameterSpace, is_given: np.ndarray, remedy: str) -> None:
    if missing := [name for name, given in zip(space.names, is_given, strict=True) if not given]:
        raise UserError(f"Nothing gives a value for {listed(missing)}. {remedy}.")


def background_of(
    space: ParameterSpace, controls: list[str], posterior: np.ndarray | None, fixed: Mapping[str, Any] | None
) -> tuple[np.ndarray, str]:
    """The (draw, parameter) values of all but the controls, and a sentence that says where they come from."""
    known = [*space.groups, *space.names]
    if not isinstance(fixed := {} if fixed is None else fixed, Mapping) or not set(fixed) <= set(known):
        raise UserError(f"fixed is {fixed!r}. Give {{name: value}} for some of {listed(known)}.")
    # A fixed schedule gives the values that are not controls, unless all are.
    if both := [name for name in fixed if set(space.expanded([name])) <= set(controls)]:
        raise UserError(f"{both[0]} is among the controls, and is also fixed. Leave it out of one.")
    if len(given := space.from_names(fixed, partial=True)) > 1:
        raise UserError(f"fixed is {fixed!r}. Give one value for each.")
    is_control = np.isin(space.names, controls)
    drawn = [] if posterior is None else np.array(space.names)[np.isnan(given[0]) & ~is_control].tolist()
    draws = combined(given, posterior)[0] if drawn and posterior is not None else given
    remedy = "Name each among the controls, in fixed={name: value}, or give a posterior"
    require_all(space, is_control | ~np.isnan(draws[0]), remedy)
    words = [f"Fixed: {', '.join(f'{name} = {value}' for name, value in fixed.items())}."] * bool(fixed)
    words += [f"From the posterior: {', '.join(drawn)}."] * bool(drawn)
    return np.where(is_control, np.nan, draws), " ".join(words)
