"""One deterministic pass through the year, which fixes each month's starting state and interventions."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from inp_lightning.simulators.leam.disease import ROW, patients
from inp_lightning.simulators.leam.metapopulation import Conditions, Metapopulation
from inp_lightning.simulators.leam.policy import FIRST_DAY, Policy, Setting

MONTHS = range(3, 12)
HORIZON = 28
COVARIATES = (*Conditions._fields, "initial_susceptible", "initial_latent")
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Month:
    """Whole people and incidence on the 1st, and conditions (day, condition, county) from the 2nd."""

    state: np.ndarray
    incidence: np.ndarray
    conditions: np.ndarray
    infections: np.ndarray
    """Each county's expected infections on the 1st."""

    def initial_outputs(self) -> np.ndarray:
        return np.concatenate([self.incidence, self.state.sum(axis=(1, 2))])

    def covariates(self) -> np.ndarray:
        """(day, county, covariate). The last two are shares of a county's people, the same on every day."""
        people = self.state.sum(axis=2)
        shares = people[[ROW["susceptible"], ROW["latent"]]] / people.sum(axis=0)
        repeated = np.broadcast_to(shares, (HORIZON, *shares.shape))
        return np.concatenate([self.conditions, repeated], axis=1, dtype=np.float32).transpose(0, 2, 1)


def spin_up(world: Metapopulation, setting: Setting) -> dict[int, Month]:
    policy, state = Policy(world.geography, setting), world.untouched()
    months: dict[int, Month] = {}
    day, last_day = FIRST_DAY, date(FIRST_DAY.year, MONTHS[-1], 1 + HORIZON)
    while day <= last_day:
        today = policy.conditions(day, patients(state))
        entering = world.step(state, today, rng=None)
        if day.month in MONTHS and day.day == 1:
            conditions = np.empty((HORIZON, len(today), len(world.people)), dtype=np.float32)
            months[day.month] = Month(
                _whole_people(state), entering.sum(axis=1).round(), conditions, entering[ROW["latent"]]
            )
        elif day.month in MONTHS and day.day <= 1 + HORIZON:
            months[day.month].conditions[day.day - 2] = today
        day += timedelta(days=1)
    return months


def _whole_people(state: np.ndarray) -> np.ndarray:
    """Round so that each cell keeps its people, and fractions in many small cells are not all lost."""
    dither = (np.arange(state[0].size) * GOLDEN_RATIO % 1).reshape(state.shape[1:])
    running = np.floor(np.cumsum(state, axis=0) + 0.001 + 0.998 * dither)
    return np.diff(running, axis=0, prepend=0).astype(np.int32)
