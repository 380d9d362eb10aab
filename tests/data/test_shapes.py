"""One panel, however it is saved, gives one estimate."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

from ddc_lightning import TableDataModule, estimate
from ddc_lightning.data.files import write_table
from ddc_lightning.data.table.new_rows import new_rows
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression

UNITS, PERIODS = 40, 8
STUDY = {
    "unit": "id",
    "time": "t",
    "action": "swap",
    "states": {"age": None, "load": {"rule": "load"}},
    "utility": {"wear": {"actions": [0], "times": "-age * load"}, "cost": {"actions": [1]}},
    "beta": 0.9,
}


def machines():
    rng, rows = np.random.default_rng(0), []
    for unit in range(UNITS):
        age, load = 0, rng.choice([0.7, 1.3])
        for t in range(1, PERIODS + 1):
            swap = int(0.5 * age * load - 1.5 + rng.logistic() > 0)
            rows.append((unit + 1, t, age, load, swap))
            age = 0 if swap else age + 1
    return pd.DataFrame(rows, columns=["id", "t", "age", "load", "swap"])


PANEL = machines()
NAMES = {"read": {"names": list(PANEL)}}
WIDE = PANEL.pivot(index=["id", "load"], columns="t", values=["age", "swap"])


def wide(pattern, origin=0):
    names = [pattern.format(stub, t + origin) for stub, t in WIDE.columns]
    return WIDE.set_axis(names, axis=1).reset_index()


def spells():
    spell = PANEL.groupby("id")["swap"].shift(fill_value=0).groupby(PANEL["id"]).cumsum()
    grouped = PANEL.groupby(["id", "load", spell.rename("spell")])
    return grouped.agg(start=("t", "min"), n=("t", "size"), done=("swap", "max")).reset_index()


def xls(path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("panel")
    for row, cells in enumerate([list(PANEL), *PANEL.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


def ods(path):
    pytest.importorskip("odf")
    PANEL.to_excel(path, index=False, engine="odf")


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/panel.csv", PANEL.to_csv(index=False))
        archive.writestr("README.txt", "Our machines")
        archive.writestr("__MACOSX/data/._panel.csv", "junk")


def packed(library):
    return lambda path: path.write_bytes(library.compress(PANEL.to_csv(index=False).encode()))


def readstat(name):
    return lambda path: getattr(pytest.importorskip("pyreadstat"), name)(PANEL, str(path))


def matlab(variables, **options):
    return lambda path: scipy.io.savemat(path, variables, **options)


def text(content):
    return lambda path: path.write_text(content)


def table(frame):
    return lambda path: write_table(frame, path)


VECTORS = {name: PANEL[name].to_numpy() for name in PANEL}
MATRICES = {stub: WIDE[stub].to_numpy() for stub in ("age", "swap")} | {"load": wide("{}{}").load}
SINGLE = PANEL.astype({"load": np.float32})
QUARTERS = PANEL.assign(year=2019 + (PANEL.t + 1) // 4, quarter=(PANEL.t + 1) % 4 + 1).drop(
    columns="t"
)
HOUSES = PANEL.assign(town=PANEL.id // 7, house=PANEL.id % 7).drop(columns="id")
BY_SPELL = {
    "spells": {"duration": "n", "censored": "not done"},
    "columns": {"age": "elapsed"},
    "action": "ended",
}
SAVED = {
    "plain.tsv": (table(PANEL), {}),
    "plain.xlsx": (table(PANEL), {}),
    "single.dta": (table(SINGLE), {}),
    "single.parquet": (table(SINGLE), {}),
    "single.feather": (SINGLE.to_feather, {}),
    "plain.xls": (xls, {}),
    "plain.ods": (ods, {}),
    "plain.rds": (lambda path: pytest.importorskip("rdata").write_rds(path, PANEL), {}),
    "plain.rda": (lambda path: pytest.importorskip("rdata").write_rda(path, {"m": PANEL}), {}),
    "plain.sav": (readstat("write_sav"), {}),
    "plain.por": (readstat("write_por"), {}),
    "plain.xpt": (readstat("write_xport"), {}),
    "matrix.mat": (matlab({"data": PANEL.to_numpy(), "beta": 0.9}, do_compression=True), NAMES),
    "vectors.mat": (matlab(VECTORS, oned_as="column"), {}),
    "struct.mat": (matlab({"panel": VECTORS}), {}),
    "wide.mat": (
        matlab({k: np.array(v) for k, v in MATRICES.items()}),
        {"wide": ["age", "swap"], "unit": None},
    ),
    "plain.csv.gz": (packed(gzip), {}),
    "plain.csv.bz2": (packed(bz2), {}),
    "plain.csv.xz": (packed(lzma), {}),
    "plain.zip": (zipped, {}),
    "unnamed.csv": (text(PANEL.to_csv(index=False, header=False)), NAMES),
    "aligned.txt": (text(PANEL.to_string(index=False)), {}),
    "unnamed.dat": (lambda path: np.savetxt(path, PANEL, fmt="%15.7e"), NAMES),
    "numpy.txt": (lambda path: np.savetxt(path, PANEL, header=" ".join(PANEL)), {}),
    "row names.txt": (
        text(PANEL.set_index(PANEL.index + 1).to_csv(sep=" ", index_label=False)),
        {},
    ),
    "wide.csv": (table(wide("{}{}")), {"wide": ["age", "swap"]}),
    "years.dta": (table(wide("{}_{}", 2009)), {"wide": ["age", "swap"], "time": "year"}),
    "no ids.csv": (
        table(wide("{}.{}").drop(columns="id")),
        {"wide": ["age", "swap"], "unit": None},
    ),
    "numbered.csv": (
        table(wide("{}{}").drop(columns="id")),
        {"wide": ["age", "swap"], "unit": "row_number()"},
    ),
    "houses.csv": (table(HOUSES), {"unit": ["town", "house"]}),
    "computed.csv": (table(HOUSES), {"unit": "100 * town + house"}),
    "quarters.csv": (table(QUARTERS), {"time": ["year", "quarter"]}),
    "waves.csv": (table(QUARTERS.rename(columns={"quarter": "wave"})), {"time": ["year", "wave"]}),
    "no time.csv": (table(PANEL.sort_values("t").drop(columns="t")), {"time": "row_number()"}),
    "counted.csv": (table(PANEL.drop(columns="t")), {"columns": {"t": "row_number()"}}),
    "spells.csv": (table(spells()), BY_SPELL),
    "dated spells.csv": (table(spells()[::-1]), BY_SPELL | {"time": "start"}),
}


def fitted(source, **changes):
    result = estimate(TableDataModule(source, **STUDY | changes), progress=False)
    return result.parameters[["estimate", "std_error"]].to_numpy()


@pytest.fixture(scope="module")
def expected():
    return fitted(PANEL)


@pytest.mark.parametrize("name", SAVED)
def test_every_format_and_shape_gives_the_same_estimate(tmp_path, name, expected):
    write, changes = SAVED[name]
    write(tmp_path / name)
    np.testing.assert_allclose(fitted(tmp_path / name, **changes), expected, rtol=0, atol=1e-9)


def rows_of(frame, *texts, **settings):
    expressions = [Expression("key", text, or_column=True) for text in texts]
    data = TableDataModule(frame, **STUDY | settings)
    rows = data.read_rows(expressions, ())
    return rows, [rows.evaluate(each).tolist() for each in expressions]


SHORT = pd.DataFrame({"id": list("baaaba"), "t": [2, 4, 2, 1, 1, 5], "x": [6, 3, 2, 1, np.nan, 4]})


def test_functions_stay_within_a_unit_and_do_not_span_a_gap():
    _, values = rows_of(SHORT, "lag(x)", "lead(x)", "cumsum(x)", "row_number()", "unit_mean(x)")
    nan = np.nan
    np.testing.assert_equal(values[0], [nan, 1, nan, 3, nan, nan])
    np.testing.assert_equal(values[1], [2, nan, 4, nan, 6, nan])
    np.testing.assert_equal(values[2], [1, 3, 6, 10, nan, nan])
    assert values[3] == [3, 2, 1, 4, 2, 1]
    assert values[4] == [2.5] * 4 + [6] * 2


def test_a_row_that_keep_drops_leaves_a_gap_in_row_numbers():
    rows, _ = rows_of(SHORT, time="row_number()", keep="x != 2", period=1)
    assert rows.times.tolist() == [1, 3, 4, 1]
    assert rows.follows.tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("fine", "values", "follows"),
    [
        ("month", [6, 7, 6, 7], [1, 0, 1]),
        ("month", ["Nov", "Dec", "Jan", "Feb"], [1, 1, 1]),
        ("quarter", ["Q3", "Q4", "Q1", "Q3"], [1, 1, 0]),
        ("week", [51, 52, 1, 2], [1, 1, 1]),
        ("week", [52, 53, 1, 2], [1, 1, 1]),
        ("term", [1, 2, 1, 2], [1, 1, 1]),
    ],
)
def test_a_time_of_two_columns_follows_the_calendar(fine, values, follows):
    frame = pd.DataFrame({"id": 1, "year": [2020, 2020, 2021, 2021], fine: values})
    assert rows_of(frame, time=["year", fine])[0].follows[1:].tolist() == follows


def test_units_of_several_columns_never_run_together():
    frame = pd.DataFrame({"a": ["1", "1, 2", "11"], "b": ["2, 3", "3", "1"], "t": 1})
    assert rows_of(frame, unit=["a", "b"])[0].units.nunique() == 3


def test_a_wide_file_may_lack_periods_and_mix_stubs_that_begin_alike():
    frame = pd.DataFrame(
        {"y1": [1, 2], "y2": [3, None], "y10": [5, 6], "y_lag1": [7, 8], "year": 1}
    )
    rows, (y, lagged) = rows_of(frame, "y", "y_lag", wide=["y", "y_lag"], unit=None)
    assert (rows.times.tolist(), y) == ([1, 2, 10, 1, 10], [1, 3, 5, 2, 6])
    np.testing.assert_equal(lagged, [7, np.nan, np.nan, 8, np.nan])


def test_bare_years_are_the_columns_of_a_single_stub():
    rows, (sales,) = rows_of(pd.DataFrame({"id": [7], 2010: 1, 2011: 2}), "sales", wide="sales")
    assert (rows.times.tolist(), sales) == ([2010, 2011], [1, 2])


def test_no_transition_leads_out_of_a_censored_spell():
    frame = pd.DataFrame({"id": 1, "n": [2, 1, 2], "done": [0, 1, 1]})
    rows, (elapsed, ended) = rows_of(frame, "elapsed", "ended", **BY_SPELL)
    assert (elapsed, ended) == ([0, 1, 0, 0, 1], [0, 0, 1, 0, 1])
    assert rows.follows.tolist() == [False, True, False, True, True]


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (PANEL, {"time": None}, r"time: row_number\(\)"),
        (PANEL, {"wide": ["age"]}, "no column is 'age' followed by a period"),
        (wide("{}{}"), {"wide": ["age", "swap"], "unit": "idd"}, "Did you mean 'id'"),
        (wide("{}{}").assign(age_01=0), {"wide": ["age", "swap"]}, "both age in period 1"),
        (PANEL, {"unit": "id * 1e16"}, r"unit: \[town, house\]"),
        (PANEL, {"keep": "lag(age) > 0"}, r"Use them in data\.columns"),
        (QUARTERS.assign(quarter=5), {"time": ["year", "quarter"]}, "not a date of the calendar"),
        (spells().assign(n=1.5), BY_SPELL, "whole number of periods"),
        (spells().assign(n=0), BY_SPELL, "whole number of periods"),
        (spells().assign(n=1e9), BY_SPELL, "limit is 50,000,000 periods"),
        (spells(), {"spells": {"duration": "n"}}, "censored: 0"),
        (spells().assign(start=1), BY_SPELL | {"time": "start"}, "two rows for one period"),
    ],
)
def test_a_mistake_in_the_shape_is_named(frame, changes, message):
    with pytest.raises(InputError, match=message):
        TableDataModule(frame, **STUDY | changes).utility()


def test_new_rows_need_only_the_columns_behind_the_states():
    columns = {"strain": "age * load", "before": "lag(swap)"}
    data = TableDataModule(PANEL, **STUDY, columns=columns, keep="age < 5")
    strain, before = Expression("key", "strain"), Expression("key", "before")
    data.read_rows([strain, before], ())
    settings = data.source_settings
    rows = new_rows(settings, pd.DataFrame({"Age": [9, 1], "load": 2.0}, [7, 7]), [strain])
    assert rows.evaluate(strain).to_dict() == {0: 18, 1: 2}
    assert new_rows(settings, pd.DataFrame({"before": [1]}), [before]).evaluate(before)[0] == 1
    history = pd.DataFrame({"id": 1, "t": [2, 1], "swap": [0, 1]})
    assert new_rows(settings, history, [before]).evaluate(before)[0] == 1
    with pytest.raises(InputError, match="no column 'id', 't'"):
        new_rows(settings, history[["swap"]], [before])
