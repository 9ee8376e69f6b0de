"""The course of an infection. A state is people as (compartment, county, age).

The figures resemble COVID-19 in 2020, and are not fitted to data.
"""

from collections.abc import Callable

import numpy as np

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
_FORKS = [name for name, (_, _, other) in COURSE.items() if other]
_FORK_ROWS = [ROW[name] for name in _FORKS]
_FORK_SHARES = np.array([OTHER_WAY.get(name, np.zeros(len(SUSCEPTIBILITY))) for name in _FORKS])

Draw = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""How many of `people` do something with `chance`: a binomial draw, or its mean."""


def infectious_people(state: np.ndarray) -> np.ndarray:
    """(county, age) people, each weighted by how infectious they are."""
    return (_INFECTIOUSNESS @ state.reshape(len(state), -1)).reshape(state.shape[1:])


def infectious_days() -> np.ndarray:
    """By age, the weighted days that one infection spends infectious when nobody isolates."""

    def from_entering(name: str) -> np.ndarray:
        stay, usual, other = COURSE[name]
        if name == "recovered" or name == "dead":
            return np.zeros(len(SUSCEPTIBILITY))
        share = np.array(OTHER_WAY.get(name, 0.0))
        later = (1 - share) * from_entering(usual) + share * from_entering(other or usual)
        return INFECTIOUSNESS.get(name, 0.0) * stay + later

    return from_entering("latent")


def advance(state: np.ndarray, force: np.ndarray, isolation: np.ndarray, draw: Draw) -> np.ndarray:
    """Move `state` on by a day, in place, and return how many entered each compartment in each cell.

    `force` is the (county, age) hazard of infection, and `isolation` the (county,) daily chance that a
    symptomatic person who does not recover isolates.
    """
    chance = np.empty(state.shape)
    chance[:] = _LEAVING[:, None, None]
    chance[ROW["susceptible"]] = -np.expm1(-force)
    isolating = (1 - _LEAVING[ROW["symptomatic"]]) * isolation[:, None]
    chance[ROW["symptomatic"]] += isolating
    fork_share = np.repeat(_FORK_SHARES[:, None], state.shape[1], axis=1)
    fork_share[_FORKS.index("symptomatic")] = isolating / chance[ROW["symptomatic"]]

    leaving = draw(state, chance)
    turning = draw(leaving[_FORK_ROWS], fork_share)
    state -= leaving
    leaving[_FORK_ROWS] -= turning
    entering = np.zeros_like(state)
    for people, (_, usual, _) in zip(leaving, COURSE.values(), strict=True):
        entering[ROW[usual]] += people
    for people, name in zip(turning, _FORKS, strict=True):
        entering[ROW[COURSE[name][2] or name]] += people
    state += entering
    return entering
