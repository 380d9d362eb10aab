import codecs

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddc_lightning.data.files import ReadOptions, column_names, read_table, write_table
from ddc_lightning.errors import InputError

KINDS = {"store_id": "label", "month": "time", "price": "number", "promo": "flag", "town": "auto"}
CLEAN = """\
store_id,month,price,promo,town
7,2020-01-15,1234.5,0,Zürich
7,2020-02-15,0.25,1,Zürich
8,2020-01-15,,0,Genève
"""
EXPECTED = {
    "store_id": ["7", "7", "8"],
    "month": list(pd.to_datetime(["2020-01-15", "2020-02-15", "2020-01-15"])),
    "price": [1234.5, 0.25, np.nan],
    "promo": [0.0, 1.0, 0.0],
    "town": ["Zürich", "Zürich", "Genève"],
}


def read(folder, content, kinds=KINDS, **options):
    path = folder / "panel.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, kinds, ReadOptions(**options))


def assert_clean(frame):
    np.testing.assert_equal(frame.to_dict("list"), EXPECTED)


def with_dates(first, second):
    return CLEAN.replace("2020-01-15", first).replace("2020-02-15", second)


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands": CLEAN.replace("1234.5", '"1,234.50"'),
    "currency": CLEAN.replace("0.25", "$0.25"),
    "headers": CLEAN.replace("store_id,month", " Store ID ,MONTH"),
    "title": "Weekly sales\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n8", "\n,,,,\n\n8"),
    "day first": with_dates("15/01/2020", "15/02/2020"),
    "month first": with_dates("1/15/2020", "2/15/2020"),
    "stata dates": with_dates("15jan2020", "15feb2020"),
    "compact dates": with_dates("20200115", "20200215"),
    "yes and no": CLEAN.replace(",0,", ",No,").replace(",1,", ",yes,"),
    "true and false": CLEAN.replace(",0,", ",FALSE,").replace(",1,", ",TRUE,"),
    "missing word": CLEAN.replace(",,", ",n/a,"),
    "float ids": CLEAN.replace("\n7", "\n7.0").replace("\n8", "\n8.0"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_spelling_gives_the_clean_table(tmp_path, content):
    assert_clean(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (CLEAN.encode("cp1252"), "data.read.encoding", {"encoding": "cp1252"}),
        (with_dates("43845", "43876"), "day counts", {"date_format": "excel"}),
        (with_dates("15/01/20", "15/02/20"), "ambiguous dates", {"date_format": "dmy"}),
    ],
)
def test_an_ambiguous_file_is_refused_until_an_option_settles_it(
    tmp_path, content, message, option
):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
    assert_clean(read(tmp_path, content, **option))


def test_a_mark_that_may_group_thousands_is_not_guessed(tmp_path):
    content, kinds = "id;price\n1;1.234\n2;5.678\n", {"price": "number"}
    with pytest.raises(InputError, match=r"data\.read\.decimal"):
        read(tmp_path, content, kinds)
    assert list(read(tmp_path, content, kinds, decimal="comma")["price"]) == [1234, 5678]
    assert list(read(tmp_path, content, kinds, decimal="point")["price"]) == [1.234, 5.678]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("price", "prize"), "no column 'price'. Did you mean 'prize'"),
        (CLEAN.replace("town", "price"), "more than once"),
        (CLEAN.replace("0.25", "about 3"), r"line 3 \('about 3'\)"),
        (CLEAN.replace("0.25", "inf"), "infinite"),
        (CLEAN.replace(",1,", ",2,"), "neither yes nor no"),
        (CLEAN.replace("0.25", "0,25"), "line 3: 6 cells"),
        (CLEAN.replace("Genève", '"Genève'), "not closed"),
        (CLEAN.replace("\n8", "\n1.23457E+15"), "rounded"),
        (CLEAN + "Total,,1234.75,,\n", "total"),
        (CLEAN + CLEAN, "header is repeated"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "Excel workbook"),
    ],
)
def test_a_faulty_file_gets_a_message_that_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "dta", "xlsx"])
def test_every_format_reads_back_what_was_written(tmp_path, suffix):
    path = tmp_path / f"panel.{suffix}"
    write_table(pd.DataFrame(EXPECTED).astype({"store_id": int}), path)
    assert_clean(read_table(path, KINDS))
    assert column_names(path) == list(KINDS)


@pytest.mark.parametrize("suffix", ["parquet", "dta", "xlsx"])
def test_a_damaged_binary_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"panel.{suffix}"
    write_table(pd.DataFrame(EXPECTED), path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path, KINDS)


def test_stata_value_labels_become_labels(tmp_path):
    path = tmp_path / "panel.dta"
    labels = {"choice": {1: "keep", 2: "replace"}}
    pd.DataFrame({"choice": [2, 1]}).to_stata(path, value_labels=labels)
    assert list(read_table(path, {"choice": "label"})["choice"]) == ["replace", "keep"]
    assert list(read_table(path, {"choice": "number"})["choice"]) == [2, 1]


def test_a_workbook_with_two_likely_sheets_needs_a_choice(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as writer:
        for name, price in (("Old", 1), ("New", 2)):
            pd.DataFrame({"id": [1], "price": [price]}).to_excel(writer, sheet_name=name)
    with pytest.raises(InputError, match=r"data\.read\.sheet"):
        read_table(path, {"price": "number"})
    assert list(read_table(path, {"price": "number"}, ReadOptions(sheet="new"))["price"]) == [2]


def test_a_misspelt_option_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'decimal'"):
        ReadOptions.from_config({"decimals": "comma"})


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8), st.booleans())
def test_grouped_numbers_are_read_in_either_convention(tmp_path_factory, numbers, european):
    cells = [f"{number:,.2f}" for number in numbers]
    if european:
        cells = [cell.translate(str.maketrans(",.", ".,")) for cell in cells]
    content = "id;x\n" + "".join(f"{row};{cell}\n" for row, cell in enumerate(cells))
    frame = read(tmp_path_factory.mktemp("numbers"), content, {"x": "number"})
    assert list(frame["x"]) == [round(number, 2) for number in numbers]


@pytest.mark.parametrize("spelling", ["1 001", "1'001", "1.001,00", "1001,0"])
def test_a_grouped_id_is_the_same_label(tmp_path, spelling):
    frame = read(tmp_path, f"id;x\n{spelling};0,5\n", {"id": "label"})
    assert list(frame["id"]) == ["1001"]
