"""The compiled epidemic. Work is done only for cases and their infectious contacts, never for every agent.

A case's infectious contacts are a Poisson process: it carries an exponential `wait`, which each step's hazard
runs down. Whether an agent is immune or complies is drawn when it first matters, which has the same
distribution as drawing it for everyone at the start.
"""

import numpy as np

from inp_lightning.data.kernel_cache import cached_njit
from inp_lightning.simulators.epicast.disease import (
    CONTACTS_PER_HOUSEMATE,
    DAY_COMMUNITY_CONTACTS,
    DISTANCING,
    GROUP_CONTACTS,
    INFECTIOUS_STEPS,
    ISOLATION,
    LATENT_STEPS,
    LONGEST_COURSE,
    NIGHT_COMMUNITY_CONTACTS,
    PRESYMPTOMATIC_STEPS,
    Disease,
)
from inp_lightning.simulators.epicast.population import COMMUNITY_SIZE, Population

UNTOUCHED, IMMUNE, INFECTED = range(3)
CASE = np.dtype(
    [
        ("agent", np.int32),
        ("infected_at", np.int32),
        ("onset", np.int32),
        ("recovery", np.int32),
        ("infectiousness", np.float32),
        ("kept_early", np.float32),
        ("kept_late", np.float32),
        ("home_contacts", np.float32),
        ("group_contacts", np.float32),
        ("wait", np.float32),
    ]
)


@cached_njit(inline="always")
def _between(random: np.random.Generator, start: int, stop: int) -> int:
    return start + int(random.random() * (stop - start))


@cached_njit(inline="always")
def _draw_course(case: np.void, step: int, disease: Disease, random: np.random.Generator) -> None:
    case["infected_at"] = step
    case["onset"] = step + _between(random, LATENT_STEPS[0], LATENT_STEPS[1] + 1)
    case["recovery"] = case["onset"] + _between(random, INFECTIOUS_STEPS[0], INFECTIOUS_STEPS[1] + 1)
    silent, complies = random.random() < disease.asymptomatic, random.random() < disease.compliance
    case["infectiousness"] = disease.transmission * (disease.relative_infectiousness if silent else 1.0)
    case["kept_early"] = DISTANCING if complies else 1.0
    case["kept_late"] = ISOLATION if complies and not silent else case["kept_early"]
    case["wait"] = random.standard_exponential()


@cached_njit()
def _look_up_contacts(cases: np.ndarray, population: Population) -> None:
    """Done for a step's new cases together, so that their scattered memory reads overlap."""
    for case in cases:
        household = population.household[case["agent"]]
        housemates = population.household_start[household + 1] - population.household_start[household] - 1
        case["home_contacts"] = CONTACTS_PER_HOUSEMATE * housemates
        case["group_contacts"] = GROUP_CONTACTS[population.group_role[population.group[case["agent"]]]]


@cached_njit(inline="always")
def _meet(population: Population, agent: int, by_day: bool, close: bool, random: np.random.Generator) -> int:
    """Someone of the agent's group or household if `close`, or else of the community that it is in."""
    if by_day:
        group = population.group[agent]
        starts = population.group_start if close else population.day_community_start
        index = group if close else population.group_community[group]
        return population.by_day[_between(random, starts[index], starts[index + 1])]
    if close:
        household, starts = population.household[agent], population.household_start
        other = _between(random, starts[household], starts[household + 1] - 1)
        return other + (other >= agent)
    first = agent - agent % COMMUNITY_SIZE
    return _between(random, first, first + COMMUNITY_SIZE)


@cached_njit()
def _seed_cases(
    cases: np.ndarray, status: np.ndarray, disease: Disease, growth: float, random: np.random.Generator
) -> None:
    """Fill `cases` with infections of the ages found in an epidemic that grows at `growth` a step."""
    weights = np.cumsum(np.exp(-growth * np.arange(1, LONGEST_COURSE)))
    for case in cases:
        case["recovery"] = 0
        while case["recovery"] <= 0:
            age = 1 + np.searchsorted(weights, random.random() * weights[-1])
            _draw_course(case, -age, disease, random)
        case["agent"] = _between(random, 0, len(status))
        while status[case["agent"]] != UNTOUCHED:
            case["agent"] = _between(random, 0, len(status))
        status[case["agent"]] = INFECTED


@cached_njit()
def spread(
    population: Population, disease: Disease, growth: float, days: int, random: np.random.Generator
) -> np.ndarray:
    """Every case of one run, the first ones at negative steps. Even steps are days, and odd ones nights."""
    agents = len(population.household)
    status, cases = np.zeros(agents, np.uint8), np.empty(agents, CASE)
    count = min(int(disease.infected * agents + random.random()), agents)
    _seed_cases(cases[:count], status, disease, growth, random)
    immune_share = disease.removed / max(1 - disease.infected, 1e-12)
    oldest = known = 0
    for step in range(2 * days):
        _look_up_contacts(cases[known:count], population)
        known, by_day = count, step % 2 == 0
        while oldest < known and cases[oldest]["recovery"] <= step:
            oldest += 1
        for case in cases[oldest:known]:
            kept = case["kept_early"] if step < case["onset"] + PRESYMPTOMATIC_STEPS else case["kept_late"]
            close = kept * case["group_contacts"] if by_day else case["home_contacts"]
            contacts = close + kept * (DAY_COMMUNITY_CONTACTS if by_day else NIGHT_COMMUNITY_CONTACTS)
            infectious = (case["onset"] <= step) & (step < case["recovery"])
            case["wait"] -= infectious * case["infectiousness"] * contacts
            while case["wait"] < 0:
                case["wait"] += random.standard_exponential()
                other = _meet(population, case["agent"], by_day, random.random() * contacts < close, random)
                if status[other] != UNTOUCHED:
                    continue
                status[other] = IMMUNE if random.random() < immune_share else INFECTED
                if status[other] == INFECTED:
                    cases[count]["agent"] = other
                    _draw_course(cases[count], step, disease, random)
                    count += 1
    return cases[:count]
