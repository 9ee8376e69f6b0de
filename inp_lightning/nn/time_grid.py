"""The even steps that a decoder of dynamics takes, whatever the spacing of the days."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline
from torch import Tensor, nn

MOST_STEPS = 400
MOST_STEPS_PER_DAY = 8  # on average, so that two days close together do not make a short series costly
EVEN_ENOUGH = 0.12  # calendar months count as even


class TimeGrid(nn.Module):
    """Days that are spaced unevenly become gaps on a finer grid. A long horizon is crossed in longer steps."""

    day_places: Tensor
    step_places: Tensor
    spline: Tensor
    known_days: Tensor

    def __init__(self, days: Sequence[float], most_steps: int = MOST_STEPS) -> None:
        super().__init__()
        times, gaps = np.asarray(days, dtype=float), np.diff(days)
        is_even = len(times) < 3 or np.ptp(gaps) <= EVEN_ENOUGH * gaps.mean()
        if is_even:
            times, intervals = np.arange(len(times), dtype=float), len(gaps)
        else:
            intervals = min(round(np.ptp(times) / gaps.min()), MOST_STEPS_PER_DAY * len(gaps))
        self.steps = math.ceil(intervals / math.ceil((intervals + 1) / most_steps)) + 1
        self.is_identity = is_even and self.steps == len(times)
        if self.is_identity:
            self._bands = np.arange(self.steps), np.arange(self.steps)[:, None], np.ones((self.steps, 1))
            return
        grid, identity = np.linspace(times[0], times[-1], self.steps), np.eye(self.steps)
        day_places = np.interp(times, grid, np.arange(self.steps)).round(6)
        tables = {
            "day_places": day_places,
            "step_places": np.interp(grid, times, np.arange(len(times))).round(6),
            "spline": CubicHermiteSpline(range(self.steps), identity, np.gradient(identity, axis=0))(
                day_places
            ),
        }
        # The first day that is read off each step or a later one.
        is_read = np.abs(tables["spline"]) > 0
        first = np.where(is_read.any(0), is_read.argmax(0), len(times) - 1)
        tables["known_days"] = np.minimum.accumulate(first[::-1])[::-1].copy()
        near = day_places.astype(int)[:, None] + np.arange(-1, 3)
        self._bands = (
            day_places,
            near,
            np.take_along_axis(np.pad(tables["spline"], [(0, 0), (1, 2)]), near + 1, 1),
        )
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table, dtype=torch.float32), persistent=False)

    def onto_steps(self, by_day: Tensor) -> Tensor:
        """Map (scenario, day, ...) linearly."""
        if self.is_identity:
            return by_day
        places = self.step_places
        below, above = (by_day[:, side.long()].movedim(1, -1) for side in (places.floor(), places.ceil()))
        return below.lerp(above, places.frac()).movedim(-1, 1)

    def causally_onto_steps(self, by_day: Tensor) -> Tensor:
        """Map (scenario, day, column) to the means of the days that each step may know, and the one before may not.

        No day that `onto_days` reads off the steps then depends on a later one.
        """
        if self.is_identity:
            return by_day
        last = self.known_days
        first = torch.cat([last.new_zeros(1), last[:-1] + 1]).minimum(last)
        days = torch.arange(by_day.shape[1], device=last.device)
        is_new = (days >= first[:, None]) & (days <= last[:, None])
        return (is_new / is_new.sum(1, keepdim=True)).to(by_day) @ by_day

    def onto_days(self, by_step: Tensor) -> Tensor:
        """Map (member, scenario, step, output) by a Catmull-Rom spline. The first steps give the days they cover."""
        if self.is_identity:
            return by_step
        spline, steps = self.spline, by_step.shape[2]
        if steps < self.steps:
            spline = spline[: int((self.day_places <= steps - 2).sum()), :steps]
        lanes = by_step.movedim(1, -1)  # as a compiled rollout lays them out
        return (spline @ lanes.flatten(2)).unflatten(2, lanes.shape[2:]).movedim(-1, 1)

    def bands(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """`onto_days` for the first `steps`, as the (day, few) steps that each day reads and their shares in it."""
        places, near, shares = self._bands
        last = math.inf if steps == self.steps else steps - (1 if self.is_identity else 2)
        return near[places <= last].clip(0, steps - 1), shares[places <= last]

    def evidence(self, weights: Tensor) -> Tensor:
        """Each step's (scenario, step, output) weight: the mean of those of the days nearest to it, or 0."""
        if self.is_identity:
            return weights
        nearest, shape = self.day_places.round().long(), (len(weights), self.steps, weights.shape[2])
        days = weights.new_zeros(self.steps).index_add(0, nearest, torch.ones_like(self.day_places))
        return weights.new_zeros(shape).index_add(1, nearest, weights) / days.clamp(min=1)[:, None]
