import numpy as np
import pytest

from inp_lightning.data.reading.geography import read_commuting, read_counties, read_matrix
from inp_lightning.data.reading.series import read_series
from inp_lightning.errors import UserError


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Day,I\n1,5\n2,6\n", {"Day": [1, 2], "I": [5, 6]}),
        ("Starting the model\ntime S I\n0 9 1\n1 8 2\n", {"time": [0, 1], "S": [9, 8], "I": [1, 2]}),
        ('"","x"\n"1",5\n"2",6\n', {"x": [5, 6]}),
        ("# S,I\n9,1\n", {"S": [9], "I": [1]}),
        ("Cases per day\n\ncases\n5\n6\n", {"cases": [5, 6]}),
        ("0,5\n1,6\n", {"column_0": [0, 1], "column_1": [5, 6]}),
        ("date;x\n30.06.2020;1,5\n", {"date": ["30.06.2020"], "x": [1.5]}),
        ("5\n6.5\n", {"output_0": [5, 6.5]}),
    ],
)
def test_series(saved, content, expected):
    assert read_series(saved(content)).to_dict("list") == expected


@pytest.mark.parametrize("content", ["NaN\n6\n", "x\nn/a\n6\n", "x,y\nNA,NA\n6,6\n"])
def test_a_failed_first_value_is_not_taken_for_the_header(saved, content):
    assert np.isnan(read_series(saved(content)).iloc[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_series, "x\n5\n\n6\n", "row 3: an empty row"),
        (read_series, "x\nfailed\n6\n", "row 2.*not a finite number"),
        (read_counties, "fips,population\n6,5\n", "row 2.*not a county's FIPS code"),
        (read_counties, "fips,population\n6001,5\n06001,6\n", "rows 2 and 3: the same county"),
        (read_commuting, "origin,destination,workers\n6001,6003,-1\n", "negative"),
        (read_matrix, "1,5\n3,\n", "row 2.*missing value"),
        (read_matrix, "0,1,2\n4,5,6\n", "numbers the columns"),
    ],
)
def test_faults(saved, reader, content, message):
    with pytest.raises(UserError, match=message):
        reader(saved(content))


def test_fips_codes_regain_their_zero(saved):
    counties = read_counties(saved("FIPS,Name,Population\n36061,New York,9\n6001,Alameda,5\n"))
    assert counties.to_numpy().tolist() == [["06001", "Alameda", 5], ["36061", "New York", 9]]
    flows = read_commuting(saved("origin,destination,workers\n6001.0,0500000US06003,4\n"))
    assert flows.to_numpy().tolist() == [["06001", "06003", 4]]


@pytest.mark.parametrize(
    "content",
    ["1.5,2\n3,4\n", "1.5, 2\n3, 4\n", "1,5;2\n3;4\n", " 1.5  2\n 3  4\n", "age,count\n1.5,2\n3,4\n"],
)
def test_matrix(saved, content):
    assert read_matrix(saved(content)).tolist() == [[1.5, 2], [3, 4]]
