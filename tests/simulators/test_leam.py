import pickle

import numpy as np
import pytest
from scipy import stats

from inp_lightning.errors import UserError
from inp_lightning.simulators.leam import disease
from inp_lightning.simulators.leam.contacts import CONTACT_WEIGHTS, load_contacts
from inp_lightning.simulators.leam.geography import load_geography
from inp_lightning.simulators.leam.metapopulation import Conditions, Metapopulation
from inp_lightning.simulators.leam.simulator import LEAM

JULY = {"r0": 2.8, "hospital_threshold": 30.0, "reopening_days": 20.0, "isolation_rate": 0.15, "month": 7}
LATENT, SUSCEPTIBLE = disease.ROW["latent"], disease.ROW["susceptible"]


@pytest.fixture(scope="module")
def california():
    return LEAM()


def scenario_of(simulator, parameters):
    return simulator.scenarios(np.array([list(parameters.values())]))


def normal_life(world, r0):
    ones = np.ones(len(world.people))
    return Conditions(r0 * ones, ones, ones, ones, ones, ones, isolation=0 * ones, importation=0 * ones)


def test_shapes_are_the_papers(california):
    scenario = scenario_of(california, JULY)
    assert scenario.covariates.shape == (1, 28, 58, 10)
    assert scenario.initial_state.shape == (1, 24)
    assert california.run(JULY, 0).shape == (28, 24)
    assert california.world.untouched().shape == (12, 58, 10)
    assert (scenario.covariates[0].std(axis=1).max(axis=0) > 0).sum() >= 9  # schools are shut in July


def test_protocol_holds_out_whole_settings_that_stay_as_it_grows(california):
    protocol, larger = california.protocol(), LEAM(settings=70).protocol()
    parts = [protocol.pool, protocol.validation, protocol.test]
    assert [len(part) for part in parts] == [243, 36, 36]
    assert [len(np.unique(part[:, :-1], axis=0)) for part in parts] == [27, 4, 4]
    assert len(np.unique(np.concatenate(parts)[:, :-1], axis=0)) == 35
    np.testing.assert_array_equal(larger.test, protocol.test)
    np.testing.assert_array_equal(larger.pool[:243], protocol.pool)


def test_people_are_conserved_in_every_county_and_age_group(california):
    world, rng = california.world, np.random.default_rng(0)
    state = world.untouched()
    today = normal_life(world, 3.0)._replace(importation=np.full(58, 50.0), isolation=np.full(58, 0.2))
    for _ in range(60):
        world.step(state, today, rng)
        np.testing.assert_array_equal(state.sum(axis=0), world.people)
        assert state.min() >= 0
    np.testing.assert_array_equal(state, state.round())
    assert state.sum(axis=(1, 2)).all()


@pytest.mark.parametrize("corner", ["low", "high"])
def test_runs_continue_from_the_initial_state_at_the_ends_of_the_ranges(california, corner):
    parameters = {parameter.name: getattr(parameter, corner) for parameter in california.space}
    outputs = np.vstack([scenario_of(california, parameters).initial_state, california.run(parameters, 0)])
    series = dict(zip(california.outputs, outputs.T, strict=True))
    assert (outputs[:, 12:].sum(axis=1) == 39_512_223).all()
    np.testing.assert_array_equal(np.diff(series["dead_prevalence"]), series["dead_incidence"][1:])
    net_infections = series["latent_incidence"] - series["susceptible_incidence"]
    np.testing.assert_array_equal(-np.diff(series["susceptible_prevalence"]), net_infections[1:])


def test_mean_run_is_the_deterministic_limit(california):
    runs = california.run_replicates(JULY, range(60))
    errors = (runs.mean(axis=0) - california.deterministic_run(JULY)) / stats.sem(runs)
    assert np.abs(errors).max() < 5
    assert np.sqrt(np.mean(errors**2)) < 1.5


@pytest.mark.parametrize(("people", "chance"), [(3, 0.5), (40, 0.89), (120, 0.8), (10**6, 2e-5), (900, 0.3)])
def test_draws_are_binomial(people, chance):
    rng = np.random.default_rng(0)
    draws = np.sort([disease.binomial(float(people), chance, rng) for _ in range(4000)])
    counts = np.arange(draws[-1] + 1)
    observed = np.searchsorted(draws, counts, side="right") / len(draws)
    assert np.abs(observed - stats.binom.cdf(counts, people, chance)).max() < 0.03


def test_r0_is_the_radius_of_the_next_generation_matrix():
    """Each column is measured: follow a cohort from one county and age, and count whom it would infect."""
    world = Metapopulation(load_geography("Connecticut"), load_contacts())
    today, columns = normal_life(world, 2.6), []
    for county, age in np.ndindex(world.people.shape):
        cohort = np.zeros_like(world.untouched())
        cohort[LATENT, county, age] = 1
        person_days = np.zeros_like(cohort)
        for _ in range(90):
            person_days += cohort
            disease.advance(cohort, np.zeros_like(world.people), today.isolation, None)
        columns.append((world.people * world.force_of_infection(person_days, today)).ravel())
    assert np.abs(np.linalg.eigvals(columns)).max() == pytest.approx(2.6, rel=1e-3)


@pytest.mark.parametrize(("commuting", "air_travel"), [(0, 0), (1, 0), (0, 1)])
def test_infection_leaves_a_county_only_by_travel(california, commuting, air_travel):
    world = california.world
    los_angeles, orange, humboldt = map(world.geography.fips.index, ["06037", "06059", "06023"])
    state = world.untouched()
    state[disease.ROW["symptomatic"], los_angeles] = 1000
    today = normal_life(world, 2.5)._replace(
        commuting=np.full(58, commuting), air_travel=np.full(58, air_travel)
    )
    force = world.force_of_infection(state, today).sum(axis=1)
    assert (force[orange] > 0, force[humboldt] > 0) == (commuting or air_travel, air_travel)


def test_epidemics_grow_and_decline_and_stay_plausible(california):
    runs = np.array([california.run(california.space.native(row), 0) for row in california.protocol().test])
    growth = runs[:, -7:, LATENT].sum(axis=1) / runs[:, :7, LATENT].sum(axis=1)
    assert min((growth > 1.2).mean(), (growth < 0.8).mean()) > 0.15
    assert runs[:, :, LATENT].min() > 0
    assert runs[:, :, 12 + SUSCEPTIBLE].min() > 0.6 * california.population


def test_a_run_depends_on_its_seed_alone(california):
    first, second = california.run_replicates(JULY, [0, 1])
    copy = pickle.loads(pickle.dumps(california))
    np.testing.assert_array_equal(second, copy.run(JULY, 1))
    assert not np.array_equal(first, second)
    assert copy.fingerprint() == california.fingerprint() != LEAM(states="Utah").fingerprint()


def test_files_replace_the_built_in_geography(tmp_path):
    (tmp_path / "counties.csv").write_text("fips,name,population\n99001,A,50000\n99003,B,3\n6001,C,9\n")
    (tmp_path / "flows.csv").write_text("origin,destination,workers\n99001,99003,70\n99001,6001,5\n")
    with pytest.raises(UserError, match="location is unknown"):
        LEAM(states=99, counties=tmp_path / "counties.csv")
    simulator = LEAM(states=99, counties=tmp_path / "counties.csv", commuting=tmp_path / "flows.csv")
    assert simulator.graph.edge_index.tolist() == [[0], [1]]
    assert (simulator.run(JULY, 0)[:, 12:].sum(axis=1) == 50_003).all()
    assert np.isfinite(scenario_of(simulator, JULY).covariates).all()


def test_contacts_by_year_are_pooled_into_age_groups(tmp_path):
    np.savetxt(tmp_path / "ages.csv", np.column_stack([np.arange(85), np.full(85, 7)]), delimiter=",")
    np.savetxt(tmp_path / "even.csv", np.full((85, 85), 1 / 85), delimiter=",")
    contacts = load_contacts(tmp_path / "ages.csv", {"work": tmp_path / "even.csv"})
    shares = np.array([10, 10, 5, 5, 10, 10, 10, 10, 10, 5]) / 85
    np.testing.assert_allclose(contacts.age_shares, shares)
    np.testing.assert_allclose(contacts.by_place["work"], np.tile(8.07 * shares, (10, 1)))


def test_real_files_run_for_a_state_and_load_for_the_nation(shared_data):
    folder = shared_data / "us"
    files = {"counties": folder / "counties.csv", "commuting": folder / "commuting.csv"}
    contacts = {place: folder / f"california_contacts_{place}.csv" for place in CONTACT_WEIGHTS}
    simulator = LEAM(**files, ages=folder / "california_ages.csv", contacts=contacts)
    run = simulator.run(JULY, 0)
    assert (run[:, 12:].sum(axis=1) == simulator.population).all()
    assert 1_000 < run[:, LATENT].mean() < 200_000
    nation = load_geography("all", **files)
    assert (len(nation.fips), nation.commuters.nnz) == (3220, 135_760)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"states": ["Texas", "Narnia"]}, r"\['Narnia'\]"),
        ({"settings": 8}, "above 8"),
        ({"contacts": {"pub": "pub.csv"}}, "household, school"),
        ({"counties": "absent.csv"}, "absent.csv"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(UserError, match=message):
        LEAM(**settings)


def test_values_out_of_range_are_refused(california):
    with pytest.raises(UserError, match="from 3 to 11"):
        california.run({**JULY, "month": 12}, 0)
