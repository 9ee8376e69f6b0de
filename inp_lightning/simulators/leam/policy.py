"""The year's calendar, and how each county tightens and relaxes its measures as hospitals fill."""

import math
from datetime import date
from typing import NamedTuple

import numpy as np

from inp_lightning.data.seeds import derive_seed
from inp_lightning.simulators.leam.geography import Geography
from inp_lightning.simulators.leam.metapopulation import Conditions

FIRST_DAY = date(2020, 2, 5)
FIRST_MEASURES = date(2020, 3, 9)
STAY_AT_HOME = (date(2020, 3, 19), date(2020, 4, 30))
SCHOOL_HOLIDAYS = (date(2020, 6, 12), date(2020, 8, 20))
GATHERINGS = (date(2020, 5, 24), date(2020, 7, 4), date(2020, 9, 6), date(2020, 11, 26))
SEASONAL_SWING = 0.15
TIGHTENING_DAYS = 4


class Setting(NamedTuple):
    """The parameters that hold for the whole year."""

    r0: float
    hospital_threshold: float
    reopening_days: float
    isolation_rate: float


class Policy:
    """Call `conditions` once for each day, in order. A stringency of 1 is a full lockdown."""

    def __init__(self, geography: Geography, setting: Setting) -> None:
        self.setting, self.population = setting, geography.population
        # Traits in [-1, 1] that follow from a county's code alone, whatever else is modelled beside it.
        caution, adherence, testing, weekday = (
            np.array([derive_seed(trait, fips) / 2**30 - 1 for fips in geography.fips])
            for trait in ("caution", "adherence", "testing", "weekday")
        )
        urban = np.tanh(np.log(self.population / 500_000) / 3)
        self.crowding = 1 + 0.12 * urban
        self.threshold = setting.hospital_threshold * 2 ** (-0.7 * caution)
        self.adherence = 0.88 + 0.06 * urban + 0.06 * adherence
        self.testing = 1 + 0.2 * urban + 0.3 * testing
        self.review_weekday = (3.5 * (weekday + 1)).astype(int)
        self.gateway = 0.3 + np.minimum(100 * geography.arrivals / self.population, 3)
        self.aim = np.zeros(len(self.population))
        self.stringency = np.zeros(len(self.population))

    def conditions(self, day: date, patients: np.ndarray) -> Conditions:
        """`patients` is each county's people in hospital that morning."""
        self._respond(day, patients)
        closed = self.stringency * self.adherence
        season = 1 + SEASONAL_SWING * math.cos(2 * math.pi * (day - date(day.year, 1, 15)).days / 365)
        weekend = day.weekday() >= 5
        in_term = not SCHOOL_HOLIDAYS[0] <= day <= SCHOOL_HOLIDAYS[1]
        festive = any(abs((day - gathering).days) <= 1 for gathering in GATHERINGS)
        testing_built = min(max((day - FIRST_MEASURES).days / 90, 0), 1)
        air_travel = 1 - 0.9 * closed
        # Weekdays and weekends average to 1 over a normal week.
        return Conditions(
            transmissibility=self.setting.r0 * season * self.crowding * (1 - 0.55 * closed),
            school=(0 if weekend or not in_term else 1.4) * (1 - self.stringency) ** 2,
            work=(0.5 if weekend else 1.2) * (1 - 0.7 * closed),
            community=(1.25 if weekend else 0.9) * (1 - 0.75 * closed) + 0.8 * festive,
            commuting=1 - 0.6 * closed,
            air_travel=air_travel,
            isolation=self.setting.isolation_rate * testing_built * self.testing,
            importation=0.04 * self.gateway * air_travel,
        )

    def _respond(self, day: date, patients: np.ndarray) -> None:
        """Once a week a county sets its aim from its own hospitals and the region's. Behaviour lags."""
        if day < FIRST_MEASURES:
            return
        load = 100_000 * (0.7 * patients / self.population + 0.3 * patients.sum() / self.population.sum())
        wanted = load**2 / (load**2 + self.threshold**2)
        self.aim = np.where(self.review_weekday == day.weekday(), wanted, self.aim)
        aim = np.maximum(self.aim, 0.85 if STAY_AT_HOME[0] <= day <= STAY_AT_HOME[1] else 0.15)
        lag = np.where(aim > self.stringency, TIGHTENING_DAYS, self.setting.reopening_days)
        self.stringency += (aim - self.stringency) / lag
