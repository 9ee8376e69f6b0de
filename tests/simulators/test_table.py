import numpy as np
import pytest
from numpy.testing import assert_array_equal

from inp_lightning.errors import UserError
from inp_lightning.simulators.table import TableSimulator

RUNS = """beta,replicate,date,cases
2.5,0,2020-06-22,1
2.5,0,2020-06-23,2
0.5,0,2020-06-22,3
0.5,1,2020-06-22,4
"""


def simulator_with(tmp_path, test_row):
    (tmp_path / "runs.csv").write_text(RUNS)
    (tmp_path / "test.csv").write_text(f"Beta,Date,Cases\n{test_row}\n")
    return TableSimulator(tmp_path / "runs.csv", ["beta"], test_path=tmp_path / "test.csv")


def test_the_pool_is_in_file_order_and_test_dates_are_aligned(tmp_path):
    simulator = simulator_with(tmp_path, "1.5,2020-06-23,9")
    protocol = simulator.protocol()
    assert protocol.pool.tolist() == [[2.5], [0.5]]
    assert_array_equal(simulator.recorded(protocol.test).outputs, [[[[np.nan], [9]]]])
    assert simulator.recorded(protocol.pool[::-1]).outputs[:, 0, 0, 0].tolist() == [3, 1]
    assert [simulator.run({"beta": 0.5}, seed)[0, 0] for seed in range(3)] == [3, 4, 3]
    with pytest.raises(UserError, match="has no run of"):
        simulator.recorded(np.array([[0.7]]))


@pytest.mark.parametrize(
    ("row", "message"), [("2.5,2020-06-22,9", "both in"), ("1,2020-06-30,9", "has day 8")]
)
def test_a_test_table_must_be_unseen_and_on_known_days(tmp_path, row, message):
    with pytest.raises(UserError, match=message):
        simulator_with(tmp_path, row)
