"""The course of an infection. A state is people as (compartment, county, age).

The figures resemble COVID-19 in 2020, and are not fitted to data.
"""

import math

import numpy as np

from inp_lightning.data.kernel_cache import cached_njit

# Each compartment's mean stay in days, the usual way out, and the other way out where there is one.
COURSE = {
    "susceptible": (np.inf, "latent", None),
    "latent": (3.5, "presymptomatic", "asymptomatic"),
    "presymptomatic": (1.5, "symptomatic", "severe"),
    "asymptomatic": (5.0, "recovered", None),
    "symptomatic": (4.0, "recovered", "isolated"),
    "isolated": (3.0, "recovered", None),
    "severe": (4.5, "hospital", None),
    "hospital": (7.0, "recovered", "icu"),
    "icu": (9.0, "convalescent", "dead"),
    "convalescent": (6.0, "recovered", None),
    "recovered": (365.0, "susceptible", None),
    "dead": (np.inf, "dead", None),
}
COMPARTMENTS = tuple(COURSE)
ROW = {name: row for row, name in enumerate(COMPARTMENTS)}

# By age group: the share who take the other way out. Isolation depends on the day and county instead.
OTHER_WAY = {
    "latent": (0.6, 0.55, 0.45, 0.42, 0.4, 0.36, 0.32, 0.28, 0.24, 0.2),
    "presymptomatic": (0.002, 0.004, 0.01, 0.014, 0.026, 0.042, 0.075, 0.13, 0.21, 0.28),
    "hospital": (0.08, 0.1, 0.1, 0.12, 0.14, 0.18, 0.25, 0.33, 0.42, 0.5),
    "icu": (0.08, 0.08, 0.12, 0.14, 0.18, 0.25, 0.35, 0.48, 0.62, 0.8),
}
SUSCEPTIBILITY = np.array([0.5, 0.7, 1, 1, 1, 1, 1, 1, 1, 1])
INFECTIOUSNESS = {"presymptomatic": 1, "asymptomatic": 0.6, "symptomatic": 1, "isolated": 0.15, "severe": 1}

_INFECTIOUSNESS = np.array([INFECTIOUSNESS.get(name, 0.0) for name in COMPARTMENTS])
_LEAVING = np.array([1 / stay for stay, _, _ in COURSE.values()])
_USUAL_ROW = np.array([ROW[usual] for _, usual, _ in COURSE.values()])
_OTHER_ROW = np.array([ROW[other or usual] for _, usual, other in COURSE.values()])
_OTHER_SHARE = np.array([OTHER_WAY.get(name, np.zeros(len(SUSCEPTIBILITY))) for name in COMPARTMENTS])
_SUSCEPTIBLE, _SYMPTOMATIC = ROW["susceptible"], ROW["symptomatic"]

LARGEST_INVERTED_MEAN = 100


def infectious_people(state: np.ndarray) -> np.ndarray:
    """(county, age) people, each weighted by how infectious they are."""
    return (_INFECTIOUSNESS @ state.reshape(len(state), -1)).reshape(state.shape[1:])


def patients(state: np.ndarray) -> np.ndarray:
    """(county,) people in hospital, intensive care included."""
    return (state[ROW["hospital"]] + state[ROW["icu"]]).sum(axis=1)


def infectious_days() -> np.ndarray:
    """By age, the weighted days that one infection spends infectious when nobody isolates."""

    def from_entering(name: str) -> np.ndarray:
        stay, usual, other = COURSE[name]
        if name in ("recovered", "dead"):
            return np.zeros(len(SUSCEPTIBILITY))
        share = np.array(OTHER_WAY.get(name, 0.0))
        later = (1 - share) * from_entering(usual) + share * from_entering(other or usual)
        return INFECTIOUSNESS.get(name, 0.0) * stay + later

    return from_entering("latent")


@cached_njit(error_model="numpy", inline="always")
def binomial(people: float, chance: float, rng: np.random.Generator) -> float:
    """An exact draw. Most cells are small, and there inversion is faster than NumPy's sampler."""
    if people * chance > LARGEST_INVERTED_MEAN or chance > 0.9:
        return float(rng.binomial(int(people), chance))
    left, mass, odds = rng.random(), math.exp(people * math.log(1 - chance)), chance / (1 - chance)
    count = 0.0
    while left > mass and count < people:
        left -= mass
        mass *= odds * (people - count) / (count + 1)
        count += 1
    return count


@cached_njit(error_model="numpy")
def advance(
    state: np.ndarray, force: np.ndarray, isolation: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Move `state` on by a day, in place, and return the (compartment, county) people who entered each.

    `force` is the (county, age) hazard of infection, and `isolation` the (county,) daily chance that a
    symptomatic person who does not recover isolates. Without `rng`, every draw takes its mean.
    """
    morning, entering = state.copy(), np.zeros(state.shape[:2])
    for row in range(len(state)):
        usual, other = _USUAL_ROW[row], _OTHER_ROW[row]
        for county in range(state.shape[1]):
            for age in range(state.shape[2]):
                people, chance, share = morning[row, county, age], _LEAVING[row], _OTHER_SHARE[row, age]
                if row == _SUSCEPTIBLE:
                    chance = -math.expm1(-force[county, age])
                elif row == _SYMPTOMATIC:
                    isolating = (1 - chance) * isolation[county]
                    chance += isolating
                    share = isolating / chance
                if people == 0 or chance == 0:
                    continue
                if rng is None:
                    leaving = people * chance
                    turning = leaving * share
                else:
                    leaving = binomial(people, chance, rng)
                    turning = binomial(leaving, share, rng) if leaving and share else 0.0
                state[row, county, age] -= leaving
                state[usual, county, age] += leaving - turning
                state[other, county, age] += turning
                entering[usual, county] += leaving - turning
                entering[other, county] += turning
    return entering
