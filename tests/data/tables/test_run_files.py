"""Designs, files per run and workbooks."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.table import TableSimulator
from tests.data.tables.truth import BETAS, CUBE, DAYS, OUTPUTS, run_numbers, tidy

pytestmark = pytest.mark.filterwarnings("ignore::inp_lightning.errors.UserNotice")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "runs").mkdir()
    monkeypatch.chdir(tmp_path)


def assert_is_the_truth(path, **options):
    table = TableSimulator(path, ["beta"], **options)
    assert (table.days, table.outputs) == (tuple(range(DAYS)), OUTPUTS)
    assert_array_equal(table.recorded(np.array(BETAS)[:, None]).outputs, CUBE)


def numbered():
    return tidy().assign(run=run_numbers).drop(columns="replicate")


def save_design(name="run", label=int):
    design = numbered()[["run", "beta"]].drop_duplicates().sample(frac=1, random_state=0)
    design.assign(run=design.run.map(label)).rename(columns={"run": name}).to_csv("design.csv", index=False)


@pytest.mark.parametrize(
    ("in_design", "in_results"),
    [("run", "run"), ("Sim ID", "sim_id"), ("id", "run"), ("key", "key"), ("param_set", "param_set")],
)
def test_a_design_of_runs_and_a_file_of_results(in_design, in_results):
    save_design(in_design)
    numbered().drop(columns="beta").rename(columns={"run": in_results}).to_csv("results.csv", index=False)
    assert_is_the_truth("results.csv", design="design.csv")


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", ["scenario", "design_point", "param_id", "sample"])
def test_results_that_name_a_row_of_the_design(name, first):
    pd.DataFrame({"beta": BETAS}).to_csv("design.csv", index=False)
    frame = tidy()
    frame.assign(**{name: frame.pop("beta").map(BETAS.index) + first}).to_csv("results.csv", index=False)
    assert_is_the_truth("results.csv", design="design.csv")


@pytest.mark.parametrize(
    ("pattern", "path"),
    [
        ("runs/run_{}.csv", "runs"),
        ("runs/out{:03}.txt", "runs/out*.txt"),
        ("runs/{}/result.csv", "runs"),
        ("{}.csv", "."),
    ],
)
@pytest.mark.parametrize("columns", [["day", *OUTPUTS], list(OUTPUTS)])
def test_a_design_and_a_file_for_each_run(tmp_path, pattern, path, columns):
    save_design()
    for run, rows in numbered().groupby("run"):
        (tmp_path / pattern.format(run)).parent.mkdir(exist_ok=True)
        rows[columns].to_csv(pattern.format(run), index=False)
    assert_is_the_truth(path, design="design.csv")


def test_a_design_that_names_the_files():
    save_design("file", lambda run: f"runs/{chr(96 + run)}.csv")
    for run, rows in numbered().groupby("run"):
        rows[["day", *OUTPUTS]].to_csv(f"runs/{chr(96 + run)}.csv", index=False)
    assert_is_the_truth("runs", design="design.csv")


def test_files_named_for_a_row_of_the_design_and_a_replicate():
    pd.DataFrame({"scenario": [1, 2, 3, 4], "beta": BETAS}).to_csv("design.csv", index=False)
    for (beta, replicate), rows in tidy().groupby(["beta", "replicate"]):
        name = f"runs/scenario{BETAS.index(beta) + 1}_rep{replicate + 1}.csv"
        rows[["day", *OUTPUTS]].to_csv(name, index=False)
    assert_is_the_truth("runs", design="design.csv")


@pytest.mark.parametrize(("pattern", "columns"), [("beta={}_seed={}.csv", []), ("a{}b{}.csv", ["beta"])])
def test_files_whose_names_or_columns_hold_the_parameters(pattern, columns):
    for key, rows in tidy().groupby(["beta", "replicate"]):
        rows[[*columns, "day", *OUTPUTS]].to_csv("runs/" + pattern.format(*key), index=False)
    assert_is_the_truth("runs")


def test_what_does_not_match_is_named():
    save_design()
    results = numbered().drop(columns="beta")
    results.query("run != 5").to_csv("results.csv", index=False)
    with pytest.warns(UserNotice, match="1 of its 12 rows have no results"):
        TableSimulator("results.csv", ["beta"], design="design.csv")
    with pytest.raises(UserError, match=r"simulator\.design"):
        TableSimulator("results.csv", ["beta"])
    results.replace({"run": {5: 99}}).to_csv("results.csv", index=False)
    with pytest.raises(UserError, match=r"results\.csv, row 50, column 'run': '99' has no row"):
        TableSimulator("results.csv", ["beta"], design="design.csv")
    results.drop(columns="run").to_csv("results.csv", index=False)
    with pytest.raises(UserError, match="Nothing links"):
        TableSimulator("results.csv", ["beta"], design="design.csv")


def test_a_bad_cell_is_placed_in_its_own_file():
    for run, rows in numbered().astype({"sick": object}).groupby("run"):
        rows.iloc[3, rows.columns.get_loc("sick")] = "#DIV/0!" if run == 7 else 1
        rows.to_csv(f"runs/{run}.csv", index=False)
    with pytest.raises(UserError, match=r"7\.csv, row 5, column 'sick'"):
        TableSimulator("runs", ["beta"])


def test_a_workbook_with_notes_a_title_and_dates():
    frame = tidy()
    frame["day"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(frame.day, "D")
    with pd.ExcelWriter("book.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"About": ["Runs of the town model"]}).to_excel(book, sheet_name="Notes")
        frame.rename(columns={"day": "When"}).to_excel(
            book, sheet_name="Runs", startrow=2, startcol=1, index=False
        )
        book.sheets["Runs"]["A1"] = "Spring ensemble"
    assert_is_the_truth("book.xlsx")


def test_a_design_and_results_on_two_sheets():
    with pd.ExcelWriter("book.xlsx", engine="openpyxl") as book:
        numbered()[["run", "beta"]].drop_duplicates().to_excel(book, sheet_name="Design", index=False)
        numbered().drop(columns="beta").to_excel(book, sheet_name="All results", index=False)
    assert_is_the_truth("book.xlsx:All results", design="book.xlsx:design")
    with pytest.raises(UserError, match=r"no sheet 'Other'.*'Design'"):
        TableSimulator("book.xlsx:Other", ["beta"])


def test_equally_likely_sheets_are_asked_about():
    with pd.ExcelWriter("book.xlsx", engine="openpyxl") as book:
        for name in ("Old", "New"):
            tidy().to_excel(book, sheet_name=name, index=False)
    with pytest.raises(UserError, match=r"book\.xlsx:Old"):
        TableSimulator("book.xlsx", ["beta"])


def test_formulas_that_were_never_calculated_are_no_gaps():
    tidy().to_excel("book.xlsx", index=False, engine="openpyxl")
    book = openpyxl.load_workbook("book.xlsx")
    for row in range(2, len(tidy()) + 2):
        book.active[f"E{row}"] = f"=D{row}/2"
    book.save("book.xlsx")
    with pytest.warns(UserNotice, match="'cured'"):
        assert TableSimulator("book.xlsx", ["beta"]).outputs == ("sick",)


def test_each_file_has_its_own_decimal_mark(tmp_path):
    (tmp_path / "design.csv").write_text("run,beta\n1,0.5\n2,1.234\n")
    (tmp_path / "results.csv").write_text("run;y\n1;2,5\n2;1.000,5\n")
    table = TableSimulator("results.csv", ["beta"], design="design.csv")
    assert table.recorded(np.array([[0.5], [1.234]])).outputs.ravel().tolist() == [2.5, 1000.5]
    (tmp_path / "results.csv").write_text("run;y\n1;700\n2;1.400\n")
    with pytest.raises(UserError, match=r"'1\.400' may have a decimal mark"):
        TableSimulator("results.csv", ["beta"], design="design.csv")

    (tmp_path / "runs/beta=0.5.csv").write_text("day,y\n0,1.5\n1,1.400\n")
    (tmp_path / "runs/beta=1.234.csv").write_text("day;y;note\n0;1,5;a\n1;1.400;b\n")
    assert TableSimulator("runs", ["beta"]).recorded(np.array([[0.5], [1.234]])).outputs[
        :, 0, 1, 0
    ].tolist() == [1.4, 1400]
