"""The periods that a hub forecasts, laid over a simulator's steps."""

import datetime
from dataclasses import dataclass

import numpy as np

from inp_lightning.data.observed.quantities import Name
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError

NEAR_THE_TOP = 0.95


@dataclass(frozen=True)
class Calendar:
    """A simulator's `count` steps, each of `step_days`, of which the first begins on `first`."""

    first: datetime.date
    step_days: int
    count: int

    @classmethod
    def of(cls, problem: Problem, start_date: datetime.date, unit_days: float) -> "Calendar":
        gaps = np.diff(problem.days) * unit_days
        if not (len(gaps) and np.allclose(gaps, round(gaps[0])) and gaps[0] > 0.5):
            raise UserError(
                "A forecast for a hub needs a simulator whose steps are all the same whole number of days. Train "
                "on days or weeks, or use calibrate."
            )
        lead = datetime.timedelta(round(problem.days[0] * unit_days))
        return cls(start_date + lead, round(gaps[0]), len(problem.days))

    def step_of(self, date: datetime.date) -> int:
        return (date - self.first).days // self.step_days

    def end_of(self, step: int) -> datetime.date:
        return self.first + datetime.timedelta((int(step) + 1) * self.step_days - 1)

    def steps_in(self, days: int) -> int:
        if days % self.step_days:
            raise UserError(
                f"A horizon of {days} days is no whole number of the simulator's {self.step_days}-day steps. Set "
                f"horizon_days to a multiple of {self.step_days}."
            )
        return days // self.step_days


def is_level(output: str, curves: np.ndarray) -> bool:
    """Whether its (row, step) curves are a census or a running total, whose sum over a period means nothing."""
    name = Name.of(output)
    # A total may also be one over ages or places.
    rises = np.mean(curves[:, -1] >= NEAR_THE_TOP * curves.max(1)) > NEAR_THE_TOP
    return bool(name.census or name.running or (name.says_total and rises))


def period_sums(
    values: np.ndarray, ends: np.ndarray, length: int, spans: np.ndarray | None = None
) -> np.ndarray:
    """Map (row, step) values to their sums over the `length` steps up to each of `ends`.

    Each value is the sum of its `spans` steps. A period that the values do not tile exactly is NaN.
    """
    spans = np.ones(values.shape, int) if spans is None else spans
    sums = np.zeros((len(values), len(ends)))
    left, rows = np.full(sums.shape, length), np.arange(len(values))[:, None]
    while (is_open := left > 0).any():
        steps = ends - length + left
        is_inside, steps = (steps >= 0) & (steps < values.shape[1]), steps.clip(0, values.shape[1] - 1)
        sums += np.where(is_open, np.where(is_inside, values[rows, steps], np.nan), 0)
        left -= is_open * spans[rows, steps]
    return np.where(left == 0, sums, np.nan)
