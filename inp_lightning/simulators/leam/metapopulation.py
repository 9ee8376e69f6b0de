"""Transmission within and between counties.

Travellers keep their home county, and mix at their destination for the time they are away.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from inp_lightning.simulators.leam import disease
from inp_lightning.simulators.leam.contacts import Contacts
from inp_lightning.simulators.leam.geography import Geography

# Half of a route's passengers are residents setting out, and they stay four days.
DAYS_AWAY_PER_PASSENGER = 2
# A small county's airport serves its neighbours too, so its passengers are not all its residents.
MOST_AWAY_BY_AIR = 0.05


class Conditions(NamedTuple):
    """One day's conditions, each by county.

    `transmissibility` is the R0 that normal contacts would give. From `school` to `air_travel` they are
    shares of normal. `isolation` is a daily chance, and `importation` a daily hazard per 100,000 people.
    """

    transmissibility: np.ndarray
    school: np.ndarray
    work: np.ndarray
    community: np.ndarray
    commuting: np.ndarray
    air_travel: np.ndarray
    isolation: np.ndarray
    importation: np.ndarray


class Travel:
    """`shares` is (home, destination): the part of a county's people who are at each other county."""

    def __init__(self, shares: csr_array) -> None:
        self.outward = csr_array(shares - diags_array(shares.diagonal()))
        self.inward = csr_array(self.outward.T)
        self.away = self.outward.sum(axis=1)[:, None]

    def exposure(
        self, infectious: np.ndarray, people: np.ndarray, level: np.ndarray, intensity: np.ndarray
    ) -> np.ndarray:
        """The (county, age) infectious share that residents meet, times the intensity where they meet it."""
        level = level[:, None]
        staying = 1 - level * self.away
        residents = np.concatenate([infectious, people], axis=1)
        present = staying * residents + self.inward @ (level * residents)
        ages = people.shape[1]
        on_site = intensity[:, None] * present[:, :ages] / np.maximum(present[:, ages:], 1)
        return staying * on_site + level * (self.outward @ on_site)


class Metapopulation:
    def __init__(self, geography: Geography, contacts: Contacts) -> None:
        self.geography = geography
        up_to_age = np.round(geography.population[:, None] * np.cumsum(contacts.age_shares))
        self.people = np.diff(up_to_age, axis=1, prepend=0)

        workers = np.maximum(geography.commuters.sum(axis=1), 1)
        # A file may list only those who cross a border. Its counties still keep a workforce at home.
        workers = np.where(geography.commuters.diagonal() > 0, workers, workers + geography.population / 3)
        self.commuting = Travel(diags_array(1 / workers) @ geography.commuters)
        away = DAYS_AWAY_PER_PASSENGER * geography.passengers
        catchment = np.maximum(geography.population, away.sum(axis=1) / MOST_AWAY_BY_AIR)
        self.flying = Travel(diags_array(1 / catchment) @ away)

        # Scaled so that the next-generation matrix has spectral radius 1 at a transmissibility of 1.
        infecting = {place: disease.SUSCEPTIBILITY[:, None] * met for place, met in contacts.by_place.items()}
        radius = np.abs(np.linalg.eigvals(sum(infecting.values()) * disease.infectious_days())).max()
        self.hazards = {place: matrix.T / radius for place, matrix in infecting.items()}

    def untouched(self) -> np.ndarray:
        """The state in which everyone is susceptible."""
        state = np.zeros((len(disease.COMPARTMENTS), *self.people.shape))
        state[disease.ROW["susceptible"]] = self.people
        return state

    def force_of_infection(self, state: np.ndarray, today: Conditions) -> np.ndarray:
        infectious, strength = disease.infectious_people(state), today.transmissibility
        at_home = strength[:, None] * infectious / np.maximum(self.people, 1)
        exposure = {
            "household": at_home,
            "school": today.school[:, None] * at_home,
            "work": self.commuting.exposure(infectious, self.people, today.commuting, strength * today.work),
            "community": self.flying.exposure(
                infectious, self.people, today.air_travel, strength * today.community
            ),
        }
        local = sum(exposure[place] @ hazard for place, hazard in self.hazards.items())
        return local + today.importation[:, None] / 100_000

    def step(self, state: np.ndarray, today: Conditions, rng: np.random.Generator | None) -> np.ndarray:
        """Move `state` on by a day, and return the (compartment, county) people who entered each."""
        return disease.advance(state, self.force_of_infection(state, today), today.isolation, rng)
