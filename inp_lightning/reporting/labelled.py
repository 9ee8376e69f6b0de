"""Predictions with their scenarios, days and outputs named: as a long table, or for xarray."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from inp_lightning.data.observed.times import dates_of
from inp_lightning.data.places import NOWHERE
from inp_lightning.data.reading.output_columns import by_place, with_place_columns
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError
from inp_lightning.reporting.wording import counted
from inp_lightning.surrogates.prediction import Prediction

if TYPE_CHECKING:
    import xarray

SUMMARIES = ("mean", "median", "std", "q05", "q95")


@dataclass(frozen=True, eq=False, repr=False)
class LabelledPrediction(Prediction):
    """A `Prediction` that knows its `problem`, and the (scenario, parameter) `values` that it is for."""

    problem: Problem
    values: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """The columns of prediction.csv: a row for each scenario, day and output, and for each place."""
        return summary_table(self.problem, self.values, summarise(self))

    def total(self, nodes: Sequence[object] | None = None) -> "LabelledPrediction":
        """Each field summed over all places, or over these `nodes`, draw by draw, so that its interval holds."""
        if (places := self.problem.places) is None:
            raise UserError("This surrogate has no outputs by place, so there is nothing to sum.")
        draws = self.draws
        if nodes is not None:
            found = places.find((str(node),) for node in nodes)
            if (found == NOWHERE).any():
                raise UserError(f"{nodes[int(found.argmin())]!r} is not among the {places}.")
            draws = draws * np.isin(places.place_of, [*found, NOWHERE])
        return LabelledPrediction(places.totals(draws), self.problem.totalled, self.values)

    def to_xarray(self) -> "xarray.DataArray":
        """The draws, on the axes (scenario, draw, day, output). Each parameter is a coordinate of `scenario`.

        Outputs by place have `node`, or `row` and `column`, before `output`. If the simulator gives dates, `date`
        is a coordinate of `day`.
        """
        try:
            import xarray
        except ImportError as error:
            raise UserError("This needs xarray. Run: pip install xarray") from error
        problem, (scenarios, draws, *_) = self.problem, self.draws.shape
        axes = {
            "scenario": np.arange(scenarios),
            "draw": np.arange(draws),
            "day": _days(problem),
        }
        values, outputs = self.draws, problem.outputs
        if places := problem.places:
            axes |= {name: places.coordinates(axis) for axis, name in enumerate(places.axes)}
            values = np.full((*map(len, axes.values()), len(places.groups)), np.nan, self.draws.dtype)
            values[:, :, :, *places.positions.T], outputs = places.spread(self.draws), places.groups
        axes["output"] = np.array(outputs)
        parameters = {
            f"parameter_{name}" if name in axes else name: ("scenario", np.asarray(column))
            for name, column in _parameters(problem, self.values).items()
        }
        dates = {}
        if problem.start_date and "date" not in parameters:
            dates["date"] = ("day", dates_of(problem.start_date, axes["day"]))
        return xarray.DataArray(values, axes | parameters | dates, list(axes), name="prediction")

    def __repr__(self) -> str:
        sizes = map(counted, self.draws.shape, ("scenario", "draw", "day", "output"))
        return f"<Prediction: {', '.join(sizes)}>"


def summarise(prediction: Prediction) -> np.ndarray:
    """The `SUMMARIES`, as (scenario, day, output, summary)."""
    # One sort along a contiguous axis serves all three quantiles.
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(prediction.draws, 1, -1)))
    q05, median, q95 = np.quantile(ordered, [0.05, 0.5, 0.95], axis=-1, overwrite_input=True)
    return np.stack([prediction.mean, median, prediction.std, q05, q95], axis=-1, dtype=np.float32)


def summary_table(problem: Problem, values: np.ndarray, summaries: np.ndarray) -> pd.DataFrame:
    table = _index_columns(problem, values, day=_days(problem), output=problem.outputs)
    table[list(SUMMARIES)] = summaries.reshape(-1, len(SUMMARIES))
    return with_place_columns(table, problem)


def trajectory_table(problem: Problem, values: np.ndarray, runs: np.ndarray) -> pd.DataFrame:
    """Sampled runs (scenario, replicate, day, output), as a run table."""
    table = _index_columns(problem, values, replicate=np.arange(runs.shape[1]), day=_days(problem))
    if problem.places:
        return by_place(table, problem.places, runs)
    table[list(problem.outputs)] = runs.reshape(len(table), -1)
    return table


def _parameters(problem: Problem, values: np.ndarray) -> pd.DataFrame:
    """A parameter that an input's course stood for is NaN, and stays empty."""
    lowest, gaps = [each.bounds[0] for each in problem.space], np.isnan(values)
    return pd.DataFrame(problem.space.native_columns(np.where(gaps, lowest, values))).mask(gaps)


def _days(problem: Problem) -> np.ndarray:
    days = np.array(problem.days)
    return days if (days % 1).any() else days.astype(int)


def _index_columns(problem: Problem, values: np.ndarray, **axes: tuple | np.ndarray) -> pd.DataFrame:
    """A row for every scenario and every point of the further axes."""
    grid = pd.MultiIndex.from_product([range(len(values)), *axes.values()], names=["scenario", *axes])
    table = grid.to_frame(index=False)
    parameters = _parameters(problem, values).iloc[table["scenario"]]
    return pd.concat([table["scenario"], parameters.reset_index(drop=True), table[list(axes)]], axis=1)
