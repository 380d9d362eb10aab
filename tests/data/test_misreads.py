"""Ordinary input that was once misread without a word, or refused."""

import gzip
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ddc_lightning import Result, TableDataModule, estimate
from ddc_lightning.data.files import ReadOptions, read_table
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from tests.conftest import ROOT

KIDS = [-0.3888, 0.4318], [0.0749, 0.0320]
CASES = {
    "caret": ([-0.1410, 0.1051], [0.0604, 0.0080]),
    "stata_float": ([-0.4258, 0.5530], [0.1095, 0.0494]),
    "stata_labels": KIDS,
    "compound_keys": KIDS,
    "dotted_column": KIDS,
    "blank_quote": ([0.1950, 0.9778], [0.0082, 0.0387]),
}


def case(run_case, name):
    return Result.load(run_case(name, "transition_error=ignore", "logger=none")).parameters


@pytest.mark.parametrize("name", CASES)
def test_a_case_gives_its_exact_values(run_case, name):
    table = case(run_case, name)
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, CASES[name], atol=6e-5)


def test_the_square_of_a_long_integer_does_not_wrap_around(run_case):
    table = case(run_case, "integer_overflow")[-2:]
    np.testing.assert_allclose(table["estimate"], [1.003e-9, -9.775e-20], rtol=6e-4)
    np.testing.assert_allclose(table["std_error"], [1.18e-10, 1.23e-20], rtol=5e-3)


def rows_of(source, *texts, **settings):
    expressions = [Expression("key", text, or_column=True) for text in texts]
    study = {"unit": "id", "time": "t", "action": "a", "states": ["x"], "utility": {"u": {}}}
    rows = TableDataModule(source, **study | settings).read_rows(expressions, ())
    return rows, [rows.evaluate(each).tolist() for each in expressions]


@pytest.mark.parametrize("name", ["n.kids", "n-kids", "price ($)", "2020", "class", "a/b", "µ"])
def test_a_name_is_looked_up_before_it_is_parsed(name):
    frame = pd.DataFrame({"id": [1], "t": 1, name: 7, "n": 3, "kids": 1, "a": 1, "b": 2})
    assert rows_of(frame, name, f"2 * `{name}`")[1] == [[7], [14]]


def test_a_difference_is_not_taken_for_a_column_of_a_similar_name():
    frame = pd.DataFrame({"id": [1], "t": 1, "price": 5, "cost": 2, "price_cost": 9})
    assert rows_of(frame, "price - cost", "price_cost")[1] == [[3], [9]]


@pytest.fixture
def labelled(tmp_path):
    def build(labels, values=(0, 1, 2, 2)):
        frame = pd.DataFrame({"id": range(len(values)), "t": 1, "kids": values})
        frame.to_stata(tmp_path / "kids.dta", value_labels={"kids": labels})
        return tmp_path / "kids.dta"

    return build


@pytest.mark.parametrize("labels", [{0: "none", 1: "one", 2: "many"}, {0: "none"}])
def test_a_labelled_number_is_its_number_and_answers_to_its_label(labelled, labels):
    texts = ("kids + 0", "kids == 'none'", "kids == 2", "kids > 'none'", "max(kids, 1)")
    values = rows_of(labelled(labels), *texts)[1]
    assert values == [[0, 1, 2, 2], [1, 0, 0, 0], [0, 0, 1, 1], [0, 1, 1, 1], [1, 1, 2, 2]]


def test_two_numbers_with_one_label_stay_apart(labelled):
    assert rows_of(labelled({0: "few", 1: "few", 2: "many"}), "+kids")[1] == [[0, 1, 2, 2]]


def test_a_labelled_state_serves_as_a_number_and_as_a_category():
    def fit(states=("kids",), **terms):
        study = {"unit": "home", "time": "week", "action": "buy", "states": states, "beta": 0}
        utility = {name: {"actions": [1], **term} for name, term in terms.items()}
        path = ROOT / "tests/cases/stata_labels/panel.dta"
        return estimate(TableDataModule(path, **study, utility=utility), progress=False).parameters

    by_label, by_number = fit(u={"times": "kids == 'two'"}), fit(u={"times": "kids == 2"})
    pd.testing.assert_frame_equal(by_label, by_number)
    assert "u.kids[T.two]" in fit(u={"formula": "kids"}).index
    np.testing.assert_allclose(fit(u={"formula": "I(kids)"})["estimate"], KIDS[0], atol=6e-5)
    binned = fit({"kids": {"bins": 5}}, u={"formula": "kids"})
    np.testing.assert_allclose(binned["estimate"], KIDS[0], atol=6e-5)


DAYS = pd.DataFrame({"id": 1, "t": ["01/03/2020", "01/05/2020", "01/07/2020"]})


@pytest.mark.parametrize("date_format", ["dmy", "%d/%m/%Y"])
@pytest.mark.parametrize("spelling", ["01/06/2020", "2020-06-01", "1jun2020"])
def test_a_date_in_an_expression_is_read_as_the_file_is(date_format, spelling):
    settings = {"read": {"date_format": date_format}, "keep": f"t >= '{spelling}'"}
    assert rows_of(DAYS, **settings)[0].times.tolist() == [datetime(2020, 7, 1)]


def test_an_ambiguous_date_in_an_expression_is_refused():
    with pytest.raises(InputError, match="two ways"):
        rows_of(DAYS.assign(t=["2020-03-01", "2020-05-01", "2020-07-01"]), "t > '01/06/2020'")


def test_any_column_of_dates_can_be_compared():
    frame = pd.DataFrame({"id": [1, 2], "t": 1, "born": ["1990-05-01", "2001-01-01"]})
    assert rows_of(frame, "born < '2000-01-01'", "year(born)")[1] == [[1, 0], [1990, 2001]]


def stata_with_format(path, counts, display):
    frame = pd.DataFrame({"id": "a", "t": np.array(counts, float)})
    frame.to_stata(path, write_index=False)
    content = path.read_bytes()
    assert content.count(b"%10.0g") == 1
    path.write_bytes(content.replace(b"%10.0g", display.encode().ljust(6, b"\0")))
    return path


@pytest.mark.parametrize("period", [None, "week"])
@pytest.mark.parametrize("as_text", [False, True])
def test_the_weeks_of_stata_have_no_gaps_and_stay_in_their_year(tmp_path, as_text, period):
    weeks = np.arange(52 * 59, 52 * 65)
    spelled = pd.DataFrame({"id": 1, "t": [f"{1960 + w // 52}w{w % 52 + 1}" for w in weeks]})
    source = spelled if as_text else stata_with_format(tmp_path / "w.dta", weeks, "%tw")
    rows, (years, late) = rows_of(source, "year(t)", "t >= '2021w1'", period=period)
    assert rows.follows[1:].all()
    assert (years, late) == (list(1960 + weeks // 52), list(weeks >= 52 * 61))


def test_iso_weeks_keep_their_53rd():
    weeks = ["2020-W51", "2020-W52", "2021-W01", "2021-W02"]
    assert rows_of(pd.DataFrame({"id": 1, "t": weeks}))[0].follows.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("display", "count"),
    [("%td", 22006), ("%-td", 22006), ("%-d", 22006), ("%-tm", 723), ("%-tq", 241),
     ("%-tc", 22006 * 86_400_000)],
)  # fmt: skip
def test_every_date_format_of_stata_is_a_date(tmp_path, display, count):
    times = read_table(stata_with_format(tmp_path / "d.dta", [count, None], display), {"t": "time"})
    assert times["t"].tolist() == [datetime(2020, 4, 1), pd.NaT]


CELLS = [["id", "t", "x"], ["a", 1, 5], [None, 2, 6], ["b", 1, None], [None, 2, 8]]


def merged_xlsx(path, cells=CELLS):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    book.save(path)


def merged_xls(path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("panel")
    for row, cells in enumerate(CELLS):
        for column, cell in enumerate(cells):
            if cell is not None:
                sheet.write_merge(row, row + (cell in ("a", "b")), column, column, cell)
    book.save(path)


def merged_ods(path):
    pytest.importorskip("odf")
    pd.DataFrame(CELLS[1:], columns=CELLS[0]).ffill().assign(x=[5, 6, None, 8]).set_index(
        ["id", "t"]
    ).to_excel(path, engine="odf")


@pytest.mark.parametrize("write", [merged_xlsx, merged_xls, merged_ods])
def test_a_merged_cell_holds_for_all_its_rows(tmp_path, write):
    path = tmp_path / write.__name__.replace("_", ".")
    write(path)
    frame = read_table(path, {"id": "label", "x": "number"})
    np.testing.assert_equal(frame.to_dict("list"), {"id": list("aabb"), "x": [5, 6, np.nan, 8]})


def test_a_formula_without_a_saved_value_is_refused_where_it_is_used(tmp_path):
    merged_xlsx(tmp_path / "f.xlsx", [*CELLS[:2], [None, 2, "=C2+1"], *CELLS[3:]])
    assert len(read_table(tmp_path / "f.xlsx", {"id": "label", "t": "time"})) == 4
    with pytest.raises(InputError, match="row 3: column 'x' has formulas whose values were never"):
        read_table(tmp_path / "f.xlsx", {"x": "number"})


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [("rds", "rdata", "r"), ("sav", "pyreadstat", "spss"), ("sas7bdat", "pyreadstat", "sas"),
     ("xls", "xlrd", "xls")],
)  # fmt: skip
def test_a_missing_extra_is_named_with_its_command(tmp_path, monkeypatch, suffix, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"p.{suffix}").write_text("?")
    with pytest.raises(InputError, match=rf"pip install 'ddc-lightning\[{extra}\]'"):
        read_table(tmp_path / f"p.{suffix}", {"x": "number"})


def test_an_archive_of_several_files_needs_a_choice(tmp_path):
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("raw/old.csv", "x,y\n1,1\n")
        archive.writestr("raw/new.csv", "x,y\n2,2\n")
    with pytest.raises(InputError, match=r"data\.read\.member"):
        read_table(tmp_path / "p.zip", {"x": "number"})
    assert read_table(tmp_path / "p.zip", {"x": "number"}, ReadOptions(member="new.csv")).x[2] == 2


def test_a_file_that_swells_beyond_the_limit_is_refused(tmp_path):
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(bytes(10**7)) * 500)
    with pytest.raises(InputError, match="times its size when decompressed"):
        read_table(tmp_path / "p.csv.gz", {"x": "number"})


def test_a_file_without_a_header_is_told_how_to_name_its_columns(tmp_path):
    (tmp_path / "p.dat").write_text(" 1  2.5\n 2 13.5\n")
    with pytest.raises(InputError, match=r"list them in data\.read\.names"):
        read_table(tmp_path / "p.dat", {"x": "number"})
    with pytest.raises(InputError, match=r"2 columns, but data\.read\.names lists 3"):
        read_table(tmp_path / "p.dat", {"x": "number"}, ReadOptions(names=["id", "t", "x"]))


SAVED = {
    "id": ["9007199254740993", "9007199254740993", "9007199254740995"],
    "day": [datetime(2020, 1, 31), datetime(2020, 2, 29), None],
    "clock": [datetime(2020, 1, 31, 23, 30), datetime(2020, 2, 29, 0, 30), None],
    "town": ["Zürich", None, "Bern"],
    "note": ["a", None, "b"],
    "count": [1, None, 3],
    "open": [1, 0, None],
    "price": [0.7, None, 1234.5],
    "kids": ["none", "two", None],
}


@pytest.mark.parametrize(
    ("name", "library", "columns"),
    [
        ("tibble.rds", "rdata", list(SAVED)),
        ("workspace.rda", "rdata", list(SAVED)),
        ("panel.sas7bdat", "pyreadstat", ["day", "note", "count", "price"]),
        ("panel.sav", "pyreadstat", ["day", "town", "note", "count", "price", "kids"]),
        ("table.txt", "csv", ["town", "count", "price"]),
    ],
)
def test_what_r_wrote_keeps_its_dates_labels_and_missing_values(name, library, columns):
    pytest.importorskip(library)
    kinds = dict.fromkeys(SAVED, "auto") | {"id": "label", "day": "time", "clock": "time"}
    frame = read_table(ROOT / "tests/data/saved" / name, {each: kinds[each] for each in columns})
    cells = frame.astype(object).where(frame.notna(), None)
    assert cells.to_dict("list") == {each: SAVED[each] for each in columns}
