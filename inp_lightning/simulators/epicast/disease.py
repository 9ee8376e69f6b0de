"""The course of an infection, who meets whom, and the growth rate that follows. Time is in 12-hour steps."""

from typing import NamedTuple

import numpy as np

from inp_lightning.simulators.epicast.population import Population

# Stage lengths are uniform over these inclusive ranges. Symptoms, if any, follow the presymptomatic steps.
LATENT_STEPS = (2, 9)
INFECTIOUS_STEPS = (8, 16)
PRESYMPTOMATIC_STEPS = 4
LONGEST_COURSE = LATENT_STEPS[1] + INFECTIOUS_STEPS[1]

# Close contacts in one step. Those in a group are by role: at home, pupil, worker.
CONTACTS_PER_HOUSEMATE = 1.0
GROUP_CONTACTS = (2.0, 4.0, 4.0)
DAY_COMMUNITY_CONTACTS = 3.0
NIGHT_COMMUNITY_CONTACTS = 1.5

# The share of contacts outside the home that an agent who complies keeps, without and with symptoms.
DISTANCING = 0.5
ISOLATION = 0.15


class Disease(NamedTuple):
    """The six parameters, in the order of the simulator's space."""

    infected: float
    removed: float
    compliance: float
    transmission: float
    asymptomatic: float
    relative_infectiousness: float


def infections_by_age(disease: Disease, housemates: float, group_contacts: float) -> np.ndarray:
    """The mean number of susceptible agents that a case infects in each step since its own infection."""
    age = np.arange(LONGEST_COURSE)
    since_onset = age - np.arange(LATENT_STEPS[0], LATENT_STEPS[1] + 1)[:, None]
    lengths = np.arange(INFECTIOUS_STEPS[0], INFECTIOUS_STEPS[1] + 1)
    infectious = (since_onset >= 0) * (since_onset[..., None] < lengths).mean(axis=-1)

    def contacts(kept: np.ndarray | float) -> np.ndarray | float:
        outside = group_contacts + DAY_COMMUNITY_CONTACTS + NIGHT_COMMUNITY_CONTACTS
        return (CONTACTS_PER_HOUSEMATE * housemates + outside * (1 - disease.compliance * (1 - kept))) / 2

    symptomatic = contacts(np.where(since_onset < PRESYMPTOMATIC_STEPS, DISTANCING, ISOLATION))
    asymptomatic = disease.relative_infectiousness * contacts(DISTANCING)
    mixed = (1 - disease.asymptomatic) * symptomatic + disease.asymptomatic * asymptomatic
    susceptible = 1 - disease.removed - disease.infected
    return disease.transmission * susceptible * (infectious * mixed).mean(axis=0)


def mean_contacts(population: Population) -> tuple[float, float]:
    """An average agent's housemates, and its contacts in its daytime group."""
    agents, sizes = len(population.household), np.diff(population.household_start).astype(float)
    by_group = np.array(GROUP_CONTACTS)[population.group_role]
    return sizes @ (sizes - 1) / agents, np.diff(population.group_start) @ by_group / agents


def growth_rate(infections: np.ndarray) -> float:
    """The rate per step that solves the Euler-Lotka equation, clipped to between -0.25 and 0.25."""
    rates = np.linspace(0.25, -0.25, 101)
    return float(np.interp(1.0, np.exp(-np.outer(rates, np.arange(len(infections)))) @ infections, rates))
