"""A region's agents, and where each spends the night and the day."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from inp_lightning.data.seeds import derive_seed
from inp_lightning.simulators.epicast.regions import POPULATIONS, REGIONS, MakeUp

COMMUNITY_SIZE = 2_000
SCHOOL_GROUP_SIZE = 30
ROLES = AT_HOME, PUPIL, WORKER = range(3)


class Population(NamedTuple):
    """Agents are numbered household by household, so a household or a home community is a range of them.

    A group is a school class, a workplace, or those of a community who go to neither. `by_day` lists agents
    group by group and groups community by community, so both are ranges of it. Each `*_start` array holds the
    bounds of consecutive ranges.
    """

    household: np.ndarray
    household_start: np.ndarray
    group: np.ndarray
    group_start: np.ndarray
    group_role: np.ndarray
    group_community: np.ndarray
    by_day: np.ndarray
    day_community_start: np.ndarray


@lru_cache(maxsize=len(REGIONS))
def build_population(region: str, people_per_agent: float) -> Population:
    make_up, random = MakeUp.of(region), np.random.default_rng(derive_seed("population", region))
    communities = max(round(POPULATIONS[region] / people_per_agent / COMMUNITY_SIZE), 1)
    agents = communities * COMMUNITY_SIZE

    ends = np.cumsum(1 + random.poisson(make_up.household_size - 1, agents // 2))
    # No household straddles two communities.
    opens_household = np.arange(agents) % COMMUNITY_SIZE == 0
    opens_household[ends[ends < agents]] = True

    role = np.where(random.random(agents) < make_up.employment, WORKER, AT_HOME)
    role[~opens_household & (random.random(agents) < make_up.pupil_share)] = PUPIL
    journey = np.where(role == WORKER, random.laplace(0, make_up.commute, agents).round(), 0).astype(int)
    day_community = (np.arange(agents) // COMMUNITY_SIZE + journey) % communities

    place = day_community * len(ROLES) + role
    # Shuffled within each place, or housemates would nearly always share a class.
    by_day = np.argsort(place + random.random(agents))
    place = place[by_day]
    rank = np.arange(agents) - np.searchsorted(place, np.arange(communities * len(ROLES)))[place]
    group_size = np.array([agents, SCHOOL_GROUP_SIZE, make_up.workplace_size])
    opens_group = rank % group_size[role[by_day]] == 0
    group = np.empty(agents, int)
    group[by_day] = np.cumsum(opens_group) - 1

    arrays = Population(
        household=np.cumsum(opens_household) - 1,
        household_start=np.append(np.flatnonzero(opens_household), agents),
        group=group,
        group_start=np.append(np.flatnonzero(opens_group), agents),
        group_role=role[by_day[opens_group]],
        group_community=day_community[by_day[opens_group]],
        by_day=by_day,
        day_community_start=np.searchsorted(place, np.arange(communities + 1) * len(ROLES)),
    )
    return Population(*(array.astype(np.int32) for array in arrays))
