"""Cells that a workbook holds no value for, and small files that would grow past the limits."""

import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

import inp_lightning as inp
from inp_lightning.data.formats import limits
from inp_lightning.data.formats.reader import read_table
from tests.data.tables.truth import BETAS, CUBE, tidy

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


@pytest.fixture
def book(tmp_path):
    """The runs as a workbook, after `change` of its sheet and with `rows` of XML at its end."""

    def book(change=lambda sheet: None, rows=""):
        tidy().to_excel(plain := tmp_path / "plain.xlsx", index=False)
        change((opened := openpyxl.load_workbook(plain)).active)
        opened.save(plain)
        with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"</sheetData>", f"{rows}</sheetData>".encode()))
        return tmp_path / "book.xlsx"

    return book


def values(path):
    return inp.TableSimulator(path, ["beta"]).recorded(np.array(BETAS)[:, None]).outputs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sheet: sheet.cell(9, 5, "=D9/2"), "row 9, column 'cured' is a formula with no saved value"),
        (lambda sheet: sheet.cell(9, 1, "=A8"), "row 9, column 'beta' is a formula with no saved value"),
        (lambda sheet: sheet.merge_cells("D4:D6"), "row 5, column 'sick' is a merged cell"),
        (lambda sheet: sheet.merge_cells("D4:E4"), "row 4, column 'sick' is a merged cell"),
    ],
)
def test_a_cell_with_no_value_of_its_own_is_no_gap(book, change, message):
    with pytest.raises(inp.UserError, match=message):
        values(book(change))


def test_merged_labels_hold_for_each_of_their_rows(tmp_path):
    tidy().set_index(["beta", "replicate", "day"]).to_excel(tmp_path / "book.xlsx")
    with pytest.warns(inp.UserNotice, match="cell A2: it is merged"):
        assert_array_equal(values(tmp_path / "book.xlsx"), CUBE)


def test_saved_formulas_and_empty_formatted_cells_change_nothing(book):
    def change(sheet):
        sheet["XFD3"].number_format = "0.00"
        sheet.delete_rows(sheet.max_row)

    sick, cured = CUBE[-1, -1, -1]
    cells = [
        f'<c r="{letter}145"><f>1+1</f><v>{value}</v></c>'
        for letter, value in zip("ABCDE", (0.4, 2, 11, sick, cured), strict=True)
    ]
    rows = f'<row r="145">{"".join(cells)}<c r="F145" t="str"><f>""</f><v></v></c></row>'
    rows += '<row r="9000"><c r="A9000"/></row>'
    assert_array_equal(values(book(change, rows)), CUBE)


@pytest.mark.parametrize(
    "rows",
    ['<row r="20000000"><c r="A20000000"><v>1</v></c></row>', f'<row r="200">{"<c/>" * 600_000}</row>'],
    ids=["long", "wide"],
)
def test_a_sheet_that_excel_could_not_hold_is_refused_before_it_is_parsed(book, rows, monkeypatch):
    path = book(rows=rows)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(inp.UserError, match="limit of 1,048,576 rows and 16,384 columns"):
        read_table(path)


@pytest.mark.parametrize(
    "encoding", [{}, {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}]
)
def test_a_repeated_text_in_parquet_counts_at_its_full_size(tmp_path, monkeypatch, encoding):
    table = pa.table({"x": range(2000), "note": ["a" * 1000] * 2000})
    pyarrow.parquet.write_table(table, tmp_path / "runs.parquet", **encoding)
    assert read_table(tmp_path / "runs.parquet").require("note")[1999] == "a" * 1000
    monkeypatch.setitem(limits.LIMITS, "bytes", 1_000_000)
    with pytest.raises(inp.UserError, match=r"limit of 1,000,000 bytes\. Leave out its longest texts"):
        read_table(tmp_path / "runs.parquet")
