import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inp_lightning.data.formats import limits, text_file
from inp_lightning.data.formats.reader import read_table
from inp_lightning.data.formats.spelling import clean
from inp_lightning.data.formats.writer import write_table
from inp_lightning.errors import UserError, UserNotice

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")

CLEAN = "town,new_cases\nDoña Ana,1200.5\nKern,7\nInyo,3\n"
SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "separate accents": CLEAN.replace("ñ", "n\u0303"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal comma": CLEAN.replace(",", ";").replace("1200.5", "1.200,5"),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "fortran": CLEAN.replace("1200.5", "1.2005D+03"),
    "header in words": CLEAN.replace("town,new_cases", " TOWN , New Cases"),
    "title": "Cases by town, 2020\n\n# Source: a survey\n" + CLEAN,
    "units": CLEAN.replace("cases\n", "cases\n-,(people)\n"),
    "blank rows": CLEAN.replace("Kern", "\n,\n  \nKern") + "\n\n",
    "joined files": CLEAN.replace("Kern", "town,new_cases\nKern"),
    "totals": CLEAN + "Total,1210.5\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "R write.csv": '"","town","new_cases"\n"1","Doña Ana",1200.5\n"2","Kern",7\n"3","Inyo",3\n',
    "R write.table": '"town" "new_cases"\n"1" "Doña Ana" 1200.5\n"2" "Kern" 7\n"3" "Inyo" 3\n',
    "space before a quote": 'new_cases, town\n1200.5, "Doña Ana"\n7, "Kern"\n3, "Inyo"\n',
}


def cells(column):
    return [column[cell] for cell in range(len(column))]


def numbers(path, name="x"):
    table = read_table(path, [name])
    return table.numbers(table.require(name)).tolist()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_clean_table(saved, spelling):
    table = read_table(saved(SPELLINGS[spelling]), ["town", "new_cases"])
    assert len(table.columns) == 2
    assert cells(table.require("town")) == ["Doña Ana", "Kern", "Inyo"]
    assert table.numbers(table.require("new_cases")).tolist() == [1200.5, 7, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows of data"),
        ("y,z\n1,2\n", "no column 'x'"),
        ("x,x\n1,2\n", "2 columns named 'x'"),
        ("Title\n\nx,y\n1,2\n\nabout 3,4\n", "row 6, column 'x': 'about 3' is not a finite number"),
        ("x,y\n1.5,2\n1e999,4\n", "row 3.*not a finite number"),
        ("x,y\n1,2\n#DIV/0!,\n", "row 3.*not a finite number"),
        ("x,y\n1,2\n3\n", "row 3: expected 2 cells and found 1"),
        ("x,y\n1,2\n1,5,2\n", "row 3: expected 2 cells and found 3"),
        ('x,y\n1,"a\n2,b\n', "row 2: a quote is not closed"),
        ("x;y\n1.234;2\n", "row 2.*decimal mark or a mark between thousands"),
        ("x;y\n1.5;2\n2.5;2\n1,5;2\n", "row 4.*another decimal mark"),
        ("x,y\n1,é\n".encode() + b"2,caf\xe9\n", "row 3.*not UTF-8"),
        (b"PK\x03\x04...", "Excel workbook"),
        (b"PAR1 cut short", "Cannot read"),
    ],
)
def test_faults_name_the_file_the_row_and_the_cause(saved, content, message):
    with pytest.raises(UserError, match=message) as raised:
        numbers(saved(content))
    assert "table.csv" in str(raised.value)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(UserError, match=r"no file .*absent"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("content", "value"),
    [("x;y\n1.234;0,5\n", 1234), ("x;y\n1.234;0.5\n", 1.234), ("x;y\n1,234;0,5\n", 1.234), ("x\n1,5\n", 1.5)],
)
def test_other_cells_settle_the_decimal_mark(saved, content, value):
    assert numbers(saved(content)) == [value]


def test_a_guessed_encoding_is_announced(saved):
    text = "x,town\n1,Москва и область\n2,Нижний Новгород\n3,Республика Татарстан\n4,Краснодарский край\n"
    with pytest.warns(UserNotice, match="cp1251.*row 2"):
        table = read_table(saved(text.encode("cp1251")), ["x"])
    assert table.require("town")[0] == "Москва и область"


def test_missing_values_are_not_zero(saved):
    assert np.isnan(numbers(saved("x,y\nNA,1\n,1\n#N/A,1\nnan,1\n"))).all()


def test_a_category_is_not_taken_for_a_total_or_a_remark(saved):
    table = read_table(saved("closure,x\n#1,1\npartial,2\ntotal,4\n"), ["closure"])
    assert cells(table.require("closure")) == ["#1", "partial", "total"]


def test_both_parsers_agree_across_blocks(saved, monkeypatch):
    monkeypatch.setattr(text_file, "BLOCK_BYTES", 256)
    monkeypatch.setattr(text_file, "BATCH_CELLS", 50)
    regular = "x,y\n" + "".join(f"{index % 7}.5,{index}\n\n" for index in range(300))
    fast, slow = (read_table(saved(text), ["x"]) for text in (regular, regular + "# the end\n"))
    assert fast.rows.tolist() == slow.rows.tolist() == list(range(2, 602, 2))
    assert list(map(cells, fast.columns)) == list(map(cells, slow.columns))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("unit", limits.LIMITS)
def test_limits_are_enforced(tmp_path, monkeypatch, unit, suffix):
    write_table(pd.DataFrame(np.ones((4, 4)), columns=list("wxyz")), tmp_path / f"large.{suffix}")
    monkeypatch.setitem(limits.LIMITS, unit, 3)
    with pytest.raises(UserError, match=f"limit of 3 {unit}"):
        read_table(tmp_path / f"large.{suffix}", ["x"])


def test_formulas_are_written_as_text(tmp_path):
    write_table(pd.DataFrame({"=name": ["=1+1", "@a", "b"], "x": [-1, 2, 3]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["'=name,x", "'=1+1,-1", "'@a,2", "b,3"]


TEXTS = st.text("ab=+-@'\",;# \n\r\té1", max_size=6).filter(
    lambda text: clean(f"_{text}_")[1:-1] == text.strip()
)


@given(
    st.lists(st.tuples(TEXTS, st.floats(allow_nan=False, allow_infinity=False)), min_size=1, max_size=5),
    st.sampled_from(["csv", "parquet"]),
)
def test_written_tables_read_back_unchanged(tmp_path_factory, rows, suffix):
    path = tmp_path_factory.getbasetemp() / f"round_trip.{suffix}"
    write_table(pd.DataFrame(rows, columns=["label", "x"]), path)
    table = read_table(path, ["label", "x"])
    assert list(zip(cells(table.require("label")), table.numbers(table.require("x")), strict=True)) == rows


@given(st.binary(max_size=40) | st.text('x1,;."\n\r #', max_size=40).map(str.encode))
def test_any_content_is_read_or_refused_plainly(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(content)
    try:
        assert len(numbers(path)) > 0
    except UserError as error:
        assert "noise.csv" in str(error)


def test_a_row_of_a_long_table_that_holds_an_expected_name_is_no_header(saved):
    path = saved("when,variable,value\n11/09/2015,cases,*\n11/10/2015,cases,4\n")
    assert read_table(path, ["cases"]).names == ["when", "variable", "value"]
