import numpy as np

from inp_lightning.data.places import find_places
from inp_lightning.reporting.training.place_maps import FILE_NAME, place_maps
from inp_lightning.simulators.gray_scott import GrayScott, advance
from inp_lightning.simulators.leam.by_county import LEAMCounties
from inp_lightning.simulators.leam.simulator import LEAM


def test_counties_add_up_to_the_state_and_have_shapes(tmp_path):
    state, counties = LEAM(), LEAMCounties()
    parameters, places = state.space.native(state.protocol().test[3]), find_places(counties.outputs)
    whole = dict(zip(state.outputs, state.run(parameters, 1).T, strict=True))
    expected = [whole["latent_incidence"], whole["hospital_prevalence"] + whole["icu_prevalence"]]
    np.testing.assert_array_equal(places.totals(counties.run(parameters, 1)).T, expected)
    (tmp_path / "history").mkdir()
    (tmp_path / "history" / FILE_NAME).write_text('{"format_version": 1}')
    shapes = place_maps(tmp_path, places)["shapes"]
    assert len(shapes) == 58 and shapes[places.find([("6037",)])[0]]["name"] == "Los Angeles"


def test_a_gray_scott_step_by_hand():
    state = np.stack([np.ones((32, 32)), np.zeros((32, 32))])
    state[:, 0, 0] = 0.5
    u, v = advance(state, 0.03, 0.06)
    np.testing.assert_allclose([u[0, 0], v[0, 0]], [0.5 + 0.32 - 0.125 + 0.015, 0.5 - 0.16 + 0.125 - 0.045])
    np.testing.assert_allclose([u[31, 0], v[0, 31]], [0.92, 0.04])


def test_gray_scott_is_tested_off_its_pool_and_its_pattern_lives():
    simulator = GrayScott()
    protocol = simulator.protocol()
    assert len(protocol.pool) == 160 and not {*map(tuple, protocol.test)} & {*map(tuple, protocol.pool)}
    for corner in protocol.pool[[0, 7, -8, -1]]:
        assert simulator.run(simulator.space.native(corner), 0)[-1, 1024:].max() > 0.1
