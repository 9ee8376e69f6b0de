import numpy as np
import pytest

from inp_lightning.errors import UserError
from inp_lightning.simulators.epicast.disease import Disease, growth_rate, infections_by_age, mean_contacts
from inp_lightning.simulators.epicast.population import COMMUNITY_SIZE, PUPIL, WORKER, build_population
from inp_lightning.simulators.epicast.regions import REGIONS, MakeUp
from inp_lightning.simulators.epicast.simulator import EpiCastLike
from inp_lightning.simulators.epicast.spread import spread

TYPICAL = dict(zip(EpiCastLike.space.names, [0.003, 0.05, 0.5, 0.033, 0.35, 0.7], strict=True))


def mean_run(replicates=20, **changes):
    return EpiCastLike("Seattle").run_replicates(TYPICAL | changes, range(replicates)).mean(axis=0)[:, 0]


def test_every_agent_has_one_household_and_one_group():
    people = build_population("Seattle", 100)
    agents = np.arange(len(people.household))
    assert np.array_equal(np.sort(people.by_day), agents)
    for member_of, starts in (people[:2], (people.group[people.by_day], people.group_start)):
        assert np.array_equal(member_of, np.searchsorted(starts, agents, side="right") - 1)
    assert np.isin(agents[::COMMUNITY_SIZE], people.household_start).all()
    assert np.diff(people.household_start).mean() == pytest.approx(
        MakeUp.of("Seattle").household_size, rel=0.03
    )
    role, commutes = (
        people.group_role[people.group],
        people.group_community[people.group] != agents // COMMUNITY_SIZE,
    )
    assert commutes[role == WORKER].mean() > 0.5
    assert not commutes[role == PUPIL].any()


def test_regions_differ_in_size_and_make_up():
    assert len({MakeUp.of(region) for region in REGIONS}) == 15
    assert [len(build_population(name, 200).household) for name in ("New York", "Seattle")] == [
        96_000,
        20_000,
    ]


def test_an_overwhelming_epidemic_infects_each_susceptible_agent_once():
    people = build_population("Seattle", 100)
    cases = spread(people, Disease(0.05, 0.3, 0.0, 1.0, 0.0, 1.0), 0.0, 28, np.random.default_rng(0))
    assert len(np.unique(cases["agent"])) == len(cases)
    assert len(cases) / len(people.household) == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("transmission", [0.024, 0.042])
def test_growth_follows_the_renewal_equation_from_the_first_day(transmission):
    disease = Disease(*(TYPICAL | {"TRANSPROP": transmission}).values())
    daily_rate = 2 * growth_rate(infections_by_age(disease, *mean_contacts(build_population("Seattle", 20))))
    logs = np.log(mean_run(60, TRANSPROP=transmission)[:14])
    line = np.polyfit(np.arange(14), logs, 1)
    # Households and groups run out of susceptible members, which the equation leaves out.
    assert daily_rate - 0.02 < line[0] < daily_rate
    assert np.abs(logs - np.polyval(line, np.arange(14))).max() < 0.05


@pytest.mark.parametrize(
    ("name", "sign"), [("INFECTED", 1), ("REMOVED", -1), ("COMPLIANCE", -1), ("TRANSPROP", 1), ("RELINF", 1)]
)
def test_parameters_push_the_way_their_names_say(name, sign):
    parameter = EpiCastLike.space.parameters[EpiCastLike.space.names.index(name)]
    low, high = (mean_run(8, **{name: bound}).sum() for bound in parameter.bounds)
    assert sign * np.log(high / low) > 0.2


@pytest.mark.parametrize("changes", [{"TRANSPROP": 0}, {"INFECTED": 0}, {"PROPASYM": 1, "RELINF": 0}])
def test_nobody_is_infected_without_a_source(changes):
    assert not mean_run(1, **changes).any()


def test_a_seed_fixes_the_region_and_the_run():
    simulator = EpiCastLike(["seattle", "San_Francisco"], people_per_agent=100)
    assert {simulator.region_of(seed) for seed in range(20)} == {"Seattle", "San Francisco"}
    alone = EpiCastLike(simulator.region_of(3), people_per_agent=100)
    assert np.array_equal(simulator.run(TYPICAL, 3), alone.run(TYPICAL, 3))
    assert not np.array_equal(alone.run(TYPICAL, 3), alone.run(TYPICAL, 4))


@pytest.mark.parametrize(
    "settings",
    [{"region": "Paris"}, {"region": []}, {"region": None}, {"people_per_agent": 0}, {"horizon": 2.5}],
)
def test_impossible_settings_are_named(settings):
    with pytest.raises(UserError, match=next(iter(settings))):
        EpiCastLike(**settings)


def test_impossible_parameters_are_refused():
    with pytest.raises(UserError, match="fractions"):
        mean_run(1, REMOVED=5)
